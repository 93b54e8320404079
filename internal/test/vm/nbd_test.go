//go:build vmguest

package vm

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestKernelClientCarriesExt4(t *testing.T) {
	const files = 8
	content := func(i int) []byte { return testenv.RandomBytes(size.MiB+i*1001, byte(i)) }
	check := func(t *testing.T, dir string) {
		for i := range files {
			if !bytes.Equal(testenv.ReadFile(t, fmt.Sprint(dir, "/", i)), content(i)) {
				t.Errorf("file %d has changed", i)
			}
		}
	}
	testenv.Run(t, "modprobe", "nbd")
	for name, options := range map[string]string{"write-through": "", "write-back": ",writeback"} {
		t.Run(name, func(t *testing.T) {
			disk := "/dev/" + nvmeDisk(t, "plain")
			daemon := testenv.Serve(t, "--cache", "6MiB", "--latency", "ebpf", "data="+disk+options)
			testenv.Run(t, "nbd-client", "-unix", daemon.Socket, "/dev/nbd0", "-name", "data", "-connections", "2")
			testenv.Run(t, "mkfs.ext4", "-q", "-F", "/dev/nbd0")

			dir, unmount := mount(t, "/dev/nbd0", "ext4", "")
			for i := range files {
				must(t, os.WriteFile(fmt.Sprint(dir, "/", i), content(i), 0o600))
			}
			testenv.Run(t, "fstrim", dir)
			unmount()
			dir, unmount = mount(t, "/dev/nbd0", "ext4", "")
			check(t, dir)
			unmount()
			testenv.Run(t, "nbd-client", "-disconnect", "/dev/nbd0")

			status := daemon.Device("data")
			t.Logf("%+v", status)
			if status.Hits == 0 || status.Misses == 0 || status.LatencySource != "ebpf" || status.MeanLatencyUS <= 0 {
				t.Error("the reads went past the cache or the probe")
			}
			// The file system has flushed, so even a kill must leave all of it on the disk.
			daemon.Kill()
			testenv.Run(t, "e2fsck", "-f", "-n", disk)
			dir, unmount = mount(t, disk, "ext4", "")
			check(t, dir)
			unmount()
		})
	}
}
