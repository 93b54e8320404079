package e2e

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

var (
	twoSidedSeed  = flag.Uint64("sides.seed", 1, "of the changes made from two sides")
	twoSidedSteps = flag.Int("sides.steps", 2500, "how many changes to make from two sides")
)

// actor makes random calls, each from one of two sides. The model is a plain
// directory that stands for both sides, and its actor has the same seed. Every
// call is one whose result close-to-open consistency fixes.
type actor struct {
	*rand.Rand
	tops [2]int
	// Each side holds some directories and files open, or -1.
	dirs, files [2][2]int
	side        int
	names       []string // that the last step used
}

func newActor(t *testing.T, seed uint64, sides ...string) *actor {
	a := &actor{Rand: rand.New(rand.NewPCG(seed, 0))}
	for i, side := range sides {
		top, err := unix.Open(side, unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			t.Fatal(err)
		}
		a.tops[i], a.dirs[i], a.files[i] = top, [2]int{-1, -1}, [2]int{-1, -1}
	}
	t.Cleanup(func() {
		for _, fd := range slices.Concat(a.tops[:], a.dirs[0][:], a.dirs[1][:], a.files[0][:], a.files[1][:]) {
			unix.Close(fd)
		}
	})
	return a
}

func (a *actor) pick(from ...string) string { return from[a.IntN(len(from))] }

// path returns a name, which starts at the top or in a directory that is held open.
func (a *actor) path(last ...string) (dir int, name string) {
	slot, name := a.IntN(6), a.pick("", "", "d/", "d/", "e/", "d/e/")+a.pick(last...)
	if slot < 2 && a.dirs[a.side][slot] >= 0 {
		name = strings.TrimPrefix(name, "d/")
		a.names = append(a.names, fmt.Sprintf("[%d]/%s", slot, name))
		return a.dirs[a.side][slot], name
	}
	a.names = append(a.names, name)
	return a.tops[a.side], name
}

func (a *actor) file() (int, string) { return a.path("a", "b", "c") }
func (a *actor) dir() (int, string)  { return a.path("d", "e") }
func (a *actor) held() *int          { return &a.files[a.side][a.IntN(2)] }

func (a *actor) text() []byte {
	return []byte(strings.Repeat(fmt.Sprintf("%08x", a.Uint32()), 1+a.IntN(3)*a.IntN(400)))
}

func (a *actor) withFile(flags int, use func(*os.File) (any, error)) (any, error) {
	dir, name := a.file()
	fd, err := unix.Openat(dir, name, flags|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), name)
	result, err := use(file)
	return result, errors.Join(err, file.Close())
}

func (a *actor) write(flags int) (any, error) {
	text := a.text()
	return a.withFile(unix.O_WRONLY|unix.O_CREAT|flags, func(f *os.File) (any, error) { return f.Write(text) })
}

func (a *actor) rename(path func() (int, string)) (any, error) {
	fromDir, from := path()
	toDir, to := path()
	return nil, unix.Renameat(fromDir, from, toDir, to)
}

func hold(slot *int, dir int, name string, flags int) (_ any, err error) {
	unix.Close(*slot)
	*slot, err = unix.Openat(dir, name, flags|unix.O_CLOEXEC, 0o644)
	return nil, err
}

// underLock changes a few bytes of an open file, and returns what they were.
func (a *actor) underLock() (any, error) {
	fd, text := *a.held(), a.text()[:4]
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: 4 * a.Int64N(4), Len: 4}
	if err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLKW, &lock); err != nil {
		return nil, err
	}
	old := make([]byte, 4)
	n, readErr := unix.Pread(fd, old, lock.Start)
	_, writeErr := unix.Pwrite(fd, text, lock.Start)
	lock.Type = unix.F_UNLCK
	return fmt.Sprintf("%q", old[:max(n, 0)]), errors.Join(readErr, writeErr, unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &lock))
}

func summary(data []byte) string {
	sum := 0
	for _, b := range data {
		sum = sum*31 + int(b)
	}
	return fmt.Sprintf("%d bytes, %.16q, sum %x", len(data), data, uint32(sum))
}

