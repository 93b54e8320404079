package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

const restarts = 20

// usage returns a process's descriptors and resident bytes.
func usage(t *testing.T, pid int) (descriptors, resident int) {
	t.Helper()
	process, err := procfs.NewProc(pid)
	mustSucceed(t, err)
	descriptors, err = process.FileDescriptorsLen()
	mustSucceed(t, err)
	stat, err := process.Stat()
	mustSucceed(t, err)
	return descriptors, stat.ResidentMemory()
}

// restartUnder restarts a daemon again and again while its loads run, and checks
// that it does not grow.
func restartUnder(t *testing.T, d *testenv.Daemon, loads ...*testenv.Process) {
	t.Helper()
	var firstDescriptors, firstResident int
	for i := range restarts {
		descriptors, resident := usage(t, d.HandOver().PID)
		if i == 1 {
			firstDescriptors, firstResident = descriptors, resident
		} else if i == restarts-1 && (descriptors > firstDescriptors+15 || resident > firstResident+32<<20) {
			t.Errorf("the daemon grew from %d descriptors and %d bytes to %d and %d", firstDescriptors, firstResident, descriptors, resident)
		}
		for _, load := range loads {
			if load.Exited() {
				t.Fatalf("a load ended at restart %d: %v", i, load.Wait())
			}
		}
	}
}

// startVerifier runs fio until finish is called, which fails the test if any
// request failed or any byte was wrong.
func startVerifier(t *testing.T, options ...string) (fio *testenv.Process, finish func()) {
	fio = testenv.Start(t, "fio", append([]string{"--name=load", "--rw=randrw", "--bsrange=4k-128k", "--size=4m", "--time_based", "--runtime=600", "--thread",
		"--verify=crc32c", "--verify_backlog=16", "--verify_fatal=1", "--verify_state_save=0", "--fsync=64", "--rate_iops=400"}, options...)...)
	return fio, func() {
		t.Helper()
		fio.Signal(syscall.SIGINT)
		_ = fio.Wait() // its status is that of the signal
		if output := fio.Output(); !strings.Contains(output, "err= 0") || strings.Contains(output, "verify:") {
			t.Errorf("fio says:\n%s", output)
		}
	}
}

func TestNBDClientsRunThroughRestarts(t *testing.T) {
	t.Parallel()
	d := testenv.Serve(t, "--cache", "8MiB", "--latency", "self", "through="+testenv.SparseFile(t, 4<<20),
		"back="+testenv.SparseFile(t, 4<<20)+",writeback", "remote="+testenv.NBDKit(t, "memory", "4M").URI+",writeback")
	var loads []*testenv.Process
	for _, name := range []string{"through", "back", "remote"} {
		fio, finish := startVerifier(t, "--ioengine=nbd", "--iodepth=8", "--uri="+d.URI(name))
		defer finish()
		fio.Await("fio to write", func() bool { return fullStatus(t, d, name).ResidentBytes > 0 })
		loads = append(loads, fio)
	}
	restartUnder(t, d, loads...)
}

