package daemon

import (
	"os"
	"runtime/debug"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// ownMemory is about what the daemon takes beside its cache, without buffers.
	ownMemory = 9 * size.MiB
	// tightMemory is the spare memory below which the daemon gives up speed to be small.
	tightMemory = 64 * size.MiB
	minBuffers  = 512 * size.KiB
)

// spareMemory is what the host or the cgroup has left once the cache is full.
func spareMemory(c config.Config) int64 {
	limit, _ := size.MemoryLimit()
	return limit - int64(c.Cache) - ownMemory
}

// limitOverhead fits the daemon's buffers and garbage into the memory beside its cache.
func limitOverhead(c config.Config) {
	spare := spareMemory(c)
	aligned.SetBudget(int(min(max(spare/4, minBuffers), aligned.DefaultBudget)))
	switch {
	case os.Getenv("GOGC") != "":
	case spare < tightMemory:
		debug.SetGCPercent(20)
	case c.Cache >= 512*size.MiB || c.TierSize >= 2*size.GiB:
		// The policy's tables are most of the Go heap, and by default as much garbage
		// again may pile up. They hold no pointers, so to collect more often costs little.
		debug.SetGCPercent(40)
	}
}
