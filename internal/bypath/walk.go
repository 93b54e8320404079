package bypath

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// ID tells apart the files of a host. Hard links share one.
type ID struct{ Device, Inode uint64 }

// Entry is a regular file that a walk has found. It is valid during its visit.
type Entry struct {
	Path string
	// Name is the file's in the directory Dir. If it is empty, Dir is an O_PATH
	// descriptor of the file itself.
	Dir  int
	Name string
	Stat unix.Statx_t
}

// ID identifies the entry's file.
func (e *Entry) ID() ID { return ID{unix.Mkdev(e.Stat.Dev_major, e.Stat.Dev_minor), e.Stat.Ino} }

// Size is the file's length in bytes.
func (e *Entry) Size() int64 { return int64(e.Stat.Size) }

// links remembers the files that have several names.
type links map[ID]bool

// isFirst is false for a further name of a file that it has been shown.
func (seen links) isFirst(e *Entry) bool {
	if e.Stat.Nlink < 2 {
		return true
	}
	defer func() { seen[e.ID()] = true }()
	return !seen[e.ID()]
}

// Walk visits the regular files at or below a path. reach returns an O_PATH
// descriptor for that path. Whatever accepts refuses below it is left out,
// whether file or folder. Walk follows no link, starts no automount, and leaves
// access times alone if it may.
//
// It goes on past a folder that it cannot read, and then returns the first error.
func Walk(ctx context.Context, top string, reach func(string) (int, error), accepts func(*Entry) bool, visit func(*Entry)) error {
	fd, err := reach(top)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	w := walker{ctx: ctx, accepts: accepts, visit: visit}
	w.step(&Entry{Path: top, Dir: fd})
	return cmp.Or(context.Cause(ctx), w.err)
}

type walker struct {
	ctx     context.Context
	accepts func(*Entry) bool
	visit   func(*Entry)
	err     error
}

func (w *walker) step(e *Entry) {
	// The access time is left out, since NFS would ask its server for it after every read.
	const wanted = unix.STATX_BASIC_STATS &^ unix.STATX_ATIME
	isTop := e.Name == ""
	err := unix.Statx(e.Dir, e.Name, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT, wanted, &e.Stat)
	switch kind := e.Stat.Mode & unix.S_IFMT; {
	case err != nil:
	case !isTop && (e.Stat.Attributes&unix.STATX_ATTR_AUTOMOUNT != 0 || !w.accepts(e)):
	case kind == unix.S_IFREG:
		w.visit(e)
	case kind == unix.S_IFDIR:
		err = w.list(e)
	case isTop && kind == unix.S_IFLNK:
		err = unix.ELOOP
	case isTop:
		err = errors.New("it is neither a regular file nor a folder, so it has no pages")
	}
	// A file that goes away during the walk is no failure.
	if err != nil && w.err == nil && !errors.Is(err, fs.ErrNotExist) {
		w.err = &fs.PathError{Op: "list", Path: e.Path, Err: err}
	}
}

func (w *walker) list(folder *Entry) error {
	const namesAtOnce = 1024
	fd, err := OpenAt(folder.Dir, cmp.Or(folder.Name, "."), unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return err
	}
	listing := os.NewFile(uintptr(fd), folder.Path)
	defer listing.Close()
	for {
		names, err := listing.Readdirnames(namesAtOnce)
		slices.Sort(names)
		for _, name := range names {
			if w.ctx.Err() != nil {
				return nil
			}
			w.step(&Entry{Path: path.Join(folder.Path, name), Dir: fd, Name: name})
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return cmp.Or(errors.Unwrap(err), err)
		}
	}
}

// OpenAt opens a file for reading. Reads leave its access time alone if the
// daemon owns it or has CAP_FOWNER. An empty name opens dir, an O_PATH descriptor.
func OpenAt(dir int, name string, flags int) (int, error) {
	if name == "" {
		name = "/proc/self/fd/" + strconv.Itoa(dir)
	}
	flags |= unix.O_RDONLY | unix.O_CLOEXEC
	fd, err := unix.Openat(dir, name, flags|unix.O_NOATIME, 0)
	if errors.Is(err, unix.EPERM) {
		return unix.Openat(dir, name, flags, 0)
	}
	return fd, err
}
