package e2e

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// pagesAsked counts the pages of a device that reads have asked the daemon for.
func (m *mounted) pagesAsked(name string) int64 {
	status := m.Device(name)
	return status.Hits + status.Misses
}

// reachesDaemon reports whether reading a whole file asks the daemon for any of it.
func (m *mounted) reachesDaemon(name string, want []byte) bool {
	m.t.Helper()
	device, _, _ := strings.Cut(name, "/")
	before := m.pagesAsked(device)
	m.expectBytes(m.path(name), want)
	return m.pagesAsked(device) != before
}

func TestHotPagesAreHitInTheKernel(t *testing.T) {
	source, want := t.TempDir(), testenv.RandomBytes(size.MiB, 1)
	m := serveMount(t, "dir="+source, "disk="+testenv.RandomFile(t, size.MiB, 1))
	m.must(os.WriteFile(source+"/f", want, 0o644))
	for _, name := range []string{"disk", "dir/f"} {
		if !m.reachesDaemon(name, want) || m.reachesDaemon(name, want) {
			t.Errorf("of two reads of %s, the first alone should reach the daemon", name)
		}
		m.Run("drop")
		if !m.reachesDaemon(name, want) {
			t.Errorf("the kernel kept %s through a drop", name)
		}
	}

	file := m.open("dir/f", os.O_RDWR)
	m.lockBytes(file, unix.F_WRLCK, 0, 0)
	m.writeAt(file, "inside", 10)
	copy(want[10:], "inside")
	m.must(file.Sync(), file.Close())
	m.shell("chmod 600 dir/f; mv dir/f dir/g")
	if m.reachesDaemon("dir/g", want) {
		t.Error("a lock, a write, a chmod or a rename through the mount has cost the kernel its pages")
	}
	m.writeAt(m.openPath(source+"/g", os.O_WRONLY), "outside", 5000)
	copy(want[5000:], "outside")
	m.expectBytes(m.path("dir/g"), want)
}

func TestEveryReadCanBeMadeToReachTheDaemon(t *testing.T) {
	for name, args := range map[string][]string{"option": {",nokernelcache"}, "policy": {"", "--policy", "none"}} {
		t.Run(name, func(t *testing.T) {
			source, want := t.TempDir(), testenv.RandomBytes(size.MiB, 1)
			m := serveMount(t, append(args[1:], "dir="+source+args[0])...)
			m.must(os.WriteFile(m.path("dir/f"), want, 0o644))
			m.Await("two reads in a row to reach the daemon", func() bool { // Before Linux 6.6, a close takes a moment to.
				first := m.reachesDaemon("dir/f", want)
				return first && m.reachesDaemon("dir/f", want)
			})
		})
	}
}

func TestAWriteThatBypassesTheKernelsCacheIsSeenThroughIt(t *testing.T) {
	m := serveMount(t, "dir="+t.TempDir())
	writer, reader := m.open("dir/f", os.O_WRONLY|os.O_CREATE), m.open("dir/f", os.O_RDONLY)
	m.writeAt(writer, "0000", 0)
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() { // This brings the page back while a write is on its way.
		defer close(stopped)
		for {
			select {
			case <-stop:
				return
			default:
				_, _ = reader.ReadAt(make([]byte, 4), 0)
			}
		}
	}()
	defer func() { close(stop); <-stopped }()
	for round, got := 0, make([]byte, 4); round < 300; round++ {
		want := fmt.Sprintf("%04d", round)
		m.writeAt(writer, want, 0)
		if _, err := reader.ReadAt(got, 0); err != nil || string(got) != want {
			t.Fatalf("read %q (%v) after writing %q", got, err, want)
		}
	}
}

