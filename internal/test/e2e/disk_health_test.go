package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

func fullStatus(t *testing.T, d *testenv.Daemon, name string) admin.DeviceStatus {
	t.Helper()
	var status admin.Status
	mustSucceed(t, json.Unmarshal([]byte(d.Run("status", "--json")), &status))
	for _, device := range status.Devices {
		if device.Name == name {
			return device
		}
	}
	t.Fatalf("status has no device %q", name)
	return admin.DeviceStatus{}
}

func mustSucceed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// awaitHealth waits for a device's health, and checks that status and the log
// both have the words.
func awaitHealth(t *testing.T, d *testenv.Daemon, name, health string, words ...string) {
	t.Helper()
	if fullStatus(t, d, name).Health == "" {
		t.Fatal("status says nothing of the device's health")
	}
	d.Await(name+" to be "+health, func() bool { return fullStatus(t, d, name).Health == health })
	text := d.Run("status")
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("status lacks %q:\n%s", word, text)
		}
		d.Await("the log to say "+word, func() bool {
			for line := range strings.Lines(d.Output()) {
				if strings.Contains(line, word) && strings.Contains(line, "device="+name) {
					return true
				}
			}
			return false
		})
	}
}

func TestAFullSourceIsNamedWithItsCure(t *testing.T) {
	dir := memoryVolume(t, "tmpfs", "size=64k")
	image, filler := filepath.Join(dir, "image"), filepath.Join(dir, "filler")
	testenv.Run(t, "truncate", "-s", "1M", image)
	mustSucceed(t, os.WriteFile(filler, make([]byte, 64<<10), 0o600))
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+image)
	user := useExport(t, d, "disk")
	if user.zero(0) == nil {
		t.Fatal("a write to a full source succeeded")
	}
	awaitHealth(t, d, "disk", "failing", "cannot write", "no space left on device", "free some space")
	mustSucceed(t, os.Remove(filler))
	mustSucceed(t, user.zero(0))
	awaitHealth(t, d, "disk", "ok")
	if last := fullStatus(t, d, "disk").LastError; !strings.Contains(last, "no space") {
		t.Errorf("the last error is %q", last)
	}
}

func TestWritesThatARemoteLostAreNamedAndNotServed(t *testing.T) {
	// This server never finishes a flush, so the idle flush cannot come first.
	server := testenv.NBDKit(t, "eval", "get_size=echo 1M", "pread=head -c $3 /dev/zero", "pwrite=cat >/dev/null",
		"flush=while kill -0 $PPID; do sleep 0.1; done")
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+server.URI)
	user, data := useExport(t, d, "disk"), testenv.RandomBytes(4096, 1)
	mustSucceed(t, user.Write(inAMinute(), data, 0))
	server.Kill()
	testenv.NBDKitAt(t, server.Socket, "memory", "1M")

	wantRefusal(t, 1, "may be lost", "flush", "--admin", d.Admin)
	awaitHealth(t, d, "disk", "failing", "cannot flush", "may be lost", "check the server")
	// Neither the admin's flush nor a write with FUA takes the writer's error.
	mustSucceed(t, user.WriteFUA(inAMinute(), data, 8192))
	if user.Flush(inAMinute()) == nil {
		t.Error("the writer's flush succeeded")
	}
	mustSucceed(t, user.Flush(inAMinute()))
	if mustSucceed(t, user.Read(inAMinute(), data, 0)); !bytes.Equal(data, make([]byte, 4096)) {
		t.Error("the cache serves a write that the remote does not have")
	}
	mustSucceed(t, d.Stop())
}

