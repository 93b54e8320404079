package steer

import (
	"math"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// reactionTime is how late the daemon may be before the kernel has to evict.
	reactionTime = 50 * time.Millisecond
	// The inflow is a mean over inflowWindow. Its peak halves in peakHalfLife.
	inflowWindow  = 20 * time.Millisecond
	peakHalfLife  = time.Second
	leastHeadroom = 2 * size.MiB
	// In a second, at most concessionRise of the memory is conceded, and
	// concessionDecay of what has been is claimed again.
	concessionRise  = 0.05
	concessionDecay = 0.01
)

// budget works out how much memory the policy may divide.
//
// The kernel also caches what the model does not know: pages from before the
// start, other file systems, names and inodes. The budget first claims that
// memory, so that the kernel evicts whatever is stale there. If the kernel
// evicts pages that the policy wants instead, the rest is in use, and is conceded.
type budget struct {
	bytes int64
	// headroom is the memory that is kept free, so that the kernel need not evict.
	headroom int64

	conceded float64
	// These are in bytes a second. The headroom was sized for planned.
	inflow, peak, planned float64
}

// traffic is what happened in the model over an interval, in bytes.
type traffic struct {
	interval time.Duration
	lost     int64 // wanted by the policy, and evicted by the kernel
	unknown  int64 // cached now, and not in the model
}

func (b *budget) learn(t traffic) {
	seconds := max(t.interval.Seconds(), 0.001)
	b.conceded *= max(0, 1-concessionDecay*seconds)
	b.conceded += min(float64(t.lost), concessionRise*seconds*float64(b.bytes))
	b.conceded = min(b.conceded, float64(max(t.unknown, 0)))
}

// noteInflow takes the bytes that came into the cache over an interval, and
// reports whether they come too fast for the headroom.
func (b *budget) noteInflow(bytes int64, interval time.Duration) (surging bool) {
	window := max(interval, inflowWindow)
	b.inflow += float64(bytes)/window.Seconds() - b.inflow*float64(interval)/float64(window)
	b.peak = max(b.inflow, b.peak*math.Exp2(-float64(interval)/float64(peakHalfLife)))
	return b.peak > 1.5*b.planned && b.peak*reactionTime.Seconds() > float64(b.headroom)
}

// measure sets the budget. Room is the memory that is free or reclaimable, of
// which protected is held by devices that do not yield. A ceiling of 0 is none.
func (b *budget) measure(limit, room, protected, ceiling int64) {
	b.planned = b.peak
	b.headroom = max(leastHeadroom, limit/200, min(int64(b.peak*reactionTime.Seconds()), max(room/10, (room-protected)*3/4)))
	b.bytes = max(0, room-b.headroom-int64(b.conceded))
	if ceiling > 0 {
		b.bytes = min(b.bytes, ceiling)
	}
}