func TestWillNeedLoadsAFile(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	m.must(os.WriteFile(source+"/f", testenv.RandomBytes(size.MiB, 1), 0o644))
	// The kernel cuts each call to one read-ahead window, which is this long on Linux 6.18.
	const window = 128 * size.KiB
	file := m.open("dir/f", os.O_RDONLY)
	for off := int64(0); off < size.MiB; off += window {
		m.must(unix.Fadvise(int(file.Fd()), off, window, unix.FADV_WILLNEED))
	}
	m.Await("the file to be cached", func() bool { return m.Device("dir").ResidentBytes == size.MiB })
}

// sqliteShell is a connection that stays open between statements.
type sqliteShell struct {
	*testenv.Process
	input io.WriteCloser
}

func openSQLite(t *testing.T, path string) *sqliteShell {
	cmd := exec.Command("sqlite3", path)
	input, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	return &sqliteShell{testenv.StartCommand(t, cmd), input}
}

func (s *sqliteShell) run(statement string) string {
	before := len(s.Output())
	fmt.Fprintf(s.input, "%s;\n.print done\n", statement)
	s.Await("SQLite to answer", func() bool { return strings.HasSuffix(s.Output()[before:], "done\n") })
	return strings.TrimSuffix(s.Output()[before:], "done\n")
}

func TestSQLiteOpenOnBothSidesLosesNoRow(t *testing.T) {
	testenv.NeedTools(t, "sqlite3")
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	for name, dirs := range map[string][2]string{"inside first": {m.path("dir"), source}, "outside first": {source, m.path("dir")}} {
		testenv.Run(t, "sqlite3", dirs[0]+"/"+name, "PRAGMA journal_mode=wal; CREATE TABLE t(x)")
		first, second := openSQLite(t, dirs[0]+"/"+name), openSQLite(t, dirs[1]+"/"+name)
		rows := 0
		insert := func(shell *sqliteShell) bool {
			ok := shell.run("INSERT INTO t VALUES (1)") == ""
			if ok {
				rows++
			}
			return ok
		}
		if !insert(first) || insert(second) || !insert(first) {
			t.Errorf("%s: the side that came second alone should be refused: %s%s", name, first.Output(), second.Output())
		}
		m.must(first.input.Close(), first.Wait())
		if !insert(second) {
			t.Errorf("%s: the second side is still refused once the first has left: %s", name, second.Output())
		}
		if got := second.run("SELECT count(*) FROM t; PRAGMA integrity_check"); got != fmt.Sprint(rows, "\nok\n") {
			t.Errorf("%s: SQLite says %q after %d inserts", name, got, rows)
		}
	}
}

func TestSmallFilesFillTheCache(t *testing.T) {
	const files = 6000 // more than there are records for
	source := t.TempDir()
	m := serveMount(t, "--cache", "24MiB", "dir="+source+",nokernelcache")
	m.shell(`cd "$1"; seq "$2" | xargs truncate -s 100`, source, fmt.Sprint(files))
	m.shell(`cd dir; seq "$1" | xargs cat >/dev/null; seq 500 | xargs cat >/dev/null`, fmt.Sprint(files))
	if got := m.Device("dir"); got.ResidentBytes != files*4096 || got.OriginReadBytes != files*100 {
		t.Errorf("after %d files were read, and the first again: %+v", files, got)
	}
}

func TestReadersOfOnePassDisplaceNothingInUse(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "--cache", "16MiB", "dir="+source)
	m.shell(`cd "$1"; truncate -s 8M hot; truncate -s 64M direct noreuse plain`, source)
	// O_DIRECT keeps the hot file's reads where the daemon counts them.
	readHot := func() (fetched int64) {
		before := m.Device("dir").OriginReadBytes
		testenv.Fio(t, "--filename="+m.path("dir/hot"), "--rw=randread", "--bs=64k", "--direct=1", "--loops=3")
		return m.Device("dir").OriginReadBytes - before
	}
	readHot()
	for name, flags := range map[string]int{"direct": unix.O_DIRECT, "noreuse": 0, "plain": 0} {
		file := m.open("dir/"+name, os.O_RDONLY|flags)
		if name == "noreuse" {
			m.must(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_NOREUSE))
		}
		// Reads that are not whole pages touch each boundary page twice.
		for buffer := make([]byte, 10240); ; {
			if _, err := file.Read(buffer); err != nil {
				break
			}
		}
		if fetched := readHot(); fetched > size.MiB/2 {
			t.Errorf("a %s pass displaced %s", name, size.Format(fetched))
		}
	}
}

