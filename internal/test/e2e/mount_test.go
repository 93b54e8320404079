package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// refusal runs a ballast command that must fail, and checks what it says.
func (m *mounted) refusal(want string, args ...string) {
	m.t.Helper()
	p := testenv.Start(m.t, testenv.Ballast(m.t), args...)
	if err := p.Wait(); err == nil || !strings.Contains(p.Output(), want) {
		m.t.Errorf("ballast %v ended with %v and said %q, want a failure about %q", args, err, p.Output(), want)
	}
}

func (m *mounted) expectNames(want string) {
	m.t.Helper()
	if got := strings.Join(strings.Fields(m.shell("ls")), " "); got != want {
		m.t.Fatalf("the mount lists %q, want %q", got, want)
	}
}

func TestADirectorysFilesShareItsPartition(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source+",model=2ms,nokernelcache")
	for i := range 10 {
		m.must(os.WriteFile(fmt.Sprint(source, "/", i), testenv.RandomBytes(8192, byte(i)), 0o644))
	}
	if first, second := m.shell("cat dir/*"), m.shell("cat dir/*"); first != second || len(first) != 10*8192 {
		t.Fatal("two reads of the files differ")
	}
	if got := m.Device("dir"); got.OriginReadBytes != 10*8192 || got.ResidentBytes != 10*8192 || got.Hits != 20 || got.MeanLatencyUS < 2000 {
		t.Errorf("after each file was read twice: %+v", got)
	}
	m.Run("drop", "dir")
	if got := m.Device("dir").ResidentBytes; got != 0 {
		t.Errorf("%d bytes are left after a drop", got)
	}
}

func TestNBDAndTheMountAreCoherent(t *testing.T) {
	m := serveMount(t, "disk="+testenv.SparseFile(t, size.MiB)+",writeback")
	remote, err := devices.Open(m.URI("disk"), devices.Options{})
	m.must(err)
	defer remote.Close()
	file := m.open("disk", os.O_RDWR)
	ways := map[string]cache.Store{"NBD": remote, "file": file}
	for round := range byte(4) {
		for writer, w := range ways {
			want, got := testenv.RandomBytes(5000, round+writer[0]), make([]byte, 5000)
			_, err := w.WriteAt(want, 100)
			m.must(err)
			for reader, r := range ways {
				if _, err := r.ReadAt(got, 100); err != nil || !bytes.Equal(got, want) {
					t.Fatalf("a read by %s missed a write by %s (%v)", reader, writer, err)
				}
			}
		}
	}
	// A child maps it, since a page fault that waits would stop this process's collector.
	testenv.Libnbd(t, `import mmap, os
h = nbd.NBD()
h.connect_uri(sys.argv[1])
memory = mmap.mmap(os.open(sys.argv[2], os.O_RDWR), 0)
memory[8192:8195] = b"map"
h.pwrite(b"nbd", 8195)
assert memory[8192:8198] == b"mapnbd", memory[8192:8198]
h.zero(2, 8192)
assert memory[8192:8198] == b"\0\0pnbd", memory[8192:8198]
memory[0:3] = b"end"
memory.flush()
assert h.pread(3, 0) == b"end"`, m.URI("disk"), m.path("disk"))
}

func TestDevicesComeAndGoUnderTheMount(t *testing.T) {
	source, image := t.TempDir(), testenv.RandomFile(t, 10_000, 1)
	m := serveMount(t, "first="+t.TempDir())
	m.Run("add", "dir="+source+",writeback")
	m.Run("add", "disk="+image+",ro")
	m.expectNames("dir disk first")
	if !bytes.Equal(testenv.ReadFile(t, m.path("disk")), testenv.RandomBytes(10_000, 1)) {
		t.Error("the disk's file has the wrong bytes")
	}
	if _, err := os.OpenFile(m.path("disk"), os.O_WRONLY, 0); err == nil {
		t.Error("a read-only disk was opened for writing")
	}
	m.must(os.WriteFile(m.path("dir/f"), []byte("kept"), 0o644))
	if err := os.Rename(m.path("dir/f"), m.path("first/f")); !errors.Is(err, unix.EXDEV) {
		t.Errorf("a rename between sources: %v, want EXDEV", err)
	}
	m.Run("remove", "dir")
	m.Run("remove", "disk")
	m.expectNames("first")
	if _, err := os.Stat(m.path("dir/f")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a removed device's file: %v", err)
	}
	m.Run("add", "dir="+source)
	if got := m.shell("cat dir/f"); got != "kept" {
		t.Errorf("the file holds %q", got)
	}
}

