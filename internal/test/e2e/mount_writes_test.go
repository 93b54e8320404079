package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func (m *mounted) writeAt(file *os.File, text string, off int64) {
	m.t.Helper()
	_, err := file.WriteAt([]byte(text), off)
	m.must(err)
}

func (m *mounted) openPath(path string, flags int) *os.File {
	m.t.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	m.must(err)
	m.t.Cleanup(func() { file.Close() })
	return file
}

func (m *mounted) expectBytes(path string, want []byte) {
	m.t.Helper()
	if got := testenv.ReadFile(m.t, path); !bytes.Equal(got, want) {
		m.t.Fatalf("%s has %d bytes, %.40q, want %d, %.40q", path, len(got), got, len(want), want)
	}
}

func (m *mounted) lockBytes(file *os.File, kind int16, start, length int64) {
	m.t.Helper()
	m.must(unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: start, Len: length}))
}

func TestAnAppendInPiecesArrivesWholeAndInOrder(t *testing.T) {
	inBothWriteModes(t, func(t *testing.T, m *mounted, source string) {
		var want []byte
		for round, flags := range []int{unix.O_DIRECT, 0, unix.O_DIRECT, 0} {
			file, outside := m.open("dir/log", os.O_WRONLY|os.O_CREATE|os.O_APPEND|flags), m.openPath(source+"/log", os.O_WRONLY|os.O_APPEND)
			long, lines := testenv.RandomBytes(4*size.MiB, byte(round)), testenv.RandomBytes(1000*40, byte(round))
			for _, buffers := range [][][]byte{{long}, slices.Collect(slices.Chunk(lines, 40))} {
				if round >= 2 { // The kernel above the mount does not know of this line.
					_, err := outside.WriteString("outside\n")
					m.must(err)
					want = append(want, "outside\n"...)
				}
				testenv.SubmitAsync(t, file, testenv.AsyncRequest{Write: true, Buffers: buffers})()
				want = append(want, slices.Concat(buffers...)...)
			}
			m.must(file.Close())
			m.expectBytes(source+"/log", want)
			m.expectBytes(m.path("dir/log"), want)
		}
	})
}

func TestAFailedAppendCutsOffNobodysBytes(t *testing.T) {
	source := memoryVolume(t, "tmpfs", "size=64k")
	m := serveMount(t, "dir="+source)
	file, want := m.open("dir/log", os.O_WRONLY|os.O_CREATE|os.O_APPEND|unix.O_DIRECT), testenv.RandomBytes(64*size.KiB, 1)
	m.must(os.WriteFile(source+"/log", want, 0o644))
	testenv.SubmitAsync(t, file, testenv.AsyncRequest{Write: true, Buffers: [][]byte{want}, Fails: true})()
	m.expectBytes(source+"/log", want)
}

