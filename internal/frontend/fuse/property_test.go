package fuse

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

const maxOffset = 200_000

var (
	propertySeed  = flag.Uint64("seed", 1, "of the file operations")
	propertySteps = flag.Int("steps", 1500, "how many file operations to compare")
)

// subject is a tree under test. Two with equal seeds make equal choices.
type subject struct {
	*rand.Rand
	root string
	fds  [4]int
}

func newSubject(root string, seed uint64) *subject {
	return &subject{Rand: rand.New(rand.NewPCG(seed, 0)), root: root, fds: [4]int{-1, -1, -1, -1}}
}

func pick[T any](s *subject, from ...T) T { return from[s.IntN(len(from))] }

func (s *subject) name() string {
	return pick(s, "", "", "", "d/", "e/", "d/e/") + pick(s, "a", "a", "b", "b", "c ü", "d", "e")
}
func (s *subject) path() string { return s.root + "/" + s.name() }
func (s *subject) fd() int      { return s.fds[s.IntN(len(s.fds))] }
func (s *subject) data() []byte { return testenv.RandomBytes(int(s.length()), byte(s.Uint32())) }

func (s *subject) offset() int64 {
	return pick(s, 0, s.Int64N(maxOffset), s.Int64N(8)*4096, s.Int64N(10_000))
}

func (s *subject) length() int64 {
	return pick(s, 1+s.Int64N(100), 4095+s.Int64N(3), 1+s.Int64N(70_000))
}

func digest(data []byte) string { return fmt.Sprintf("%d bytes, %.6x", len(data), sha256.Sum256(data)) }

func describe(stat *unix.Stat_t) string {
	if stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		stat.Size = 0
	}
	return fmt.Sprintf("mode %o, %d links, %d bytes", stat.Mode, stat.Nlink, stat.Size)
}

type operation struct {
	name   string
	weight int
	run    func(s *subject) (any, error)
}

var operations = []operation{
	{"open", 12, func(s *subject) (_ any, err error) {
		slot := &s.fds[s.IntN(len(s.fds))]
		if *slot >= 0 {
			err = unix.Close(*slot)
		}
		flags := pick(s, unix.O_RDWR, unix.O_RDWR, unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY) | pick(s, unix.O_CREAT, unix.O_CREAT, 0) |
			pick(s, 0, 0, 0, 0, unix.O_TRUNC, unix.O_APPEND, unix.O_EXCL)
		fd, openErr := unix.Open(s.path(), flags|unix.O_CLOEXEC, pick[uint32](s, 0o666, 0o640))
		var stat unix.Stat_t
		if *slot = fd; openErr == nil && unix.Fstat(fd, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFDIR {
			*slot, openErr = -1, unix.Close(fd)
		}
		return err, openErr
	}},
	{"pwrite", 12, func(s *subject) (any, error) { return unix.Pwrite(s.fd(), s.data(), s.offset()) }},
	{"write", 4, func(s *subject) (any, error) { return unix.Write(s.fd(), s.data()) }},
	{"pread", 12, func(s *subject) (any, error) {
		data := make([]byte, s.length())
		n, err := unix.Pread(s.fd(), data, s.offset())
		return digest(data[:max(n, 0)]), err
	}},
	{"read file", 4, func(s *subject) (any, error) {
		data, err := os.ReadFile(s.path())
		return digest(data), err
	}},
	{"copy range", 3, func(s *subject) (any, error) {
		return unix.CopyFileRange(s.fd(), new(s.offset()), s.fd(), new(s.offset()), int(s.length()), 0)
	}},
	{"seek to end", 1, func(s *subject) (any, error) { return unix.Seek(s.fd(), 0, unix.SEEK_END) }},
	{"ftruncate", 3, func(s *subject) (any, error) { return nil, unix.Ftruncate(s.fd(), s.offset()) }},
	{"truncate", 2, func(s *subject) (any, error) { return nil, unix.Truncate(s.path(), s.offset()) }},
	{"fallocate", 3, func(s *subject) (any, error) {
		mode := pick[uint32](s, 0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE)
		return nil, unix.Fallocate(s.fd(), mode, s.offset(), s.length())
	}},
	{"map", 4, (*subject).mapAndChange},
	{"fstat", 3, func(s *subject) (any, error) {
		var stat unix.Stat_t
		err := unix.Fstat(s.fd(), &stat)
		return describe(&stat), err
	}},
	{"lstat", 3, func(s *subject) (any, error) {
		var stat unix.Stat_t
		err := unix.Lstat(s.path(), &stat)
		return describe(&stat), err
	}},
	{"set time", 2, func(s *subject) (any, error) {
		path, when := s.path(), time.Unix(s.Int64N(1e9), s.Int64N(1e9))
		var stat unix.Stat_t
		err := errors.Join(os.Chtimes(path, when, when), unix.Stat(path, &stat))
		return stat.Mtim, err
	}},
	{"chmod", 1, func(s *subject) (any, error) { return nil, unix.Chmod(s.path(), 0o700|s.Uint32N(0o100)) }},
	{"mkdir", 3, func(s *subject) (any, error) { return nil, unix.Mkdir(s.root+pick(s, "/d", "/e", "/d/e"), 0o777) }},
	{"rmdir", 1, func(s *subject) (any, error) { return nil, unix.Rmdir(s.path()) }},
	{"unlink", 4, func(s *subject) (any, error) { return nil, unix.Unlink(s.path()) }},
	{"link", 3, func(s *subject) (any, error) { return nil, unix.Link(s.path(), s.path()) }},
	{"symlink", 1, func(s *subject) (any, error) { return nil, unix.Symlink(s.name(), s.path()) }},
	{"readlink", 1, func(s *subject) (any, error) { return os.Readlink(s.path()) }},
	{"rename", 5, func(s *subject) (any, error) {
		flags := pick[uint](s, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE)
		return nil, unix.Renameat2(unix.AT_FDCWD, s.path(), unix.AT_FDCWD, s.path(), flags)
	}},
	{"list", 1, func(s *subject) (any, error) { return os.ReadDir(filepath.Dir(s.path())) }},
	{"setxattr", 2, func(s *subject) (any, error) {
		return nil, unix.Setxattr(s.path(), pick(s, "user.x", "user.y"), []byte(s.name()), pick(s, 0, unix.XATTR_CREATE))
	}},
	{"getxattr", 2, func(s *subject) (any, error) {
		value := make([]byte, pick(s, 0, 2, 100))
		n, err := unix.Fgetxattr(s.fd(), pick(s, "user.x", "user.y"), value)
		return fmt.Sprintf("%d %q", n, value), err
	}},
	{"listxattr", 1, func(s *subject) (any, error) { return unix.Listxattr(s.path(), make([]byte, pick(s, 0, 3, 100))) }},
	{"removexattr", 1, func(s *subject) (any, error) { return nil, unix.Removexattr(s.path(), "user.x") }},
}

// mapAndChange mixes a shared mapping with reads and writes, without msync.
func (s *subject) mapAndChange() (any, error) {
	fd, data, off := s.fd(), s.data(), s.offset()
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return nil, err
	}
	memory, err := unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	before := digest(memory)
	copy(memory[off%stat.Size:], data)
	read := make([]byte, stat.Size)
	_, readErr := unix.Pread(fd, read, 0)
	_, writeErr := unix.Pwrite(fd, data[:1], off%stat.Size/2)
	return []string{before, digest(read), digest(memory)}, errors.Join(readErr, writeErr, unix.Munmap(memory))
}

