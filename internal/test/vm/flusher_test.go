//go:build vmguest

package vm

import (
	"testing"

	"github.com/prometheus/procfs"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Here root has CAP_SYS_RESOURCE, which it often lacks in a container.
func TestEveryThreadIsAnIOFlusher(t *testing.T) {
	const noIOInReclaim = 0x80000 // PF_MEMALLOC_NOIO
	daemon := testenv.Serve(t, "--cache", "4MiB", "disk="+testenv.SparseFile(t, size.MiB))
	threads, err := procfs.AllThreads(daemon.PID())
	must(t, err)
	if len(threads) < 2 {
		t.Fatalf("the daemon has %d threads", len(threads))
	}
	for _, thread := range threads {
		if stat, err := thread.Stat(); err != nil || stat.Flags&noIOInReclaim == 0 {
			t.Errorf("thread %d has flags %#x (%v)", thread.PID, stat.Flags, err)
		}
	}
}