func TestNoAppendWritesAtItsOffset(t *testing.T) {
	const noAppend = 0x20
	source := t.TempDir()
	m := serveMount(t, "dir="+source)
	m.must(os.WriteFile(source+"/f", []byte("0123456789"), 0o644))
	file := m.open("dir/f", os.O_WRONLY|os.O_APPEND)
	for _, off := range []int64{2, 14} {
		if _, err := unix.Pwritev2(int(file.Fd()), [][]byte{[]byte("ab")}, off, noAppend); errors.Is(err, unix.EOPNOTSUPP) {
			t.Skip("needs RWF_NOAPPEND, of Linux 6.9")
		} else {
			m.must(err)
		}
	}
	_, err := file.WriteString("end")
	m.must(err)
	m.expectBytes(source+"/f", []byte("01ab456789\x00\x00\x00\x00abend"))

	file = m.open("dir/g", os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	m.must(file.Truncate(4))
	_, err = unix.Pwritev2(int(file.Fd()), [][]byte{[]byte("ab")}, 0, noAppend)
	m.must(err)
	m.expectBytes(source+"/g", []byte("ab\x00\x00"))
}

func TestAWriteLeavesTheBytesBesideItAlone(t *testing.T) {
	inBothWriteModes(t, func(t *testing.T, m *mounted, source string) {
		m.must(os.WriteFile(source+"/f", make([]byte, 8192), 0o644))
		inside, outside := m.open("dir/f", os.O_RDWR), m.openPath(source+"/f", os.O_RDWR)
		m.lockBytes(inside, unix.F_WRLCK, 0, 4)
		m.lockBytes(outside, unix.F_WRLCK, 8, 4)
		done := make(chan error, 1)
		go func() {
			var err error
			for round := 0; round < 300 && err == nil; round++ {
				_, err = inside.WriteAt(fmt.Appendf(nil, "%04d", round), 0)
			}
			done <- errors.Join(err, inside.Close())
		}()
		got := make([]byte, 4)
		for round, finished := 0, false; !finished; round++ {
			want := fmt.Sprintf("%04d", round%10000)
			m.writeAt(outside, want, 8)
			time.Sleep(100 * time.Microsecond) // This leaves time for a write that would erase them.
			finished = len(done) > 0
			if _, err := outside.ReadAt(got, 8); err != nil || string(got) != want {
				t.Fatalf("the outside writer's bytes are %q (%v), want %q", got, err, want)
			}
		}
		m.must(<-done)
	})
}

func TestAWriteToAFullSourceFailsAndIsNotReplayed(t *testing.T) {
	source := memoryVolume(t, "tmpfs", "size=64k")
	m := serveMount(t, "dir="+source+",writeback")
	m.must(os.WriteFile(source+"/filler", make([]byte, 64*size.KiB), 0o644))
	file := m.open("dir/f", os.O_WRONLY|os.O_CREATE)
	if _, err := file.WriteString("refused"); !errors.Is(errors.Join(err, file.Close()), unix.ENOSPC) {
		t.Errorf("a write to a full source gave %v, want ENOSPC", err)
	}
	m.must(os.Remove(source+"/filler"), os.WriteFile(source+"/f", []byte("another's"), 0o644))
	m.Run("flush")
	m.expectBytes(source+"/f", []byte("another's"))
	m.expectBytes(m.path("dir/f"), []byte("another's"))
}

// The source is another daemon's mount, which caches attributes as NFS does.
func TestOurWriteDoesNotHideAnotherHostsChange(t *testing.T) {
	server := t.TempDir()
	m := serveMount(t, "dir="+serveMount(t, "dir="+server).path("dir"))
	for _, writes := range []int{1, 100} {
		want := make([]byte, 64*size.KiB)
		m.must(os.WriteFile(server+"/f", want, 0o644))
		file := m.open("dir/f", os.O_RDWR)
		m.expectBytes(m.path("dir/f"), want)
		for i := range writes {
			if i == writes-1 {
				m.writeAt(m.openPath(server+"/f", os.O_WRONLY), "theirs", 32*size.KiB)
			}
			m.writeAt(file, "ours", 0)
		}
		m.must(file.Close())
		copy(want, "ours")
		copy(want[32*size.KiB:], "theirs")
		m.expectBytes(m.path("dir/f"), want)
	}
}

func TestFlushSyncsAFileSystemMountedInside(t *testing.T) {
	inner, source := testenv.FastFileSystem(t, "ext4", 32*size.MiB), t.TempDir()
	nested := source + "/a/nested"
	if err := errors.Join(os.MkdirAll(nested, 0o755), unix.Mount(inner.Dir, nested, "", unix.MS_BIND, "")); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Unmount(nested, unix.MNT_DETACH) }) // Otherwise TempDir complains.
	m := serveMount(t, "dir="+source)
	m.shell("mkdir dir/a/nested/d; echo durable >dir/a/nested/d/f")
	m.Run("flush")
	if got := afterPowerCut(t, inner, "d/f"); !strings.Contains(got, "durable") {
		t.Errorf("after a flush and a power cut, the file holds %q", got)
	}
}

func TestFlushSyncsASourceThatWasMovedAway(t *testing.T) {
	fs := testenv.FastFileSystem(t, "ext4", 32*size.MiB)
	if err := os.Mkdir(fs.Dir+"/source", 0o755); err != nil {
		t.Fatal(err)
	}
	m := serveMount(t, "dir="+fs.Dir+"/source")
	m.shell(`echo durable >dir/f; mv "$1/source" "$1/moved"`, fs.Dir)
	m.Run("flush")
	if got := afterPowerCut(t, fs, "moved/f"); !strings.Contains(got, "durable") {
		t.Errorf("after a flush and a power cut, the file holds %q", got)
	}
}

// afterPowerCut reads a file from a copy of the device.
func afterPowerCut(t *testing.T, fs *testenv.FileSystem, path string) string {
	image := filepath.Join(t.TempDir(), "image")
	testenv.Run(t, "dd", "if="+fs.Device, "of="+image, "bs=1M", "iflag=direct")
	_ = exec.Command("e2fsck", "-fy", image).Run() // It replays the journal, and then reports a change.
	return testenv.Run(t, "debugfs", "-R", "cat "+path, image)
}

