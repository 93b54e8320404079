package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// meanwhile repeats change until the test ends.
func meanwhile(t *testing.T, change func(round int) error) {
	var stop atomic.Bool
	done := make(chan error)
	go func() {
		var err error
		for round := 0; err == nil && !stop.Load(); round++ {
			err = change(round)
		}
		done <- err
	}()
	t.Cleanup(func() {
		stop.Store(true)
		must(t, <-done)
	})
}

func onBothKernels(t *testing.T, test func(*testing.T, *server)) {
	t.Run("new kernel", func(t *testing.T) { test(t, serve(t, setup{})) })
	t.Run("old kernel", func(t *testing.T) { test(t, serve(t, setup{OldKernel: true})) })
}

func TestAnOpenSeesWhatWasDoneOutside(t *testing.T) {
	onBothKernels(t, func(t *testing.T, s *server) {
		if _, err := os.Stat(s.above("f")); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("before the file was made: %v", err)
		}
		for _, text := range []string{"first", "again", "longer than before", "short", ""} {
			write(t, s.below("f"), text)
			expect(t, s.above("f"), text)
		}
		for _, text := range []string{"replaced", "once more"} {
			write(t, s.below("new"), text)
			must(t, os.Rename(s.below("new"), s.below("f")))
			expect(t, s.above("f"), text)
		}
		must(t, os.Remove(s.below("f")))
		if _, err := os.Open(s.above("f")); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("after the file was removed: %v", err)
		}
		write(t, s.above("f"), "made anew")
		expect(t, s.below("f"), "made anew")
	})
}

func TestAnOpenFileFollowsOutsideChanges(t *testing.T) {
	onBothKernels(t, func(t *testing.T, s *server) {
		t.Parallel()
		write(t, s.below("f"), "old")
		file, data := open(t, s.above("f"), os.O_RDONLY), make([]byte, 10)
		holds := func(text string) bool {
			n, _ := file.ReadAt(data, 0)
			return string(data[:n]) == text
		}
		if !holds("old") {
			t.Fatalf("read %q", data)
		}
		write(t, s.below("f"), "new")
		must(t, os.Rename(s.below("f"), s.below("moved")))
		s.Await("the new bytes", func() bool { return holds("new") })
	})
}

func TestAppendsInsideAndOutsideInterleave(t *testing.T) {
	s := serve(t, setup{})
	inside := open(t, s.above("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	outside := open(t, s.below("log"), os.O_WRONLY|os.O_APPEND)
	for range 5 {
		_, err := inside.WriteString("in ")
		_, err2 := outside.WriteString("out ")
		must(t, err, err2)
	}
	expect(t, s.above("log"), strings.Repeat("in out ", 5))
}

func TestAFileThatIsReplacedOverAndOverReadsWhole(t *testing.T) {
	const length = 20_000
	s := serve(t, setup{})
	write(t, s.below("f"), strings.Repeat("x", length))
	meanwhile(t, func(round int) error {
		return errors.Join(os.WriteFile(s.below("new"), bytes.Repeat([]byte{byte(round)}, length), 0o644),
			os.Rename(s.below("new"), s.below("f")))
	})
	for range 200 {
		if data := testenv.ReadFile(t, s.above("f")); len(data) != length || bytes.Count(data, data[:1]) != length {
			t.Fatalf("read %d bytes, not all of one version", len(data))
		}
	}
}

func TestSwappingADirectoryForALinkLeadsNowhere(t *testing.T) {
	s, outside := serve(t, setup{}), t.TempDir()
	write(t, outside+"/f", "outside")
	must(t, os.Mkdir(s.below("d"), 0o755), os.Symlink(outside, s.below("link")))
	write(t, s.below("d/f"), "inside")
	dir := int(open(t, s.above("d"), os.O_RDONLY).Fd())
	meanwhile(t, func(int) error {
		return unix.Renameat2(unix.AT_FDCWD, s.below("d"), unix.AT_FDCWD, s.below("link"), unix.RENAME_EXCHANGE)
	})
	for round, reached := 0, 0; round < 500 || reached == 0; round++ {
		_ = unix.Mkdirat(dir, fmt.Sprint(round%20), 0o755) // which fails while the link is there
		fd, err := unix.Openat(dir, "f", unix.O_RDWR|unix.O_CLOEXEC, 0)
		if err == nil {
			_, err = unix.Write(fd, []byte("changed"))
			must(t, err, unix.Close(fd))
			reached++
		}
	}
	expect(t, outside+"/f", "outside")
	if entries, err := os.ReadDir(outside); err != nil || len(entries) != 1 {
		t.Errorf("outside the source are %v (%v)", entries, err)
	}
}

func TestAProgramRunsAsItNowIs(t *testing.T) {
	onBothKernels(t, func(t *testing.T, s *server) {
		for program, want := range map[string]string{"/bin/echo": "a/b\n", "/usr/bin/basename": "b\n", "/usr/bin/dirname": "a\n"} {
			// By a child, so that no fork of ours can have the file open for writing.
			testenv.Run(t, "cp", program, s.below("program"))
			if got := testenv.Run(t, "env", s.above("program"), "a/b"); got != want {
				t.Errorf("as %s it printed %q, want %q", program, got, want)
			}
		}
	})
}

// The kernel serves these calls up to the size that it has, and asks for no other.
func TestCopiesInTheKernelSeeAFileThatGrewOutside(t *testing.T) {
	onBothKernels(t, func(t *testing.T, s *server) {
		for name, send := range map[string]func(to, from int) (int, error){
			"sendfile":        func(to, from int) (int, error) { return unix.Sendfile(to, from, nil, 100) },
			"copy_file_range": func(to, from int) (int, error) { return unix.CopyFileRange(from, nil, to, nil, 100, 0) },
		} {
			to := open(t, s.above(name+" copy"), os.O_WRONLY|os.O_CREATE)
			write(t, s.below(name), "short")
			expect(t, s.above(name), "short")
			_, err := os.Stat(s.above(name))
			write(t, s.below(name), "a good deal longer")
			from, openErr := unix.Open(s.above(name), unix.O_RDONLY|unix.O_CLOEXEC, 0)
			_, sendErr := send(int(to.Fd()), from)
			must(t, err, openErr, sendErr, unix.Close(from))
			expect(t, s.below(name+" copy"), "a good deal longer")
		}
	})
}