func (s *subject) step(operations []operation) string {
	total := 0
	for _, op := range operations {
		total += op.weight
	}
	draw := s.IntN(total)
	op := operations[slices.IndexFunc(operations, func(op operation) bool { draw -= op.weight; return draw < 0 })]
	result, err := op.run(s)
	var errno unix.Errno
	if errors.As(err, &errno) {
		return fmt.Sprintf("%s: %v", op.name, errno)
	}
	return fmt.Sprintf("%s = %v, %v", op.name, result, err)
}

func (s *subject) close(t *testing.T) {
	for _, fd := range s.fds {
		if fd >= 0 {
			must(t, unix.Close(fd))
		}
	}
}

func snapshot(t *testing.T, root string) string {
	var lines strings.Builder
	must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		var stat unix.Stat_t
		err = unix.Lstat(path, &stat)
		fmt.Fprint(&lines, path[len(root):], ": ", describe(&stat))
		if entry.Type().IsRegular() {
			fmt.Fprint(&lines, ", ", digest(testenv.ReadFile(t, path)))
		}
		fmt.Fprintln(&lines)
		return err
	}))
	return lines.String()
}

func TestOperationsMatchAPlainDirectory(t *testing.T) {
	for name, settings := range map[string]setup{
		"kernel cache":    {},
		"no kernel cache": {NoKernelCache: true},
		"passed writes":   {Caching: PassWrites},
		"passthrough":     {Caching: Passthrough},
		"little room":     {Caching: PassWrites, LittleRoom: true},
		"few nodes":       {MaxNodes: 2},
		"old kernel":      {OldKernel: true, MaxNodes: 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, plain := serve(t, settings), t.TempDir()
			seed := *propertySeed + uint64(len(name))
			got, want := newSubject(server.dir, seed), newSubject(plain, seed)
			var history []string
			for step := range *propertySteps {
				result, expected := got.step(operations), want.step(operations)
				if history = append(history, expected); result != expected {
					t.Errorf("step %d: %s\nwant, after what led to it:\n%s", step, result, strings.Join(history[max(0, step-20):], "\n"))
					break
				}
			}
			got.close(t)
			want.close(t)
			for _, root := range []string{server.dir, server.source} {
				if got, want := snapshot(t, root), snapshot(t, plain); got != want {
					t.Errorf("%s holds\n%swant\n%s", root, got, want)
				}
			}
			server.Await("descriptors to close", func() bool { return server.descriptors() == 0 })
		})
	}
}

func TestRacingOperationsFailOnlyAsTheyCouldAnywhere(t *testing.T) {
	server := serve(t, setup{MaxNodes: 4})
	// A mapping would fault when another shortens its file.
	safe := slices.DeleteFunc(slices.Clone(operations), func(op operation) bool { return op.name == "map" })
	var racers sync.WaitGroup
	for seed := range uint64(4) {
		racers.Go(func() {
			s := newSubject(server.dir, *propertySeed+seed)
			defer s.close(t)
			for range *propertySteps / 2 {
				result := s.step(safe)
				if strings.HasSuffix(result, unix.ESTALE.Error()) || strings.HasSuffix(result, unix.EIO.Error()) {
					t.Error(result)
				}
			}
		})
	}
	racers.Wait()
	server.Await("descriptors to close", func() bool { return server.descriptors() == 0 })
	if above, below := snapshot(t, server.dir), snapshot(t, server.source); above != below {
		t.Errorf("the mount shows\n%sand the source holds\n%s", above, below)
	}
}
