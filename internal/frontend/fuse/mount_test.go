package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestGoFusesPOSIXSuite(t *testing.T) {
	s := serve(t, setup{})
	for name, test := range posixtest.All {
		if name == "FcntlFlockLocksFile" {
			continue // it wants two locks of one process to conflict, and in POSIX they do not
		}
		t.Run(name, func(t *testing.T) {
			must(t, os.Mkdir(s.above(name), 0o755))
			test(t, s.above(name))
		})
	}
}

// kernelCached counts the pages of an open file that the kernel holds. Mapping
// the file would empty the cache above a mount, so it asks cachestat(2).
func kernelCached(t *testing.T, file *os.File) uint64 {
	var stat unix.Cachestat_t
	if err := unix.Cachestat(uint(file.Fd()), new(unix.CachestatRange), &stat, 0); err != nil {
		t.Skip("needs cachestat, of Linux 6.5:", err)
	}
	return stat.Cache
}

func TestTheKernelKeepsNoSecondCopy(t *testing.T) {
	s := serve(t, setup{NoKernelCache: true})
	var volume unix.Statfs_t
	if must(t, unix.Statfs(s.source, &volume)); volume.Type == unix.TMPFS_MAGIC {
		t.Skip("the temporary directory is in memory")
	}
	data := testenv.RandomBytes(2*size.MiB+100, 1)
	above := open(t, s.above("f"), os.O_RDWR|os.O_CREATE)
	_, err := above.Write(data)
	must(t, err, above.Sync())
	expect(t, s.above("f"), string(data))
	_, err = unix.CopyFileRange(int(above.Fd()), new(int64), int(open(t, s.above("g"), os.O_WRONLY|os.O_CREATE).Fd()), nil, len(data), 0)
	must(t, err)
	below := open(t, s.below("f"), os.O_RDONLY)
	if up, down := kernelCached(t, above), kernelCached(t, below); up != 0 || down > 1 {
		t.Errorf("the kernel holds %d pages above the mount and %d below", up, down)
	}

	memory, err := unix.Mmap(int(above.Fd()), 0, len(data), unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	if !bytes.Equal(memory, data) || kernelCached(t, above) == 0 {
		t.Error("a mapping does not show the file from the kernel's cache")
	}
	must(t, unix.Munmap(memory))
}

func TestAWalkLeavesFewNodesAndNoDescriptors(t *testing.T) {
	const files, limit = 1000, 64
	source := openDir(t)
	for i := range files {
		must(t, os.MkdirAll(fmt.Sprintf("%s/%d", source, i%10), 0o755))
		write(t, fmt.Sprintf("%s/%d/%d", source, i%10, i), "")
	}
	for _, old := range []bool{false, true} {
		s := serve(t, setup{Source: source, MaxNodes: limit, OldKernel: old})
		paths, err := filepath.Glob(s.above("*/*"))
		if must(t, err); len(paths) != files {
			t.Fatalf("%d files are listed, want %d", len(paths), files)
		}
		for _, path := range paths {
			expect(t, path, "")
		}
		s.Await("nodes and descriptors to go", func() bool { return s.nodes() <= (2+forgottenPerNode)*limit && s.descriptors() == 0 })
	}
}

func TestReadOnlyRefusesEveryChange(t *testing.T) {
	s := serve(t, setup{ReadOnly: true})
	write(t, s.below("f"), "kept")
	f, g := s.above("f"), s.above("g")
	for i, err := range []error{
		os.WriteFile(f, nil, 0o644), os.WriteFile(g, nil, 0o644), os.Truncate(f, 0), os.Remove(f), os.Rename(f, g),
		os.Mkdir(g, 0o755), os.Link(f, g), os.Symlink(f, g), os.Chmod(f, 0o600), unix.Setxattr(f, "user.x", nil, 0),
	} {
		if !errors.Is(err, unix.EROFS) {
			t.Errorf("change %d: %v, want EROFS", i, err)
		}
	}
	expect(t, f, "kept")
}

func TestSpaceIsTheSources(t *testing.T) {
	s := serve(t, setup{})
	var above, below unix.Statfs_t
	must(t, unix.Statfs(s.dir, &above), unix.Statfs(s.source, &below))
	if above.Blocks != below.Blocks || above.Bsize != below.Bsize || above.Namelen != below.Namelen {
		t.Errorf("statfs gives %+v, and the source %+v", above, below)
	}
}

func TestALiveMountIsLeftAlone(t *testing.T) {
	s := serve(t, setup{})
	point := filepath.Dir(s.dir)
	if _, err := prepare(point); err == nil || !strings.Contains(err.Error(), "another daemon") {
		t.Errorf("preparing a live mount: %v", err)
	}
	must(t, os.Mkdir(s.above("still alive"), 0o755))
}
