package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestACacheThatFillsItsCgroupLeavesTheKernelNoCopies(t *testing.T) {
	group, point := testenv.MemoryCgroup(t, 82*size.MiB), testenv.MountPoint(t)
	// A stream on this device would read as far ahead as the daemon lets it.
	daemon := testenv.ServeIn(t, group, "--cache", "64MiB", "--mount", point,
		"stream="+testenv.SparseFile(t, 192*size.MiB)+",model=5ms", "small="+testenv.RandomFile(t, size.MiB, 1))
	read := func(reader *testenv.Cgroup, name string) (reachedDaemon bool) {
		before := daemon.Device(name)
		if output, err := reader.Command("dd", "if="+filepath.Join(point, name), "of=/dev/null", "bs=128k").CombinedOutput(); err != nil {
			t.Fatalf("%v, with %d killed for memory: %s", err, group.OOMKills(), output)
		}
		after := daemon.Device(name)
		return after.Hits+after.Misses > before.Hits+before.Misses
	}
	if !strings.Contains(daemon.Output(), "lower --cache") {
		t.Errorf("the daemon does not warn that it has too little memory:\n%s", daemon.Output())
	}
	read(group, "stream")
	if read(group, "small"); !read(group, "small") && kernelPassesThrough() { // Older kernels must cache.
		t.Error("the kernel has cached a file for a reader in the full cgroup")
	}
	if read(nil, "small"); read(nil, "small") {
		t.Error("the kernel has not cached a file for a reader that has memory of its own")
	}
}
