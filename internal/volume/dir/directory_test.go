package dir

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const page = 4096

type fixture struct {
	*Directory
	t    *testing.T
	path string
}

func newFixture(t *testing.T, options Options) *fixture {
	c, err := cache.New(cache.Config{Size: 4 * size.MiB})
	must(t, err)
	partition, err := c.AddPartition(cache.PartitionConfig{NoReadAhead: true})
	must(t, err)
	path := t.TempDir()
	d, err := Open(path, partition, options)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close(), c.Close()) })
	return &fixture{d, t, path}
}

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func (f *fixture) below(name string) string { return filepath.Join(f.path, name) }

// put fills a file with one byte, behind the device's back.
func (f *fixture) put(name string, fill byte, length int) {
	must(f.t, os.WriteFile(f.below(name), bytes.Repeat([]byte{fill}, length), 0o644))
}

func (f *fixture) open(name string, flags int) *Handle {
	f.t.Helper()
	fd, err := unix.Open(f.below(name), flags|unix.O_CLOEXEC, 0o644)
	must(f.t, err)
	h, err := f.Attach(fd, flags, name)
	must(f.t, err)
	return h
}

func (f *fixture) read(h *Handle, off int64, length int) []byte {
	f.t.Helper()
	data := make([]byte, length)
	n, err := h.ReadAt(data, off)
	if !errors.Is(err, io.EOF) {
		must(f.t, err)
	}
	return data[:n]
}

// expect opens a file, reads it all and closes it.
func (f *fixture) expect(name string, fill byte, length int) {
	f.t.Helper()
	h := f.open(name, unix.O_RDONLY)
	defer h.Close()
	if got := f.read(h, 0, length+1); !bytes.Equal(got, bytes.Repeat([]byte{fill}, length)) {
		f.t.Fatalf("%s has %d bytes, %.8q…, want %d of %q", name, len(got), got, length, fill)
	}
}

func (f *fixture) expectSourceReads(want uint64) {
	f.t.Helper()
	if got := f.partition.Stats().Reads; got != want {
		f.t.Fatalf("the source was read %d times, want %d", got, want)
	}
}

func (f *fixture) descriptors() (count int) {
	paths, _ := filepath.Glob("/proc/self/fd/*")
	for _, path := range paths {
		if target, _ := os.Readlink(path); strings.HasPrefix(target, f.path+"/") {
			count++
		}
	}
	return count
}

func (f *fixture) version(name string) Version {
	var stat unix.Statx_t
	must(f.t, f.Stat(unix.AT_FDCWD, f.below(name), &stat))
	return VersionOf(&stat)
}

func TestPagesOutliveACloseAndDescriptorsDoNot(t *testing.T) {
	f := newFixture(t, Options{})
	f.put("a", 'a', 3*page+1)
	must(t, os.Link(f.below("a"), f.below("b")))
	for _, name := range []string{"a", "a", "b"} {
		f.expect(name, 'a', 3*page+1)
	}
	f.expectSourceReads(1)
	if n := f.descriptors(); n != 0 {
		t.Errorf("%d descriptors are still open", n)
	}
}

func TestAnOpenSeesOutsideChanges(t *testing.T) {
	f := newFixture(t, Options{})
	f.put("a", 0, page)
	info, err := os.Stat(f.below("a"))
	must(t, err)
	// Back to back, with one size and one mtime: only ctime tells them apart.
	for fill := range byte(30) {
		f.put("a", fill, page)
		must(t, os.Chtimes(f.below("a"), info.ModTime(), info.ModTime()))
		f.expect("a", fill, page)
	}
}

func TestAnOpenFileSeesOutsideChangesInTime(t *testing.T) {
	f := newFixture(t, Options{})
	f.put("a", 'a', page)
	h := f.open("a", unix.O_RDONLY)
	defer h.Close()
	f.read(h, 0, page)
	f.put("a", 'b', page)
	testenv.Eventually(t, "the new bytes", func() bool { return f.read(h, 0, 1)[0] == 'b' })
}

