package testenv

import (
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"
)

// MountPoint returns an empty directory, which every user can reach, for a FUSE
// mount. Whatever is still mounted there when the test ends is taken away.
func MountPoint(tb testing.TB) string {
	tb.Helper()
	if unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) != nil {
		Missing(tb, "needs /dev/fuse")
	}
	if os.Geteuid() != 0 {
		NeedTools(tb, "fusermount3")
	}
	dir, err := os.MkdirTemp("", "ballast mount")
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		// Both ways fail if nothing is mounted, and only root may use the first.
		if unix.Unmount(dir, unix.MNT_DETACH) != nil && os.Geteuid() != 0 {
			_ = exec.Command("fusermount3", "-uz", dir).Run()
		}
		if err := os.Remove(dir); err != nil {
			tb.Error(err)
		}
	})
	return dir
}