func TestARestartKeepsPagesSizesAndWhatWasAdded(t *testing.T) {
	const length = 3 << 20
	slow, added := testenv.RandomFile(t, length, 1), testenv.RandomFile(t, 1<<20-100, 2)
	d := testenv.Serve(t, "--cache", "4MiB", "--latency", "self", "--policy", "lru", "slow="+slow+",writeback")
	d.Run("add", "added="+added)
	d.Run("fault", "added", "--delay", "1ms")
	first, second, want := useExport(t, d, "slow"), useExport(t, d, "added"), testenv.RandomBytes(length, 1)
	got := make([]byte, length)
	mustSucceed(t, first.Read(inAMinute(), got, 0))
	mustSucceed(t, second.Read(inAMinute(), got[:1<<20-100], 0))
	mustSucceed(t, first.zero(3))
	clear(want[3*4096:][:4096])

	old := d.PID()
	if result := d.HandOver(); result.MovedBytes != 4<<20 || result.PID == old {
		t.Errorf("the restart gave %+v", result)
	}
	if mustSucceed(t, first.Read(inAMinute(), got, 0)); !bytes.Equal(got, want) {
		t.Error("the first disk's bytes differ")
	}
	if mustSucceed(t, second.Read(inAMinute(), got[:1<<20-100], 0)); !bytes.HasPrefix(got, testenv.RandomBytes(1<<20-100, 2)) {
		t.Error("the second disk's bytes differ")
	}
	if a, b := fullStatus(t, d, "slow"), fullStatus(t, d, "added"); a.Misses+b.Misses > 0 || b.Fault == nil {
		t.Errorf("after the restart, status is %+v and %+v", a, b)
	}
	// The image is still locked, and the sockets go with the new process.
	wantRefusal(t, 1, "in use", "serve", "--check", "--cache", "1MiB", "--admin", "unix:"+testenv.SocketPath(t), "again="+slow)
	d.Run("stop", "--force")
	if _, err := os.Stat(d.Socket); err == nil {
		t.Error("the socket outlives the daemon")
	}
}

func TestARestartTakesTheNewConfigOrLeavesTheOldProcessServing(t *testing.T) {
	dir, image := t.TempDir(), testenv.SparseFile(t, 1<<20)
	path, binary := filepath.Join(dir, "ballast.toml"), filepath.Join(dir, "ballast")
	device := func(name, source string) string {
		return fmt.Sprintf("\n[[device]]\nname = %q\nsource = %q", name, source)
	}
	save := func(text string) { mustSucceed(t, os.WriteFile(path, []byte("latency = 'self'\n"+text), 0o600)) }
	install := func(target string) {
		os.Remove(binary)
		mustSucceed(t, os.Symlink(target, binary))
	}
	ballast := testenv.Ballast(t)
	install(ballast)
	save("cache = '2MiB'" + device("disk", image) + device("spare", testenv.SparseFile(t, 4096)))
	t.Setenv("BALLAST_BINARY", binary)
	d := testenv.Serve(t, "--config", path)
	t.Setenv("BALLAST_BINARY", ballast)
	d.StopSuccessorAtEnd()
	user := useExport(t, d, "disk")
	refused := func(want string) {
		t.Helper()
		wantRefusal(t, 1, want, "restart", "--admin", d.Admin)
		mustSucceed(t, user.zero(0))
		mustSucceed(t, useExport(t, d, "disk").read(0))
	}
	install("/bin/false")
	refused("earlier release or is broken (exit status 1)")
	for want, script := range map[string]string{
		`versions "2 3" and not 1`:  "echo 2 3",
		"has ended (exit status 7)": `[ "$1" = serve ] && exit 7; echo 1 2`,
		"has ended (exit status 1)": ballast + ` "$@"; exit $?`, // without exec, a rollback could not kill it
		"hands over in version 2":   `[ "$1" = serve ] && printf '\2\0\0\0\0\0\0\0\0\0\0\0' >&3 && exec sleep 60; echo 1 2`,
	} {
		other := filepath.Join(t.TempDir(), "ballast")
		mustSucceed(t, os.WriteFile(other, []byte("#!/bin/sh\n"+script), 0o700))
		install(other)
		refused(want)
	}
	install("/nowhere")
	refused("cannot start the new process")
	install(ballast)
	for want, text := range map[string]string{
		`unknown key "cahce"`:      "cahce = 1",
		"disk is no longer in the": "",
		"source cannot change":     device("disk", image+"2"),
		"does not exist":           device("disk", image) + device("new", image+"2"),
		"mount cannot change":      "mount = 'mnt'" + device("disk", image),
	} {
		save(text)
		refused(want)
	}
	d.Run("fault", "disk", "--errors", "100%")
	wantRefusal(t, 1, "cannot flush", "flush", "--admin", d.Admin)
	d.Run("fault", "--clear")

	save("cache = '4MiB'\npage = '16KiB'\npolicy = 'lru'" + device("disk", image) + device("new", testenv.SparseFile(t, 4096)))
	d.HandOver()
	if s := d.Status(); s.CacheBytes != 4<<20 || s.Policy != "lru" || len(s.Devices) != 2 || s.Devices[1].Name != "new" {
		t.Errorf("status is %+v", s)
	}
	if user.Flush(inAMinute()) == nil {
		t.Error("the client was not told of the flush that failed before the restart")
	}
	mustSucceed(t, user.Flush(inAMinute()))
}

