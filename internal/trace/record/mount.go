package record

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/steer/memory"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

const (
	smallFiles           = 64
	smallRead, largeRead = 4 * size.KiB, 128 * size.KiB
	dataBytes            = size.MiB
	timeBare             = 5 * time.Millisecond
	measureTimeout       = 20 * time.Second
)

// MeasureMount finds what the mount adds to each kind of call on this host. It has
// program, which is ballast, serve some scratch files. That takes as long as the
// recording did, but at least half a second and at most two.
func MeasureMount(program string, recorded time.Duration) (costs trace.MountCosts, err error) {
	timeMounted := min(max(recorded, time.Second/2), 2*time.Second) / 4
	dir, err := os.MkdirTemp("", "ballast")
	if err != nil {
		return costs, err
	}
	defer os.RemoveAll(dir)
	if err := errors.Join(writeScratchFiles(dir+"/cached"), writeScratchFiles(dir+"/direct")); err != nil {
		return costs, err
	}
	pid, stop, err := serveScratch(program, dir)
	if err != nil {
		return costs, err
	}
	defer stop()
	added := func(device string, timeIn func(dir string, length time.Duration) (time.Duration, error)) time.Duration {
		bare, bareErr := timeIn(filepath.Join(dir, device), timeBare)
		mounted, mountedErr := timeIn(filepath.Join(dir, "mount", device), timeMounted)
		err = errors.Join(err, bareErr, mountedErr)
		return max(mounted-bare, 1)
	}
	costs.Open = added("cached", timeOpens)
	costs.Write = added("cached", transfers(unix.Pwrite, smallRead))
	costs.Read = added("direct", transfers(unix.Pread, smallRead))
	costs.CopyMiB = max(added("direct", transfers(unix.Pread, largeRead))-costs.Read, 0) * (size.MiB / largeRead)
	costs.DaemonBytes = max(memory.HeldBy(pid)-2*dataBytes, 0)
	if err != nil {
		return trace.MountCosts{}, err
	}
	return costs, nil
}

func writeScratchFiles(dir string) error {
	data := bytes.Repeat([]byte{1}, dataBytes)
	err := errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(dir+"/data", data, 0o600))
	for i := 0; i < smallFiles && err == nil; i++ {
		err = os.WriteFile(fmt.Sprint(dir, "/", i), data[:smallRead], 0o600)
	}
	return err
}

// serveScratch returns once the mount answers. A daemon that hangs is killed, which
// fails the calls that wait for it.
func serveScratch(program, dir string) (pid int, stop func(), err error) {
	ctx, cancel := context.WithTimeout(context.Background(), measureTimeout)
	daemon := exec.CommandContext(ctx, program, "serve", "--cache", "8MiB", "--latency", "self", "--log-level", "error",
		"--admin", "unix:"+dir+"/admin", "--mount", dir+"/mount", "cached=cached", "direct=direct,nokernelcache")
	var log bytes.Buffer
	// With its own group and environment, it gets neither the user's Ctrl-C nor systemd's sockets.
	daemon.Dir, daemon.Env, daemon.Stderr = dir, []string{"PATH=" + os.Getenv("PATH")}, &log
	daemon.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	started, ended := make(chan error), make(chan struct{})
	go func() {
		runtime.LockOSThread() // Pdeathsig is sent when the thread ends.
		defer runtime.UnlockOSThread()
		defer close(ended)
		err := daemon.Start()
		if started <- err; err == nil {
			_ = daemon.Wait() // Its log says more.
		}
	}()
	if err := <-started; err != nil {
		cancel()
		return 0, nil, err
	}
	stop = func() {
		_ = daemon.Process.Signal(syscall.SIGTERM) // It may have ended already.
		if <-ended; !daemon.ProcessState.Success() {
			_ = unix.Unmount(dir+"/mount", unix.MNT_DETACH) // It may not have mounted.
		}
		cancel()
	}
	for unix.Access(dir+"/mount/direct/data", unix.F_OK) != nil {
		select {
		case <-ended:
			stop()
			return 0, nil, fmt.Errorf("a trial mount failed: %s", bytes.TrimSpace(log.Bytes()))
		case <-time.After(5 * time.Millisecond):
		}
	}
	return daemon.Process.Pid, stop, nil
}

func timeOpens(dir string, length time.Duration) (time.Duration, error) {
	page := make([]byte, smallRead)
	return TimeCalls(length, func(i int) error {
		fd, err := unix.Open(fmt.Sprint(dir, "/", i%smallFiles), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		_, err = unix.Read(fd, page)
		return errors.Join(err, unix.Fstat(fd, new(unix.Stat_t)), unix.Close(fd))
	})
}

// transfers returns a function that times reads or writes of a directory's data file.
func transfers(call func(int, []byte, int64) (int, error), bytes int) func(string, time.Duration) (time.Duration, error) {
	return func(dir string, length time.Duration) (time.Duration, error) {
		fd, err := unix.Open(dir+"/data", unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err != nil {
			return 0, err
		}
		defer unix.Close(fd)
		buffer := make([]byte, bytes)
		return TimeCalls(length, func(i int) error {
			_, err := call(fd, buffer, int64(i*5*bytes%dataBytes)) // The stride prevents read-ahead.
			return err
		})
	}
}

// TimeCalls repeats a call for a time, and returns how long one takes. That is the
// median of some batches' means, so that neither a cold start nor a pause spoils it.
func TimeCalls(length time.Duration, call func(i int) error) (time.Duration, error) {
	var means [7]time.Duration
	calls := 0
	for i := range means {
		began, before := time.Now(), calls
		for calls == before || time.Since(began) < length/time.Duration(len(means)) {
			if err := call(calls); err != nil && !errors.Is(err, unix.EINTR) {
				return 0, err
			}
			calls++
		}
		means[i] = time.Since(began) / time.Duration(calls-before)
	}
	slices.Sort(means[:])
	return means[len(means)/2], nil
}