// hangingFile returns a file, and a function after which every call on it hangs
// until release is called or the test ends.
func hangingFile(t *testing.T) (path string, hang, release func()) {
	server := testenv.NBDKit(t, "memory", "1M")
	path = filepath.Join(testenv.MountPoint(t), "disk")
	fuse := testenv.Start(t, "nbdfuse", path, "--unix", server.Socket)
	fuse.Await("nbdfuse to mount", func() bool { _, err := os.Stat(path); return err == nil })
	release = func() { fuse.Signal(syscall.SIGCONT) }
	return path, func() {
		fuse.Signal(syscall.SIGSTOP)
		t.Cleanup(release) // ahead of the daemon's end, which would wait for it
		// Until the signal has reached each thread, one may still answer a call.
		fuse.Await("nbdfuse to stop", func() bool {
			threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", fuse.PID()))
			return !slices.ContainsFunc(threads, func(path string) bool {
				status, _ := os.ReadFile(path) // The thread may have ended.
				return !bytes.Contains(status, []byte("State:\tT"))
			})
		})
	}, release
}

func startBallast(t *testing.T, d *testenv.Daemon, args ...string) *testenv.Process {
	return testenv.Start(t, testenv.Ballast(t), append(args, "--admin", d.Admin)...)
}

func TestAHungSourceShowsAsStalledAndCanBeRemoved(t *testing.T) {
	t.Parallel()
	path, hang, _ := hangingFile(t)
	d := testenv.Serve(t, "--cache", "4MiB", "sick="+path, "well="+testenv.SparseFile(t, 1<<20))
	user, failed := useExport(t, d, "sick"), make(chan error, 1)
	hang()
	go func() { failed <- user.read(0) }()
	awaitHealth(t, d, "sick", "stalled", "has not answered", "remove --force")
	awaitHealth(t, d, "well", "ok")

	removal := startBallast(t, d, "remove", "--force", "sick")
	mustSucceed(t, startBallast(t, d, "set", "--cache", "2MiB").Wait())
	mustSucceed(t, removal.Wait())
	if status := d.Status(); len(status.Devices) != 1 || status.CacheBytes != 2<<20 || <-failed == nil {
		t.Errorf("after the removal, status is %+v", status)
	}
	mustSucceed(t, useExport(t, d, "well").zero(0))
}

func TestAStopBesideAHungSourceLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	path, hang, release := hangingFile(t)
	image := testenv.SparseFile(t, 1<<20)
	d := testenv.Serve(t, "--cache", "4MiB", "sick="+path+",writeback", "well="+image+",writeback")
	sick, well := useExport(t, d, "sick"), useExport(t, d, "well")
	hang()
	mustSucceed(t, sick.zero(0))
	startBallast(t, d, "remove", "--force", "sick")
	d.Await("the removal to reach the source", func() bool { return len(fullStatus(t, d, "sick").Problems) > 0 })

	var acknowledged []byte
	count := 0
	write := func() bool {
		count++
		data := fmt.Appendf(nil, "%04096d", count)
		err := well.Write(inAMinute(), data, 0)
		if err == nil {
			acknowledged = data
		}
		return err != nil
	}
	write()
	d.Signal(syscall.SIGTERM)
	d.Await("writes to be refused", write)
	d.Await("the last write to reach its file", func() bool { return bytes.HasPrefix(testenv.ReadFile(t, image), acknowledged) })
	release()
	if err := d.Wait(); err != nil && !strings.Contains(d.Output(), "gave up on requests") {
		t.Errorf("once the source answered again, the daemon ended with %v", err)
	}
}

func TestQemuReconnectsAcrossAnOrderlyStop(t *testing.T) {
	testenv.NeedTools(t, "qemu-img")
	image := testenv.SparseFile(t, 8<<20)
	d := testenv.Serve(t, "--cache", "1MiB", "disk="+image+",model=2ms")
	options := "driver=nbd,server.type=unix,server.path=" + d.Socket + ",export=disk,reconnect-delay=60"
	qemu := testenv.Start(t, "qemu-img", "bench", "-w", "-c", "1024", "-d", "8", "-s", "4k", "--pattern", "7", "--image-opts", options)
	qemu.Await("QEMU to write", func() bool { return testenv.ReadFile(t, image)[0] == 7 })
	mustSucceed(t, d.Stop())
	d.Restart()
	mustSucceed(t, qemu.Wait())
	if !bytes.HasPrefix(testenv.ReadFile(t, image), bytes.Repeat([]byte{7}, 4<<20)) {
		t.Error("the image lacks some of QEMU's writes")
	}
}