var twoSidedCalls = []struct {
	name   string
	weight int
	run    func(a *actor) (any, error)
}{
	{"write", 6, func(a *actor) (any, error) { return a.write(unix.O_TRUNC) }},
	{"overwrite", 2, func(a *actor) (any, error) { return a.write(0) }},
	{"append", 4, func(a *actor) (any, error) { return a.write(unix.O_APPEND) }},
	{"read", 12, func(a *actor) (any, error) {
		return a.withFile(unix.O_RDONLY, func(f *os.File) (any, error) {
			data, err := io.ReadAll(f)
			return summary(data), err
		})
	}},
	{"look", 4, func(a *actor) (any, error) { // Its answer may be a second old.
		dir, name := a.file()
		_ = unix.Fstatat(dir, name, new(unix.Stat_t), 0)
		return nil, nil
	}},
	{"rename", 6, func(a *actor) (any, error) { return a.rename(a.file) }},
	{"rename directory", 3, func(a *actor) (any, error) {
		// From the top alone: the kernel refuses by itself to move a directory into
		// what it takes for its own subdirectory.
		_, err := a.rename(func() (int, string) {
			a.names = append(a.names, a.pick("", "", "d/", "e/")+a.pick("d", "e"))
			return a.tops[a.side], a.names[len(a.names)-1]
		})
		return err == nil, nil
	}},
	{"unlink", 4, func(a *actor) (any, error) {
		dir, name := a.file()
		return nil, unix.Unlinkat(dir, name, 0)
	}},
	{"link", 2, func(a *actor) (any, error) {
		dir, name := a.file()
		top, to := a.tops[a.side], a.pick("a", "b", "c")
		_ = unix.Unlinkat(top, to, 0) // or either of two errors would be right
		if unix.Linkat(dir, name, top, to, 0) == nil {
			return nil, nil
		}
		// The kernel refuses by itself if the file that had the name a second ago has
		// no links left. An open brings it up to date.
		fd, _ := unix.Openat(dir, name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		unix.Close(fd)
		return nil, unix.Linkat(dir, name, top, to, 0)
	}},
	{"mkdir", 3, func(a *actor) (any, error) { return nil, unix.Mkdirat(a.tops[a.side], a.pick("d", "e"), 0o755) }},
	{"rmdir", 2, func(a *actor) (any, error) {
		dir, name := a.dir()
		return nil, unix.Unlinkat(dir, name, unix.AT_REMOVEDIR)
	}},
	{"list", 3, func(a *actor) (any, error) {
		dir, name := a.path(".")
		fd, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return "[]", nil // A removed directory is as good as an empty one.
		}
		file := os.NewFile(uintptr(fd), name)
		defer file.Close()
		names, _ := file.Readdirnames(0)
		return fmt.Sprint(slices.Sorted(slices.Values(names))), nil
	}},
	{"hold directory", 2, func(a *actor) (any, error) {
		slot := &a.dirs[a.side][a.IntN(2)]
		return hold(slot, a.tops[a.side], a.pick("d", "e", "d/e"), unix.O_RDONLY)
	}},
	{"hold file", 3, func(a *actor) (any, error) {
		dir, name := a.file()
		return hold(a.held(), dir, name, unix.O_RDWR|unix.O_CREAT)
	}},
	{"change under a lock", 6, (*actor).underLock},
	{"chmod", 2, func(a *actor) (any, error) {
		dir, name := a.file()
		mode := 0o600 | a.Uint32N(0o100)
		if os.Geteuid() != 0 { // Only root can always tell it from fchmod.
			return nil, nil
		}
		return nil, unix.Fchmodat(dir, name, mode, 0)
	}},
	{"fchmod", 1, func(a *actor) (any, error) { return nil, unix.Fchmod(*a.held(), 0o600|a.Uint32N(0o100)) }},
}

func (a *actor) step() string {
	total := 0
	for _, call := range twoSidedCalls {
		total += call.weight
	}
	draw, i := a.IntN(total), 0
	for ; draw >= twoSidedCalls[i].weight; i++ {
		draw -= twoSidedCalls[i].weight
	}
	a.side, a.names = a.IntN(5)/3, nil
	result, err := twoSidedCalls[i].run(a)
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		result, err = nil, errno
	}
	return fmt.Sprintf("%s: %s %v = %v, %v", []string{"mount", "source"}[a.side], twoSidedCalls[i].name, a.names, result, err)
}

func describeTree(t *testing.T, top string) string {
	var lines strings.Builder
	tree := os.DirFS(top)
	err := fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == "." {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		data, _ := fs.ReadFile(tree, path) // A directory has none.
		fmt.Fprintln(&lines, path, info.Mode(), summary(data))
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return lines.String()
}

// twoSidedModes serve a source in each way that the mount can.
var twoSidedModes = map[string]func(t *testing.T, source string) *twoSides{
	"default":         func(t *testing.T, source string) *twoSides { return serveTwoSides(t, source, "") },
	"writeback":       func(t *testing.T, source string) *twoSides { return serveTwoSides(t, source, ",writeback") },
	"in place":        func(t *testing.T, source string) *twoSides { return serveInPlace(t, source) },
	"no kernel cache": func(t *testing.T, source string) *twoSides { return serveTwoSides(t, source, ",nokernelcache") },
	"policy none":     func(t *testing.T, source string) *twoSides { return serveTwoSides(t, source, "", "--policy", "none") },
}

func TestChangesFromTwoSidesAreConsistentCloseToOpen(t *testing.T) {
	for name, serve := range twoSidedModes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, model := serve(t, reusingSource(t)), t.TempDir()
			seed := *twoSidedSeed<<8 + uint64(len(name))
			got, want := newActor(t, seed, s.above, s.below), newActor(t, seed, model, model)
			var history []string
			for step := range *twoSidedSteps {
				result, expected := got.step(), want.step()
				history = append(history, expected)
				same := result == expected
				if same && (step%20 == 0 || step == *twoSidedSteps-1) {
					result, expected = describeTree(t, s.below), describeTree(t, model)
					same = result == expected
				}
				if !same {
					t.Fatalf("after\n%s\nstep %d gave\n%s\nwant\n%s", strings.Join(history[max(0, step-40):], "\n"), step, result, expected)
				}
			}
		})
	}
}
