package daemon

import (
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// BecomeIOFlusher asks the kernel never to make this process wait for memory
// that only its own I/O can free. That needs CAP_SYS_RESOURCE, and without it
// the daemon runs all the same. Call it first: it may start the program anew.
func BecomeIOFlusher() {
	if set, err := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0); err != nil || set == 1 {
		return
	}
	// The mark is for each thread, and new threads inherit it.
	_, _, errno := syscall.AllThreadsSyscall6(syscall.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0)
	if errno != syscall.ENOTSUP {
		return
	}
	// A build with cgo cannot reach all its threads, but exec keeps only this one.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if self, err := os.Executable(); err == nil && unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0) == nil {
		_ = syscall.Exec(self, os.Args, os.Environ())
	}
}