func TestAFastDeviceThatGetsNoCachePassesThrough(t *testing.T) {
	source := memoryVolume(t, "tmpfs", "")
	m := serveMount(t, "--allow-other", "dir="+source+",max=64KiB")
	if !kernelPassesThrough() {
		t.Skip("needs FUSE passthrough, of Linux 6.9")
	}
	want := testenv.RandomBytes(8*size.MiB, 1)
	m.must(os.WriteFile(source+"/f", want, 0o666), os.Chmod(source+"/f", 0o666))
	m.Await("reads to pass the daemon by", func() bool {
		m.Run("drop")
		return !m.reachesDaemon("dir/f", want)
	})

	// Another user's writes come to the daemon, and root's do not.
	file := m.open("dir/f", os.O_RDWR)
	m.writeAt(file, "root", 0)
	const asNobody = "setpriv --reuid 65534 --regid 65534 --clear-groups "
	if got := m.shell(asNobody + `sh -c 'head -c 4 <>dir/f; printf nobody >>dir/f'`); got != "root" {
		t.Errorf("another user reads %q", got)
	}
	want = append(append([]byte("root"), want[4:]...), "nobody"...)
	m.expectBytes(source+"/f", want)
	m.expectBytes(m.path("dir/f"), want)
	m.must(file.Close())

	m.Run("fault", "dir", "--delay", "1us")
	m.Await("a fault to bring reads back", func() bool { return m.reachesDaemon("dir/f", want) })
}

func kernelPassesThrough() bool {
	symbols, _ := os.ReadFile("/proc/kallsyms")
	return strings.Contains(string(symbols), " fuse_passthrough_open")
}

func TestFollowingALogThatGrowsOutsideShowsOnlyItsBytes(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source+",model=1ms")
	m.must(os.WriteFile(source+"/log", nil, 0o644))
	follower, want := m.open("dir/log", os.O_RDONLY), strings.Repeat("line\n", 300)
	testenv.Start(t, "sh", "-c", `for i in $(seq 300); do echo line >>"$0"; sleep 0.003; done`, source+"/log")
	var got []byte
	m.Await("the whole log", func() bool {
		_, statErr := follower.Stat()
		more, err := io.ReadAll(follower)
		m.must(statErr, err)
		got = append(got, more...)
		return len(got) >= len(want)
	})
	if string(got) != want {
		t.Errorf("the follower read %d bytes, of which %d are NUL", len(got), strings.Count(string(got), "\x00"))
	}
}

// keepStoring maps a file, and stores into its first byte again and again.
func keepStoring(t *testing.T, path string) *testenv.Process {
	testenv.NeedTools(t, "python3")
	mapper := testenv.Start(t, "python3", "-uc", `import mmap, os, sys, time
memory = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
print("mapped")
while True:
    memory[0] = 1
    time.sleep(0.0001)`, path)
	mapper.Await("the mapping", func() bool { return mapper.Output() != "" })
	return mapper
}

func TestAMappingErasesNoNBDWriteToItsPage(t *testing.T) {
	testenv.NeedTools(t, "qemu-io")
	m := serveMount(t, "disk="+testenv.SparseFile(t, 4096))
	defer keepStoring(t, m.path("disk")).Kill()
	args := []string{"-f", "raw", "-t", "writeback", m.URI("disk")}
	for i := range 250 {
		args = append(args, "-c", fmt.Sprintf("write -q -P %d 512 512", i+1), "-c", fmt.Sprintf("read -q -P %d 512 512", i+1))
	}
	testenv.Run(t, "qemu-io", args...)
}