func TestAStopWritesOutOpenFilesAndUnmounts(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source+",writeback")
	file := m.open("dir/f", os.O_RDWR|os.O_CREATE)
	_, err := file.WriteString("written, ......")
	m.must(err)
	memory, err := unix.Mmap(int(file.Fd()), 0, 15, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	m.must(err)
	copy(memory[9:], "mapped")
	m.must(m.Stop(), unix.Munmap(memory))
	m.expectNames("")
	if got := string(testenv.ReadFile(t, source+"/f")); got != "written, mapped" {
		t.Errorf("the source holds %q", got)
	}
}

func TestARestartRecoversItsStaleMount(t *testing.T) {
	m := serveMount(t, "dir="+t.TempDir())
	m.shell("echo kept >dir/f")
	m.open("dir/f", os.O_RDONLY) // which keeps the dead mount busy
	m.Kill()
	if _, err := os.ReadDir(m.point); !errors.Is(err, unix.ENOTCONN) {
		t.Fatalf("the mount of a killed daemon: %v", err)
	}
	m.Restart()
	if got := m.shell("cat dir/f"); got != "kept\n" {
		t.Errorf("the file holds %q", got)
	}
}

func TestSourcesThatWouldLeadIntoTheMountAreRefused(t *testing.T) {
	m := serveMount(t, "dir="+t.TempDir())
	m.shell("mkdir dir/sub; truncate -s 1M dir/image")
	link := filepath.Join(t.TempDir(), "link")
	m.must(os.Symlink(m.path("dir"), link))
	for _, source := range []string{m.point, m.path("dir/sub"), m.path("dir/image"), link, link + "/image"} {
		m.refusal("under the mount", "add", "inner="+source, "--admin", m.Admin)
	}
	m.refusal("holds the mount", "add", "outer="+filepath.Dir(m.point), "--admin", m.Admin)
	m.expectNames("dir")

	serve, point := []string{"serve", "--admin", "unix:" + testenv.SocketPath(t)}, testenv.MountPoint(t)
	m.refusal("under the mount", append(serve, "--mount", point, "dir="+point)...)
	m.refusal("another daemon", append(serve, "--mount", m.point, "dir="+t.TempDir())...)
	m.refusal("--mount", append(serve, "--nbd", "unix:"+testenv.SocketPath(t), "dir="+t.TempDir())...)
}

func TestAStalledSourceStallsNoOther(t *testing.T) {
	// The stalled directory is a mount whose daemon is stopped, so every call on it hangs.
	below, remote := serveMount(t, "dir="+t.TempDir()), testenv.NBDKit(t, "memory", "16M")
	below.shell("for i in $(seq 40); do echo $i >dir/$i; done")
	m := serveMount(t, "stalled="+below.path("dir"), "remote="+remote.URI, "dir="+t.TempDir(), "disk="+testenv.SparseFile(t, size.MiB))
	for _, p := range []*testenv.Process{below.Process, remote.Process} {
		p.Signal(syscall.SIGSTOP)
		defer p.Signal(syscall.SIGCONT)
	}
	waiting := testenv.Start(t, "sh", "-ec", `cd "$0"
		for i in $(seq 40); do cat stalled/$i >/dev/null & all="$all $!"; done
		echo started; for each in $all; do wait $each; done`, m.point)
	reader := testenv.Start(t, "cat", m.path("remote"))
	waiting.Await("the readers to start", func() bool { return waiting.Output() != "" })

	m.shell("mkdir dir/d; echo text >dir/f; mv dir/f dir/d; cat dir/d/f disk >/dev/null; rm -r dir/d")
	m.expectNames("dir disk remote stalled")
	m.Status()
	reader.Kill() // a program that waits for data can be ended
	if waiting.Exited() {
		t.Fatal("the source did not stall:", waiting.Output())
	}
	below.Signal(syscall.SIGCONT)
	m.must(waiting.Wait())
}