func TestCopiesFromAStalledSourceHoldUpNoOther(t *testing.T) {
	source := t.TempDir()
	m := serveMount(t, "sick="+source, "dir="+t.TempDir())
	m.must(os.WriteFile(source+"/f", testenv.RandomBytes(size.MiB, 1), 0o644))
	m.Run("fault", "sick", "--stall", "--only", "read")
	const copies = 20
	done := make(chan error, copies)
	for i := range copies {
		from, to := m.open("sick/f", os.O_RDONLY), m.open(fmt.Sprint("dir/", i), os.O_WRONLY|os.O_CREATE)
		go func() {
			_, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, size.MiB, 0)
			done <- err
		}()
	}
	m.Await("the copies to start", func() bool { return testenv.ThreadsIn(unix.SYS_COPY_FILE_RANGE) == copies })
	m.shell("timeout -s KILL 60 sh -c 'echo healthy >dir/f'")
	m.Run("fault", "--clear")
	for range copies {
		m.must(<-done)
	}
	m.expectBytes(m.path("dir/0"), testenv.RandomBytes(size.MiB, 1))
}

func TestASecondFlushWaitsForTheFirst(t *testing.T) {
	fs := testenv.SlowFileSystem(t, "ext4", 32*size.MiB)
	m := serveMount(t, "dir="+fs.Dir)
	m.shell("mkdir dir/d")
	fs.SetDelay(200 * time.Millisecond)
	first := testenv.Start(t, testenv.Ballast(t), "flush", "--admin", m.Admin)
	m.Await("the first flush to reach the disk", func() bool {
		inFlight := strings.Fields(string(testenv.ReadFile(t, "/sys/block/"+filepath.Base(fs.Device)+"/inflight")))
		return inFlight[1] != "0" || first.Exited()
	})
	m.Run("flush")
	_, afterSecond := fs.Requests()
	m.must(first.Wait())
	if _, afterFirst := fs.Requests(); afterFirst != afterSecond {
		t.Errorf("the disk took %d more writes after the second flush had returned", afterFirst-afterSecond)
	}
}

func TestEachClientHearsOfAFailedWriteBack(t *testing.T) {
	// The disk's image is sparse, and has no room to grow.
	room, source := memoryVolume(t, "tmpfs", "size=8m"), t.TempDir()
	testenv.Run(t, "mkfs.ext4", "-q", "-O", "^has_journal", room+"/image", "64M")
	testenv.Run(t, "mount", "-o", "errors=continue", testenv.Loop(t, room+"/image", "--direct-io=off"), source)
	t.Cleanup(func() { _ = unix.Unmount(source, unix.MNT_DETACH) }) // Otherwise TempDir complains.
	m := serveMount(t, "dir="+source)
	first, second := m.open("dir/f", os.O_WRONLY|os.O_CREATE), m.open("dir/f", os.O_WRONLY)
	_, err := first.Write(make([]byte, 16*size.MiB))
	m.must(err)
	m.refusal("dir", "flush", "--admin", m.Admin)
	if firstErr, secondErr := first.Sync(), second.Sync(); firstErr == nil || secondErr == nil {
		t.Errorf("after an admin's flush had failed, the clients' fsyncs gave %v and %v", firstErr, secondErr)
	}
}

func TestRequestsInFlightTakeLittleMemoryAndStallNoOtherSource(t *testing.T) {
	const requests, limit = 500, 160 * size.MiB
	for name, write := range map[string]bool{"reads": false, "writes": true} {
		t.Run(name, func(t *testing.T) {
			testenv.NeedRoot(t) // Only root's mount takes asynchronous requests.
			source := t.TempDir()
			m := serveMount(t, "sick="+source, "dir="+t.TempDir())
			m.must(os.WriteFile(source+"/f", nil, 0o644), os.Truncate(source+"/f", requests*size.MiB))
			file, block := m.open("sick/f", os.O_RDWR|unix.O_DIRECT), testenv.RandomBytes(size.MiB, 1)
			var all []testenv.AsyncRequest
			for i := range int64(requests) {
				all = append(all, testenv.AsyncRequest{Write: write, Offset: i * size.MiB, Buffers: [][]byte{block}})
			}
			m.Run("fault", "sick", "--stall")
			wait := testenv.SubmitAsync(t, file, all...)
			m.shell("head -c 3000000 /dev/urandom >dir/f; cmp dir/f dir/f") // These queue behind the others.
			m.Run("fault", "--clear")
			wait()
			if _, peak := m.RSS(); peak > limit {
				t.Errorf("the daemon took %s, want at most %s", size.Format(peak), size.Format(limit))
			} else {
				t.Logf("the daemon took %s", size.Format(peak))
			}
			got := make([]byte, size.MiB)
			for i := int64(0); write && i < requests; i += 7 {
				if _, err := file.ReadAt(got, i*size.MiB); err != nil || !bytes.Equal(got, block) {
					t.Fatalf("write %d has the wrong bytes (%v)", i, err)
				}
			}
		})
	}
}
