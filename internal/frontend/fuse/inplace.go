package fuse

import (
	"fmt"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/frontend/fuse/session"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// NewInPlace mounts a directory device over its own source, at path. The device
// must have been opened with [dir.Options.Covered], unless path lies elsewhere. The
// mount holds nothing else.
func NewInPlace(name, path string, directory *dir.Directory, options Options) (*Mount, error) {
	// Whoever could use the path before must still be able to.
	options.AllowOther = options.AllowOther || mayMount()
	fs := newFileSystem(options)
	first := fs.nodes.last
	fs.inPlace, fs.nodes.last = true, 0 // so that the directory's top gets the root's number
	var space unix.Statfs_t
	if err := directory.AtTop(func(top int) error { return unix.Fstatfs(top, &space) }); err != nil {
		return nil, fmt.Errorf("cannot look at %s: %w", path, err)
	}
	fs.noExec, fs.readOnly = space.Flags&unix.ST_NOEXEC != 0, directory.ReadOnly()
	if err := fs.addDirectory(name, directory); err != nil {
		return nil, err
	}
	fs.nodes.last = first
	m, err := fs.mount(path)
	if err != nil {
		fs.source(name).close()
	}
	return m, err
}

// listsDevices reports whether a node is the root of a mount that shows each
// device under its name.
func (fs *fileSystem) listsDevices(id uint64) bool { return id == fuse.FUSE_ROOT_ID && !fs.inPlace }

// AddLink shows a device that is mounted in place, as a symbolic link to there.
// To show its files twice would give them two caches in the kernel.
func (m *Mount) AddLink(name, target string) error {
	s := m.fs.newSource(name)
	s.target, s.top = target, &node{kind: unix.S_IFLNK}
	s.first = fuse.Attr{Ino: m.fs.inodes.of(s, 0, 1), Mode: unix.S_IFLNK | 0o777, Nlink: 1, Size: uint64(len(target)), Owner: m.fs.users.self}
	return m.fs.add(s)
}

// IsDead reports whether the mount of a daemon that was killed hides path.
func IsDead(path string) bool {
	_, dead, _ := examine(path)
	return dead
}

// Uncover clears away the mounts that killed daemons have left over path.
func Uncover(path string) error {
	for {
		resolved, dead, _ := examine(path) // Whoever mounts there reports the rest.
		if !dead {
			return nil
		}
		if err := session.Detach(resolved); err != nil {
			return err
		}
	}
}
