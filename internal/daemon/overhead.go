package daemon

import (
	"bytes"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// ownMemory is about what the daemon takes beside its cache, without buffers.
	// Its data takes 11 MiB, and its code may be charged to it too.
	ownMemory = 16 * size.MiB
	// withAllCode is what it takes if all the code that it runs is charged to it.
	withAllCode = 22 * size.MiB
	// tightMemory is the spare memory below which the daemon gives up speed to be small.
	tightMemory = 64 * size.MiB
	// minKernelRoom is the least spare memory in which the kernel's copies are worth making.
	minKernelRoom = 8 * size.MiB
	minBuffers    = 512 * size.KiB
)

// limitOverhead fits the daemon's buffers and garbage into the memory beside its cache.
func (d *Daemon) limitOverhead(c config.Config) {
	limit, _ := size.MemoryLimit()
	spare := limit - int64(c.Cache) - ownMemory
	d.spareMemory.Store(spare)
	if beside := limit - int64(c.Cache); beside < withAllCode {
		d.log.Warn("the cache leaves the daemon little memory, so it may keep reading its own code from disk: lower --cache",
			"left", size.Format(beside), "needed", size.Format(withAllCode))
	}
	aligned.SetBudget(int(min(max(spare/4, minBuffers), aligned.DefaultBudget)))
	switch {
	case os.Getenv("GOGC") != "":
	case spare < tightMemory:
		debug.SetGCPercent(20)
	case c.Cache >= 512*size.MiB || c.TierSize >= 2*size.GiB:
		// The policy's tables are most of the Go heap, and by default as much garbage
		// again may pile up. They hold no pointers, so to collect more often costs little.
		debug.SetGCPercent(40)
	default:
		debug.SetGCPercent(100)
	}
}

// kernelLacksRoom reports whether a thread shares a cgroup with the daemon that
// the cache all but fills. The kernel would evict each page that the thread reads
// before its next use, which doubles the cost of the daemon's hits.
func (d *Daemon) kernelLacksRoom(thread uint32) bool {
	if d.spareMemory.Load() >= minKernelRoom {
		return false
	}
	if int(thread) == os.Getpid() {
		return true
	}
	ours, _ := os.ReadFile("/proc/self/cgroup")
	theirs, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", thread))
	return err == nil && bytes.Equal(ours, theirs)
}
