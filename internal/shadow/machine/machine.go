// Package machine measures what the basic steps of a request cost on this host.
// They differ tenfold between hosts: waking a thread takes a few microseconds on
// bare metal, and tens in a virtual machine.
package machine

import (
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Costs are usual times, and not the least.
type Costs struct {
	// Wake is the time from writing to a socket until the thread that slept on it
	// runs, on another processor.
	Wake time.Duration
	// Turn is the time for a question and its answer between two threads that share
	// a processor.
	Turn time.Duration
	// Call is a system call that the kernel answers from its cache, and CopyMiB the
	// further time for each MiB that it returns.
	Call, CopyMiB time.Duration
}

// Copy returns the time to copy that many bytes out of the kernel's cache.
func (c Costs) Copy(bytes int) time.Duration { return c.CopyMiB * time.Duration(bytes) >> 20 }

// rounds is how many times each step is timed.
const rounds = 64

// Measure takes a few milliseconds.
func Measure() (c Costs, err error) {
	apart, apartErr := measureRoundTrip(1)
	together, togetherErr := measureRoundTrip(0)
	c.Wake, c.Turn = apart/2, together
	c.Call, c.CopyMiB, err = measureRead()
	return c, errors.Join(apartErr, togetherErr, err)
}

func median(step func() error) (time.Duration, error) {
	times := make([]time.Duration, rounds)
	for i := range times {
		began := time.Now()
		if err := step(); err != nil {
			return 0, err
		}
		times[i] = time.Since(began)
	}
	slices.Sort(times)
	return times[rounds/2], nil
}

// measureRoundTrip times an echo from the nth processor to the first.
func measureRoundTrip(nth int) (time.Duration, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(ends[0])
	defer unix.Close(ends[1])
	var echo sync.WaitGroup
	echo.Go(func() {
		defer pinToProcessor(nth)()
		for pass(unix.Read, ends[1]) == nil {
			if pass(unix.Write, ends[1]) != nil {
				break
			}
		}
		_ = unix.Shutdown(ends[1], unix.SHUT_RDWR) // This only ends the other side's wait.
	})
	defer echo.Wait()
	defer func() { _ = unix.Shutdown(ends[0], unix.SHUT_RDWR) }() // So does this.
	defer pinToProcessor(0)()
	return median(func() error {
		if err := pass(unix.Write, ends[0]); err != nil {
			return err
		}
		return pass(unix.Read, ends[0])
	})
}

// pass reads or writes one byte.
func pass(call func(int, []byte) (int, error), fd int) error {
	for {
		switch n, err := call(fd, make([]byte, 1)); {
		case errors.Is(err, unix.EINTR):
		case err == nil && n == 0:
			return unix.EPIPE
		default:
			return err
		}
	}
}

// pinToProcessor keeps the caller on the nth of the processors that it may use,
// if there are so many, until undo is called.
func pinToProcessor(nth int) (undo func()) {
	runtime.LockOSThread()
	var allowed, chosen unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil || allowed.Count() <= nth {
		return runtime.UnlockOSThread
	}
	for cpu := 0; chosen.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			if nth--; nth < 0 {
				chosen.Set(cpu)
			}
		}
	}
	_ = unix.SchedSetaffinity(0, &chosen) // Without it, the measurement is still a fair guess.
	return func() {
		if unix.SchedSetaffinity(0, &allowed) == nil {
			runtime.UnlockOSThread()
		}
	}
}

func measureRead() (call, copyMiB time.Duration, err error) {
	const small, large = 1, 128 << 10
	fd, err := unix.MemfdCreate("ballast-costs", unix.MFD_CLOEXEC)
	if err != nil {
		return 0, 0, err
	}
	defer unix.Close(fd)
	buffer := make([]byte, large)
	if _, err := unix.Write(fd, buffer); err != nil {
		return 0, 0, err
	}
	read := func(bytes int) (time.Duration, error) {
		return median(func() error {
			_, err := unix.Pread(fd, buffer[:bytes], 0)
			return err
		})
	}
	if call, err = read(small); err != nil {
		return 0, 0, err
	}
	whole, err := read(large)
	return call, max(whole-call, 0) * (1 << 20 / large), err
}
