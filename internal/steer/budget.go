package steer

import (
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// reactionTime is how late the daemon may be before the kernel has to evict.
	reactionTime  = 20 * time.Millisecond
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
	inflow   float64 // a recent peak, in bytes a second
}

// traffic is what happened in the model over an interval, in bytes.
type traffic struct {
	interval time.Duration
	added    int64
	lost     int64 // wanted by the policy, and evicted by the kernel
	unknown  int64 // cached now, and not in the model
}

func (b *budget) learn(t traffic) {
	seconds := max(t.interval.Seconds(), 0.001)
	b.inflow = max(float64(t.added)/seconds, 0.8*b.inflow)
	b.conceded *= max(0, 1-concessionDecay*seconds)
	b.conceded += min(float64(t.lost), concessionRise*seconds*float64(b.bytes))
	b.conceded = min(b.conceded, float64(max(t.unknown, 0)))
}

// measure sets the budget from the state of the memory. A ceiling of 0 is none.
func (b *budget) measure(limit, free, reclaimable, ceiling int64) {
	room := free + reclaimable
	b.headroom = max(leastHeadroom, limit/200, min(int64(b.inflow*reactionTime.Seconds()), room/10))
	b.bytes = max(0, room-b.headroom-int64(b.conceded))
	if ceiling > 0 {
		b.bytes = min(b.bytes, ceiling)
	}
}
