package daemon

import (
	"sync"
	"time"

	"github.com/ballastcache/ballast/cache"
)

// Ballast has nothing to add for a fast device that the policy keeps out of the
// cache: each of its reads misses, and pays for a trip to the daemon as well.

const (
	// A device is judged after this many misses, and on a share of the cache.
	missesToJudge = 1024
	negligible    = 1.0 / 32
	// fastMiss is the most that a miss can cost for the trip to matter.
	fastMiss = time.Millisecond
	// passthroughTime is how long a verdict lasts. Reads that pass through are
	// not measured, so after it new opens come to the daemon again.
	passthroughTime = time.Minute
	judgingInterval = 100 * time.Millisecond
)

// passthroughJudge decides whether a directory's files are opened for passthrough.
type passthroughJudge struct {
	cache *cache.Cache

	mu          sync.Mutex
	next, until time.Time
	counts      cache.Counts // at the last verdict
}

func (j *passthroughJudge) passes(p *cache.Partition) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	now := time.Now()
	if now.After(j.next) {
		j.next = now.Add(judgingInterval)
		stats := p.Stats()
		if misses := stats.Misses - j.counts.Misses; misses >= missesToJudge {
			share := float64(max(stats.Target, stats.Resident)) / float64(j.cache.Stats().Size)
			if j.until = now; share < negligible && stats.MissCost < fastMiss && stats.Hits-j.counts.Hits < misses {
				j.until = now.Add(passthroughTime)
			}
			j.counts = stats.Counts
		}
	}
	return now.Before(j.until)
}