func TestA4KnDisksSectorSizeIsAdvertised(t *testing.T) {
	d := testenv.Serve(t, "--cache", "1MiB",
		"old="+testenv.Loop(t, testenv.SparseFile(t, 1<<20)), "new="+testenv.Loop(t, testenv.SparseFile(t, 1<<20), "--sector-size", "4096"))
	for name, want := range map[string]int64{"old": 1, "new": 4096} {
		if got := dialNBD(t, d.URI(name)).Info().MinBlock; got != want {
			t.Errorf("the minimum block of %s is %d, want %d", name, got, want)
		}
	}
}

func TestEachClientHearsOfAFailedFlush(t *testing.T) {
	point := testenv.MountPoint(t)
	d := testenv.Serve(t, "--cache", "1MiB", "--mount", point, "disk="+testenv.SparseFile(t, 1<<20))
	first, second := useExport(t, d, "disk"), useExport(t, d, "disk")
	file, err := os.Open(point + "/disk")
	mustSucceed(t, err)
	defer file.Close()
	mustSucceed(t, second.zero(0))
	d.Run("fault", "disk", "--errors", "100%")
	wantRefusal(t, 1, "cannot flush disk", "flush", "--admin", d.Admin)
	d.Run("fault", "--clear")
	for i, flush := range []func() error{file.Sync, func() error { return first.Flush(inAMinute()) }, func() error { return second.Flush(inAMinute()) }} {
		if flush() == nil {
			t.Errorf("client %d was not told", i)
		}
		mustSucceed(t, flush())
	}
	mustSucceed(t, useExport(t, d, "disk").Flush(inAMinute()))
}

func TestADirectoryWhoseLookupsHangShowsAsStalled(t *testing.T) {
	t.Parallel()
	path, hang, _ := hangingFile(t)
	point := testenv.MountPoint(t)
	d := testenv.Serve(t, "--cache", "1MiB", "--mount", point, "sick="+filepath.Dir(path))
	testenv.NeedTools(t, "cat")
	hang()
	lookup := exec.Command("cat", point+"/sick/new")
	mustSucceed(t, lookup.Start())
	go lookup.Wait() //nolint:errcheck // there is no such file
	awaitHealth(t, d, "sick", "stalled", "has not answered")
}

func TestAStalledDeviceDoesNotCutShortAnothersStop(t *testing.T) {
	t.Parallel()
	path, hang, release := hangingFile(t)
	point, image := testenv.MountPoint(t), testenv.SparseFile(t, 1<<20)
	d := testenv.Serve(t, "--cache", "4MiB", "--mount", point, "sick="+path, "slow="+image+",model=150ms")
	// Every other page, so that each is a write of its own.
	mapper := testenv.Start(t, "python3", "-c", `import mmap, sys, time
file = open(sys.argv[1], "r+b")
pages = mmap.mmap(file.fileno(), 0)
pages[:]
for page in range(0, 40, 2):
    pages[page * 4096] = 7
print("ready", flush=True)
time.sleep(600)`, point+"/slow")
	sick := useExport(t, d, "sick")
	mapper.Await("the mapping", func() bool { return strings.Contains(mapper.Output(), "ready") })
	hang()
	go sick.read(0) //nolint:errcheck // it hangs
	awaitHealth(t, d, "sick", "stalled")
	d.Signal(syscall.SIGTERM)
	d.Await("the mapping's pages to be saved", func() bool { return bytes.Count(testenv.ReadFile(t, image), []byte{7}) == 20 })
	release()
}