func TestADirectorysCostComesFromTheDiskBelow(t *testing.T) {
	testenv.NeedRoot(t)
	disk, source := slowDisk(t, 2*time.Millisecond), t.TempDir()
	testenv.Run(t, "mkfs.ext4", "-q", disk)
	testenv.Run(t, "mount", disk, source)
	t.Cleanup(func() { testenv.Run(t, "umount", source) })
	testenv.Run(t, "cp", testenv.RandomFile(t, size.MiB, 1), source+"/f")
	m := serveMount(t, "--latency", "ebpf", "dir="+source)

	// The cache has no miss of its own to time.
	m.Await("the probe to see a neighbour's reads", func() bool {
		testenv.Run(t, "dd", "if="+source+"/f", "of=/dev/null", "iflag=direct", "bs=32k")
		return m.Device("dir").MeanLatencyUS >= 2000
	})
	if got := m.Device("dir"); got.LatencySource != "ebpf" || got.Misses != 0 {
		t.Errorf("after reads of the source alone: %+v", got)
	}
}

// ordinaryUser returns a maker of commands that run as nobody, in home. Without
// udev, /dev/fuse is often root's alone, so they share a mount namespace with a
// node of their own, which has the mode that distributions give it.
func ordinaryUser(t *testing.T, home string) func(args ...string) *exec.Cmd {
	testenv.NeedRoot(t)
	testenv.NeedTools(t, "nsenter", "setpriv")
	namespace := testenv.Start(t, "unshare", "--mount", "--propagation=private", "sh", "-ec", `mount -t tmpfs tmpfs "$0"
		mknod -m 666 "$0/fuse" c 10 229; mount --bind "$0/fuse" /dev/fuse; echo ready; exec sleep infinity`, t.TempDir())
	namespace.Await("the namespace", func() bool { return strings.Contains(namespace.Output(), "ready") })
	return func(args ...string) *exec.Cmd {
		return exec.Command("nsenter", append([]string{"--mount", fmt.Sprint("--target=", namespace.PID()),
			"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--pdeathsig=TERM", "env", "--chdir", home}, args...)...)
	}
}

func TestMountWithoutRoot(t *testing.T) {
	testenv.NeedTools(t, "fusermount3")
	point, home := testenv.MountPoint(t), filepath.Dir(testenv.SocketPath(t))
	command := ordinaryUser(t, home)
	testenv.Run(t, "sh", "-ec", `cp "$2" "$0/ballast"; mkdir "$0/source"; chown -R 65534:65534 "$0" "$1"`, home, point, testenv.Ballast(t))
	expect := func(script, want string) {
		t.Helper()
		if output, err := command("sh", "-ec", script, point).CombinedOutput(); err != nil || string(output) != want {
			t.Errorf("%s: got %q and %v, want %q", script, output, err, want)
		}
	}
	start := func() *testenv.Process {
		p := testenv.StartCommand(t, command("./ballast", "serve", "--cache", "4MiB", "--admin", "unix:"+home+"/admin", "--mount", point, "dir=source"))
		p.Await("the mount", func() bool { return command("ls", point+"/dir/").Run() == nil })
		return p
	}
	start().Kill()
	daemon := start()
	expect(`echo text >"$0/dir/f"; cat "$0/dir/f" source/f; stat -c %u source/f`, "text\ntext\n65534\n")
	if err := daemon.Stop(); err != nil {
		t.Error(err)
	}
	expect(`ls "$0"`, "")

	daemon = start()
	expect(`cat "$0/dir/f"; fusermount3 -u "$0"`, "text\n")
	if err := daemon.Wait(); err != nil {
		t.Error("after an unmount:", err)
	}
}