func TestVersionsNeverMix(t *testing.T) {
	f := newFixture(t, Options{})
	f.put("a", 'a', 4*page)
	h := f.open("a", unix.O_RDONLY)
	defer h.Close()
	f.read(h, 0, page)
	f.put("a", 'b', 4*page)
	if got := f.read(h, 0, 4*page); bytes.Count(got, []byte("b")) != 4*page {
		t.Errorf("a read of a cached page and missing ones has %d old bytes", bytes.Count(got, []byte("a")))
	}
}

func TestOwnChangesKeepThePages(t *testing.T) {
	f := newFixture(t, Options{})
	h := f.open("a", unix.O_RDWR|unix.O_CREAT)
	_, err := h.WriteAt(bytes.Repeat([]byte("a"), 3*page), 0)
	must(t, err, h.Truncate(2*page))
	h.Close()
	root, err := f.Reach(".")
	must(t, err)
	defer unix.Close(root)
	must(t, f.ChangeName(root, "a", false, func() error { return unix.Renameat(root, "a", root, "b") }))
	f.expect("b", 'a', 2*page)
	f.expectSourceReads(0)

	// One of our changes must not hide another's that came before it.
	f.put("b", 'b', 2*page)
	must(t, f.ChangeName(root, "b", false, func() error { return unix.Fchmodat(root, "b", 0o600, 0) }))
	f.expect("b", 'b', 2*page)

	must(t, f.ChangeName(root, "b", true, func() error { return unix.Unlinkat(root, "b", 0) }))
	if resident := f.partition.Stats().Resident; resident != 0 {
		t.Errorf("a removed file keeps %d bytes", resident)
	}
}

func TestClosedFilesAreBoundedAndKeepTheirPages(t *testing.T) {
	f := newFixture(t, Options{MaxClosed: func() int { return 4 }})
	for i := range 20 {
		f.put(fmt.Sprint(i), byte(i), 10)
	}
	for i := range 20 {
		f.expect(fmt.Sprint(i), byte(i), 10)
	}
	if resident := f.partition.Stats().Resident; len(f.files) != 4 || resident != 20*page {
		t.Errorf("%d files and %d bytes are kept, want 4 files and the pages of all", len(f.files), resident)
	}
	f.put("0", 'b', 10)
	for i := 1; i < 20; i++ {
		f.expect(fmt.Sprint(i), byte(i), 10)
	}
	f.expect("0", 'b', 10)
	f.expectSourceReads(21)
}

func TestOnVersionNamesOneVersion(t *testing.T) {
	var last Contents
	named := 0
	f := newFixture(t, Options{OnVersion: func(contents Contents) func() {
		last = contents
		named++
		return func() { named-- }
	}})
	f.put("a", 'a', page)
	f.expect("a", 'a', page)
	first := last
	if want := f.version("a"); first.Path != "a" || first.Version != want {
		t.Fatalf("OnVersion was told of %q at %v, want a at %v", first.Path, first.Version, want)
	}
	if data := make([]byte, page); !first.Pages.ReadCached(data, 0) || data[0] != 'a' || !first.Current() {
		t.Fatal("a closed file's pages were not found")
	}

	h := f.open("a", unix.O_RDWR)
	_, err := h.WriteAt(bytes.Repeat([]byte("b"), page), 0)
	if must(t, err); first.Current() {
		t.Error("a version is still offered after a write")
	}
	h.Close()
	f.expect("a", 'b', page)
	if last.Version != f.version("a") || !last.Current() || first.Current() || named != 1 {
		t.Errorf("after the next open, the version is %v, and %d are named", last.Version, named)
	}
}