func TestAMappingErasesNoWriteToItsPage(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source+",model=1ms")
	m.must(os.WriteFile(source+"/f", make([]byte, 4096), 0o644))
	mapper := keepStoring(t, m.path("dir/f"))
	writer := m.open("dir/f", os.O_WRONLY)
	for off := range int64(3000) {
		m.writeAt(writer, "x", 1+off)
	}
	mapper.Kill()
	if got := strings.Count(string(testenv.ReadFile(t, source+"/f")), "x"); got != 3000 {
		t.Errorf("%d of 3000 writes are on the source", got)
	}
}

func TestAnAppendBesideAWriterThatPassesThroughOverwritesNothing(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	m.shell(`exec 5>dir/log; echo one >&5; exec 6>>dir/log; echo two >&6; echo outside >>"$1/log"; echo three >&6`, source)
	m.expectBytes(source+"/log", []byte("one\ntwo\noutside\nthree\n"))
}

func TestAMappingErasesNothingAppendedOutside(t *testing.T) {
	testenv.NeedTools(t, "python3")
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	m.must(os.WriteFile(source+"/f", []byte("head\n"), 0o644))
	testenv.Run(t, "python3", "-c", `import mmap, os, sys
inside, outside = sys.argv[1:]
memory = mmap.mmap(os.open(inside, os.O_RDWR), 0)
memory[0:1] = b"H"
os.write(os.open(outside, os.O_WRONLY | os.O_APPEND), b"outside")
open(inside).read()
memory.flush()
again = mmap.mmap(os.open(inside, os.O_RDWR), 0)
again[5:6] = b"O"
again.flush()`, m.path("dir/f"), source+"/f")
	m.expectBytes(source+"/f", []byte("Head\nOutside"))
}

func TestADirectReaderOfAStalledSourceCanBeKilled(t *testing.T) {
	source, want := t.TempDir(), testenv.RandomBytes(size.MiB, 1)
	m := serveMount(t, "dir="+source)
	m.must(os.WriteFile(source+"/f", want, 0o644))
	m.Run("fault", "dir", "--stall", "--only", "read")
	stalledReader := func() *testenv.Process {
		p := testenv.Start(t, "dd", "if="+m.path("dir/f"), "of=/dev/null", "bs=4k", "count=1", "iflag=direct")
		p.Await("dd to wait in read", func() bool {
			call, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", p.PID()))
			return strings.HasPrefix(string(call), fmt.Sprint(unix.SYS_READ, " 0x0 "))
		})
		return p
	}
	killed, patient := stalledReader(), stalledReader()
	killed.Signal(unix.SIGKILL)
	m.Await("the reader to die", killed.Exited)
	if patient.Exited() {
		t.Fatal("the other reader has ended too:", patient.Output())
	}
	// The kernel refuses the killed reader's reply, which must harm neither the mount nor a restart.
	m.Run("fault", "--clear")
	m.must(patient.Wait())
	m.HandOver("--force")
	m.expectBytes(m.path("dir/f"), want)
}

func TestAMappingThatOutlastsItsPassthroughSharesPagesWithLaterOnes(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	mapAndClose := func() []byte {
		file := m.open("dir/f", os.O_RDWR)
		memory, err := unix.Mmap(int(file.Fd()), 0, 2, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		m.shell("true") // Its exec closes a copy of the descriptor, which must not hang.
		m.must(err, file.Close())
		t.Cleanup(func() { m.must(unix.Munmap(memory)) })
		return memory
	}
	writer := m.open("dir/f", os.O_WRONLY|os.O_CREATE) // While this is open, the file passes through.
	m.writeAt(writer, "..", 0)
	first := mapAndClose()
	m.must(writer.Close())
	m.HandOver("--force")
	second := mapAndClose()
	second[1] = 'b'
	first[0] = 'a'
	m.must(unix.Msync(first, unix.MS_SYNC), unix.Msync(second, unix.MS_SYNC))
	m.expectBytes(source+"/f", []byte("ab"))
}
