package steer

import (
	"math"
	"time"
)

const (
	evidenceHalfLife = 3 * time.Second
	// leastReuse is the share of a device's incoming extents below which it counts as read once.
	leastReuse = 0.03
	// A device may hold one frame in mostUnproven on trust.
	mostUnproven = 16
)

// evidence is what a device's pages have lately been good for, in extents.
//
// The policy gives a slow device's new pages the benefit of the doubt, or it
// could never learn of a loop. For a backup or a stream of writes that doubt
// would cost the fast devices their hot pages, and gain nothing. So the policy
// may hope, but pages in use are dropped only for pages that have been used again.
type evidence struct {
	arrived float64
	proved  float64 // used again for the first time
	hits    float64
}

func (e *evidence) fade(elapsed time.Duration) {
	keep := math.Exp2(-float64(elapsed) / float64(evidenceHalfLife))
	e.arrived, e.proved, e.hits = e.arrived*keep, e.proved*keep, e.hits*keep
}

// isUnproven reports whether the device holds much that was used only once, and
// shows no sign of coming back to it.
func (s *share) isUnproven(frames int) bool {
	return s.frames-s.provenFrames > frames/mostUnproven && s.recent.proved < leastReuse*s.recent.arrived+1
}

// hasHotPages reports whether to drop the device's pages could cost it hits.
// Those through a mapping cannot be seen.
func (s *share) hasHotPages() bool {
	return s.recent.hits >= leastReuse*s.recent.arrived+1 || s.mappedPages > s.present/4
}