func TestAViewIsToldOfWritesThroughOthers(t *testing.T) {
	f := newFixture(t, Options{})
	f.put("a", 'a', page)
	mine, other := f.open("a", unix.O_RDWR), f.open("a", unix.O_RDWR)
	defer mine.Close()
	defer other.Close()
	mine.SetView(1)
	other.SetView(2)
	stamp, _ := mine.Since(Stamp{})
	for _, step := range []struct {
		writers   []*Handle
		unchanged bool
	}{{nil, true}, {[]*Handle{mine, mine}, true}, {[]*Handle{other}, false}, {[]*Handle{other, mine}, false}, {[]*Handle{mine}, true}} {
		for _, h := range step.writers {
			_, err := h.WriteAt([]byte("b"), 0)
			must(t, err)
		}
		var unchanged bool
		if stamp, unchanged = mine.Since(stamp); unchanged != step.unchanged {
			t.Errorf("after writes by %v, unchanged is %v", step.writers, unchanged)
		}
	}
}

// Before Linux 6.13, two writes within one tick of the clock get the same times.
func TestAWriteRightAfterOursIsSeen(t *testing.T) {
	f := newFixture(t, Options{})
	for fill := range byte(30) {
		h := f.open("a", unix.O_RDWR|unix.O_CREAT)
		_, err := h.WriteAt(make([]byte, page), 0)
		must(t, err, h.Settle())
		h.Close()
		f.put("a", fill, page)
		f.expect("a", fill, page)
	}
}

func TestReadOnlyRefusesChanges(t *testing.T) {
	f := newFixture(t, Options{ReadOnly: true})
	f.put("a", 'a', 1)
	fd, err := unix.Open(f.below("a"), unix.O_RDWR, 0)
	must(t, err)
	changeErr := f.Change(fd, func() error { return nil })
	if _, err := f.Attach(fd, unix.O_RDWR, "a"); !errors.Is(err, unix.EROFS) || !errors.Is(changeErr, unix.EROFS) {
		t.Errorf("got %v and %v, want EROFS", err, changeErr)
	}
}

func TestNoPathLeadsOutside(t *testing.T) {
	f := newFixture(t, Options{})
	outside := t.TempDir()
	must(t, os.WriteFile(outside+"/file", nil, 0o644), os.Symlink(outside, f.below("link")), os.MkdirAll(f.below("d/e"), 0o755))
	fallback := func(path string) (fd int, err error) {
		err = f.AtTop(func(top int) error {
			fd, err = walk(top, path)
			return err
		})
		return fd, err
	}
	for _, reach := range []func(string) (int, error){f.Reach, fallback} {
		for path, inside := range map[string]bool{
			".": true, "d/e": true, "link": true,
			"link/file": false, "..": false, "d/../..": false, outside: false,
		} {
			fd, err := reach(path)
			if err == nil {
				unix.Close(fd)
			}
			if (err == nil) != inside {
				t.Errorf("reaching %s: %v", path, err)
			}
		}
	}
}

func TestWritersShareFilesThatComeAndGo(t *testing.T) {
	const writers, rounds, piece = 4, 60, 1000
	f := newFixture(t, Options{MaxClosed: func() int { return 1 }})
	for _, name := range []string{"0", "1", "2"} {
		f.put(name, 0, writers*piece)
	}
	var group sync.WaitGroup
	for writer := range int64(writers) {
		group.Go(func() {
			for round := range rounds {
				h := f.open(fmt.Sprint(round%3), unix.O_RDWR)
				want := bytes.Repeat([]byte{byte(round / 3)}, piece)
				if got := f.read(h, writer*piece, piece); !bytes.Equal(got, want) {
					t.Errorf("writer %d, round %d: read %v…, want %v…", writer, round, got[:1], want[:1])
				}
				if _, err := h.WriteAt(bytes.Repeat([]byte{byte(round/3 + 1)}, piece), writer*piece); err != nil {
					t.Error(err)
				}
				h.Close()
			}
		})
	}
	group.Wait()
	if got := testenv.ReadFile(t, f.below("2")); bytes.Count(got, []byte{rounds / 3}) != writers*piece {
		t.Error("the source lacks some of the last writes")
	}
}
