package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Loop attaches a file to a loop device, with direct I/O, until the test ends.
// It returns the device's path. Options go to losetup.
func Loop(tb testing.TB, file string, options ...string) string {
	tb.Helper()
	NeedRoot(tb)
	if !exists("/dev/loop-control") {
		Missing(tb, "needs loop devices")
	}
	args := append([]string{"--find", "--show", "--direct-io=on", file}, options...)
	device := strings.TrimSpace(Run(tb, "losetup", args...))
	// Detaching an open loop device only marks it, and the kernel removes it at its last
	// close. So it is removed even if the test is killed, and no cleanup can detach a
	// device that another test has since taken.
	holder, err := os.Open(device)
	Run(tb, "losetup", "--detach", device)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { holder.Close() })
	return device
}

// SlowLoop returns a real block device over a file. It serves one request at a
// time, and each read takes readDelay (in whole milliseconds) longer than it
// would. With no delay it is a plain [Loop].
func SlowLoop(tb testing.TB, file string, readDelay time.Duration) string {
	tb.Helper()
	if readDelay == 0 {
		return Loop(tb, file)
	}
	NeedRoot(tb)
	NeedTools(tb, "nbdkit", "nbdfuse", "losetup")
	if !exists("/dev/fuse") {
		Missing(tb, "needs /dev/fuse")
	}
	server := NBDKit(tb, "--filter=noparallel", "--filter=delay", "file", file, fmt.Sprintf("rdelay=%dms", readDelay.Milliseconds()))
	mount := tb.TempDir()
	disk := filepath.Join(mount, "disk")
	fuse := StartCommand(tb, exec.Command("nbdfuse", disk, "--unix", server.Socket))
	tb.Cleanup(func() {
		// The loop device lets go of its file a moment after its last close.
		for start := time.Now(); errors.Is(unix.Unmount(mount, 0), unix.EBUSY); time.Sleep(5 * time.Millisecond) {
			if time.Since(start) > 5*time.Second {
				_ = unix.Unmount(mount, unix.MNT_DETACH)
			}
		}
	})
	fuse.Await("nbdfuse to mount", func() bool { return exists(disk) })
	return Loop(tb, disk)
}
