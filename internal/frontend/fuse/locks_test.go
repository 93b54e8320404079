package fuse

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func lockRange(file *os.File, command int, kind int16, start, length int64) error {
	for {
		err := unix.FcntlFlock(file.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func TestLocksHoldInsideAndOutside(t *testing.T) {
	s := serve(t, setup{})
	write(t, s.below("f"), "")
	for kind, lock := range map[string]func(*os.File) error{
		"fcntl": func(f *os.File) error { return lockRange(f, unix.F_OFD_SETLK, unix.F_WRLCK, 10, 10) },
		"flock": func(f *os.File) error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) },
	} {
		for _, paths := range [][2]string{{s.above("f"), s.above("f")}, {s.above("f"), s.below("f")}, {s.below("f"), s.above("f")}} {
			first, second := open(t, paths[0], os.O_RDWR), open(t, paths[1], os.O_RDWR)
			s.Await("the last round's lock to go", func() bool { return lock(first) == nil })
			if err := lock(second); !errors.Is(err, unix.EAGAIN) {
				t.Fatalf("a second %s on %v: %v, want EAGAIN", kind, paths, err)
			}
			must(t, first.Close())
			s.Await("a close to free the lock", func() bool { return lock(second) == nil })
			must(t, second.Close())
		}
	}
}

func TestALockCarriesTheDataWithIt(t *testing.T) {
	s := serve(t, setup{})
	write(t, s.below("f"), "0")
	inside, outside := open(t, s.above("f"), os.O_RDWR), open(t, s.below("f"), os.O_RDWR)
	count := make([]byte, 1)
	for range 4 {
		for _, file := range []*os.File{inside, outside} {
			must(t, lockRange(file, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0))
			_, readErr := file.ReadAt(count, 0)
			_, writeErr := file.WriteAt([]byte{count[0] + 1}, 0)
			must(t, readErr, writeErr, lockRange(file, unix.F_OFD_SETLK, unix.F_UNLCK, 0, 0))
		}
	}
	expect(t, s.below("f"), "8")
}

// isWaitingForLock reports whether one of this process's threads sleeps in F_OFD_SETLKW on file.
func isWaitingForLock(file *os.File) bool {
	threads, _ := filepath.Glob("/proc/self/task/*/syscall")
	return slices.ContainsFunc(threads, func(path string) bool {
		call, _ := os.ReadFile(path)
		return strings.HasPrefix(string(call), fmt.Sprintf("%d %#x %#x ", unix.SYS_FCNTL, file.Fd(), unix.F_OFD_SETLKW))
	})
}

func TestAWaiterGetsTheLockOnceItIsFree(t *testing.T) {
	s := serve(t, setup{})
	write(t, s.below("f"), "")
	for _, path := range []string{s.above("f"), s.below("f")} {
		holder, waiter := open(t, path, os.O_RDWR), open(t, s.above("f"), os.O_RDWR)
		must(t, lockRange(holder, unix.F_OFD_SETLKW, unix.F_WRLCK, 0, 0))
		got := make(chan error, 1)
		go func() { got <- lockRange(waiter, unix.F_OFD_SETLKW, unix.F_WRLCK, 0, 0) }()
		s.Await("the waiter to block", func() bool { return isWaitingForLock(waiter) || len(got) > 0 })
		if len(got) > 0 {
			t.Fatalf("the waiter returned early: %v", <-got)
		}
		must(t, holder.Close(), <-got, waiter.Close())
	}
}

func TestAnyCloseFreesTheLocksOfAProcess(t *testing.T) {
	s := serve(t, setup{})
	locked, outside := open(t, s.above("f"), os.O_RDWR|os.O_CREATE), open(t, s.below("f"), os.O_RDWR)
	must(t, lockRange(locked, unix.F_SETLK, unix.F_WRLCK, 0, 10), lockRange(outside, unix.F_OFD_SETLK, unix.F_WRLCK, 10, 10))
	found := unix.Flock_t{Type: unix.F_RDLCK}
	must(t, unix.FcntlFlock(locked.Fd(), unix.F_GETLK, &found))
	if found.Type != unix.F_WRLCK || found.Start != 10 || found.Len != 10 {
		t.Errorf("F_GETLK found %+v, want the other's lock", found)
	}
	must(t, open(t, s.above("f"), os.O_RDONLY).Close(), lockRange(outside, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 10))
}
