package fuse

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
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

func TestAWaiterGetsTheLockOnceItIsFree(t *testing.T) {
	s := serve(t, setup{})
	write(t, s.below("f"), "")
	for _, path := range []string{s.above("f"), s.below("f")} {
		holder, waiter := open(t, path, os.O_RDWR), open(t, s.above("f"), os.O_RDWR)
		must(t, lockRange(holder, unix.F_OFD_SETLKW, unix.F_WRLCK, 0, 0))
		got := make(chan error, 1)
		go func() { got <- lockRange(waiter, unix.F_OFD_SETLKW, unix.F_WRLCK, 0, 0) }()
		s.Await("the waiter to block", func() bool {
			return testenv.ThreadsIn(unix.SYS_FCNTL, waiter.Fd(), unix.F_OFD_SETLKW) > 0 || len(got) > 0
		})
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

func TestAWaiterOutlastsACloseByAnotherThread(t *testing.T) {
	s := serve(t, setup{})
	waiter, outside := open(t, s.above("f"), os.O_RDWR|os.O_CREATE), open(t, s.below("f"), os.O_RDWR)
	must(t, lockRange(outside, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0))
	got := make(chan error, 1)
	go func() { got <- lockRange(waiter, unix.F_SETLKW, unix.F_WRLCK, 0, 0) }()
	s.Await("the waiter to block", func() bool { return testenv.ThreadsIn(unix.SYS_FCNTL, waiter.Fd(), unix.F_SETLKW) > 0 })
	must(t, open(t, s.above("f"), os.O_RDONLY).Close(), lockRange(outside, unix.F_OFD_SETLK, unix.F_UNLCK, 0, 0), <-got)
	if err := lockRange(outside, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0); !errors.Is(err, unix.EAGAIN) {
		t.Errorf("a lock outside gave %v while the waiter held it", err)
	}
}

func TestAnUnlockSendsWhatWasStoredInAMapping(t *testing.T) {
	s := serve(t, setup{})
	for _, length := range []int{16, 4 * maxBlindDrop} {
		name := fmt.Sprint(length)
		must(t, os.WriteFile(s.below(name), make([]byte, length), 0o644))
		file := open(t, s.above(name), os.O_RDWR)
		memory, err := unix.Mmap(int(file.Fd()), 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err, lockRange(file, unix.F_SETLK, unix.F_WRLCK, 0, 0))
		copy(memory, "stored")
		must(t, lockRange(file, unix.F_SETLK, unix.F_UNLCK, 0, 0))
		if got := testenv.ReadFile(t, s.below(name))[:6]; string(got) != "stored" {
			t.Errorf("after the unlock, the source of %d bytes starts with %q", length, got)
		}
		must(t, unix.Munmap(memory))
	}
}

func TestARangeLockShowsWhatWasWrittenBesideOurOwnWrites(t *testing.T) {
	s := serve(t, setup{})
	must(t, os.WriteFile(s.below("f"), make([]byte, 16384), 0o644))
	busy, inside, outside := open(t, s.above("f"), os.O_RDWR), open(t, s.above("f"), os.O_RDWR), open(t, s.below("f"), os.O_RDWR)
	must(t, lockRange(busy, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 4))
	meanwhile(t, func(int) error {
		_, err := busy.WriteAt([]byte("busy"), 0)
		return err
	})
	for round, got := 0, make([]byte, 4); round < 1000; round++ {
		want := fmt.Sprintf("%04d", round)
		must(t, lockRange(outside, unix.F_OFD_SETLK, unix.F_WRLCK, 8192, 4))
		_, err := outside.WriteAt([]byte(want), 8192)
		must(t, err, lockRange(outside, unix.F_OFD_SETLK, unix.F_UNLCK, 8192, 4), lockRange(inside, unix.F_OFD_SETLK, unix.F_RDLCK, 8192, 4))
		_, err = inside.ReadAt(got, 8192)
		if must(t, err, lockRange(inside, unix.F_OFD_SETLK, unix.F_UNLCK, 8192, 4)); string(got) != want {
			t.Fatalf("read %q under the lock, want %q", got, want)
		}
	}
}

func TestAProgramThatReadsManyFilesStillLocksThem(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	s := serve(t, setup{})
	for i := range opensToScan + 3 {
		write(t, s.below(fmt.Sprint(i)), "")
	}
	for i := range opensToScan {
		expect(t, s.above(fmt.Sprint(i)), "")
	}
	// Only the first lock can outlast its close, and only as seen from outside.
	for i, other := range []func(string) string{s.above, s.below, s.below} {
		name := fmt.Sprint(opensToScan + i)
		reader, writer := open(t, s.above(name), os.O_RDONLY), open(t, other(name), os.O_RDWR)
		must(t, lockRange(reader, unix.F_SETLK, unix.F_RDLCK, 0, 0))
		if err := lockRange(writer, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0); !errors.Is(err, unix.EAGAIN) {
			t.Fatalf("a write lock beside a read lock: %v", err)
		}
		must(t, reader.Close(), lockRange(writer, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0))
	}
}