func TestARestartRefusesWhatItCannotHandOver(t *testing.T) {
	t.Parallel()
	certificates := testenv.Certificates(t)
	d := testenv.Serve(t, "--cache", "1MiB", "--latency", "self", "--tls-certificates", certificates, "disk="+testenv.SparseFile(t, 1<<20))
	uri := "nbds" + strings.TrimPrefix(d.URI("disk"), "nbd") + "&tls-certificates=" + certificates
	user := exportUser{dialNBD(t, uri)}
	wantRefusal(t, 1, "--force", "restart", "--admin", d.Admin)

	d.Run("fault", "disk", "--stall")
	done := make(chan error, 1)
	go func() { done <- user.read(0) }()
	awaitHealth(t, d, "disk", "stalled")
	wantRefusal(t, 1, "disk is stalled", "restart", "--force", "--admin", d.Admin)
	d.Run("fault", "--clear")
	mustSucceed(t, <-done)

	d.HandOver("--force")
	mustSucceed(t, exportUser{dialNBD(t, uri)}.read(0))
}

func TestKillingEitherProcessInAHandOverLosesNoFlushedWrite(t *testing.T) {
	t.Parallel()
	for _, step := range []string{"the new process has started", "the new process is ready", "clients are paused", "has the snapshot", "has taken over"} {
		for _, victim := range []string{"old", "new"} {
			t.Run(victim+" when "+step, func(t *testing.T) {
				image := testenv.SparseFile(t, 1<<20)
				d := testenv.Serve(t, "--cache", "1MiB", "--latency", "self", "--log-level", "debug", "disk="+image+",writeback,model=1ms")
				d.StopSuccessorAtEnd()
				var flushed atomic.Int64
				var writer sync.WaitGroup
				user := useExport(t, d, "disk")
				writer.Go(func() {
					for n := int64(1); user.Write(inAMinute(), fmt.Appendf(nil, "%04096d", n), 0) == nil && user.Flush(inAMinute()) == nil; n++ {
						flushed.Store(n)
					}
				})
				d.Await("a write", func() bool { return flushed.Load() > 0 })

				restart := startBallast(t, d, "restart")
				for !strings.Contains(d.Output(), step) && !restart.Exited() {
					runtime.Gosched() // A step lasts less than a sleep.
				}
				_, rest, _ := strings.Cut(d.Output(), `the new process has started" pid=`)
				successor, err := strconv.Atoi(strings.Fields(rest + " none")[0])
				mustSucceed(t, err)
				if victim == "old" {
					d.Signal(syscall.SIGKILL)
				} else {
					testenv.EndProcess(successor, syscall.SIGKILL)
				}
				if restart.Wait() != nil && strings.Contains(restart.Output(), "carries on") {
					before := flushed.Load()
					d.Await("the old process to serve", func() bool { return flushed.Load() > before })
				}
				testenv.EndProcess(successor, syscall.SIGKILL)
				d.Kill()
				writer.Wait()
				if stored, _ := strconv.ParseInt(string(testenv.ReadFile(t, image)[:4096]), 10, 64); stored < flushed.Load() {
					t.Errorf("the image has write %d, though %d was flushed", stored, flushed.Load())
				}
			})
		}
	}
}
