package fuse

import (
	"cmp"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const pathFlags = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC

// in runs work on a directory, while no rename can move it.
func (f *folder) in(caller *fuse.Caller, parent *node, work func(dir *reference) error) (err error) {
	defer func() {
		if errors.Is(err, unix.ESTALE) {
			f.askRetry(caller.Pid) // the kernel's only one
		}
	}()
	f.renames.RLock()
	defer f.renames.RUnlock()
	dir, _, err := f.follow(caller, parent)
	if err != nil {
		return err
	}
	defer dir.drop()
	return work(dir)
}

func (fs *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if in.NodeId == fuse.FUSE_ROOT_ID {
		return fs.lookupSource(name, out)
	}
	parent, err := fs.node(in.NodeId)
	if err != nil {
		return status(err)
	}
	f, at := parent.source.folder, link{parent, name}
	return status(f.in(&in.Caller, parent, func(dir *reference) error {
		if f.retryOf(in.Pid) == nil {
			return f.lookup(&in.Caller, dir, at, false, out)
		}
		var fd int
		if err := fs.users.either(&in.Caller, func() (err error) {
			fd, err = unix.Openat(dir.fd, name, pathFlags, 0)
			return err
		}); err != nil {
			return err
		}
		found := newReference(fd)
		n, err := f.enterOpen(at, found, false, out)
		if err != nil {
			found.drop()
			return err
		}
		f.keep(in.Pid, n, found, at)
		out.SetEntryTimeout(0)
		return nil
	}))
}

// lookup tells the kernel of a name. It caches no absence, so that a new file
// is seen at once.
func (f *folder) lookup(caller *fuse.Caller, dir *reference, at link, isNew bool, out *fuse.EntryOut) error {
	if at.name == "." || at.name == ".." { // asked only on behalf of a file handle
		return unix.ESTALE
	}
	var stat unix.Statx_t
	err := f.fs.users.either(caller, func() error { return f.dir.Stat(dir.fd, at.name, &stat) })
	if err == nil {
		_, err = f.enter(at, &stat, isNew, out)
	}
	return err
}

// enterOpen is enter for a file of which there is a descriptor.
func (f *folder) enterOpen(at link, r *reference, isNew bool, out *fuse.EntryOut) (*node, error) {
	var stat unix.Statx_t
	if err := f.dir.Stat(r.fd, "", &stat); err != nil {
		return nil, err
	}
	return f.enter(at, &stat, isNew, out)
}

// maskMode applies a umask, unless the directory's default ACL replaces it.
func maskMode(dir *reference, mode, umask uint32) (masked uint32, inherits bool) {
	if n, err := unix.Getxattr(dir.path(), defaultACL, nil); err == nil && n > 0 {
		return mode, true
	}
	return mode &^ umask, false
}

// restoreMode gives a new file the permissions that the daemon's own umask took.
// It runs as the caller, who could have put another file there meanwhile.
func restoreMode(fd int, mode uint32) {
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) == nil && mode&0o777&^stat.Mode != 0 && stat.Mode&unix.S_IFMT != unix.S_IFLNK {
		_ = unix.Chmod(procPath(fd), stat.Mode&0o7777|mode&0o777) // some sources have fixed modes
	}
}

// create runs its last argument as the caller, to give the directory of a request a new name.
func (fs *fileSystem) create(in *fuse.InHeader, name string, mode, umask uint32, out *fuse.EntryOut, create func(dir int, mode uint32) error) fuse.Status {
	f, parent, err := fs.writable(in.NodeId)
	if err = cmp.Or(err, fs.users.mayCreate(&in.Caller)); err != nil {
		return status(err)
	}
	return status(f.in(&in.Caller, parent, func(dir *reference) error {
		mode, inherits := maskMode(dir, mode, umask)
		err := fs.users.as(&in.Caller, func() error {
			if err := f.dir.Change(dir.fd, func() error { return create(dir.fd, mode) }); err != nil || inherits {
				return err
			}
			if fd, err := unix.Openat(dir.fd, name, pathFlags, 0); err == nil {
				restoreMode(fd, mode)
				unix.Close(fd)
			}
			return nil
		})
		if err != nil {
			return err
		}
		return f.lookup(&in.Caller, dir, link{parent, name}, true, out)
	}))
}

func (fs *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.create(&in.InHeader, name, in.Mode, in.Umask, out, func(dir int, mode uint32) error {
		return unix.Mkdirat(dir, name, mode)
	})
}

func (fs *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.create(&in.InHeader, name, in.Mode, in.Umask, out, func(dir int, mode uint32) error {
		return unix.Mknodat(dir, name, mode, int(in.Rdev))
	})
}

func (fs *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.create(in, name, 0, 0, out, func(dir int, _ uint32) error {
		return unix.Symlinkat(target, dir, name)
	})
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, n := make([]byte, unix.PathMax), 0
	code := fs.inspect(in, func(r *reference) (err error) {
		n, err = unix.Readlinkat(r.fd, "", target)
		return err
	})
	return target[:max(n, 0)], code
}

func (fs *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	f, parent, err := fs.writable(in.NodeId)
	if err != nil {
		return status(err)
	}
	n, err := fs.node(in.Oldnodeid)
	if err != nil {
		return status(err)
	}
	if n.source != f.source {
		return fuse.EXDEV
	}
	old, err := n.hold(&in.Caller)
	if err != nil {
		return status(err)
	}
	defer old.drop()
	return status(f.in(&in.Caller, parent, func(dir *reference) error {
		err := f.alter(&in.Caller, old, func() error {
			return unix.Linkat(unix.AT_FDCWD, old.path(), dir.fd, name, unix.AT_SYMLINK_FOLLOW)
		})
		if err == nil {
			_, err = f.enterOpen(link{parent, name}, old, false, out)
		}
		return err
	}))
}

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove(in, name, 0)
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	for {
		code := fs.remove(in, name, unix.AT_REMOVEDIR)
		if code != fuse.Status(unix.ENOTEMPTY) || !fs.maySoonEmpty(in.NodeId, name) {
			return code
		}
		time.Sleep(releaseLag / 20)
	}
}

// maySoonEmpty reports whether a directory has just lost a file that seemed
// open. NFS keeps such a file there, under another name, until it is closed.
func (fs *fileSystem) maySoonEmpty(parentID uint64, name string) bool {
	f, parent, err := fs.writable(parentID)
	if err != nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	n := f.byName[link{parent, name}]
	return n != nil && time.Since(time.Unix(0, n.lostOpen)).Abs() < releaseLag
}

func (fs *fileSystem) remove(in *fuse.InHeader, name string, flags int) fuse.Status {
	f, parent, err := fs.writable(in.NodeId)
	if err != nil {
		return status(err)
	}
	return status(f.in(&in.Caller, parent, func(dir *reference) error {
		err := fs.users.as(&in.Caller, func() error {
			return f.dir.ChangeName(dir.fd, name, true, func() error { return unix.Unlinkat(dir.fd, name, flags) })
		})
		if err == nil {
			f.mu.Lock()
			f.unlinked(link{parent, name})
			f.mu.Unlock()
		}
		return err
	}))
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	f, oldParent, oldErr := fs.writable(in.NodeId)
	newParent, newErr := fs.node(in.Newdir)
	if err := cmp.Or(oldErr, newErr); err != nil {
		return status(err)
	}
	if newParent.source != f.source {
		return fuse.EXDEV
	}
	return status(f.rename(&in.Caller, link{oldParent, oldName}, link{newParent, newName}, uint(in.Flags)))
}

func (f *folder) rename(caller *fuse.Caller, from, to link, flags uint) error {
	f.renames.Lock()
	defer f.renames.Unlock()
	oldDir, _, oldErr := f.follow(caller, from.parent)
	defer oldDir.drop()
	newDir, _, newErr := f.follow(caller, to.parent)
	defer newDir.drop()
	if err := cmp.Or(oldErr, newErr); err != nil {
		return err
	}
	exchange := flags&unix.RENAME_EXCHANGE != 0
	err := f.fs.users.as(caller, func() error {
		return f.dir.ChangeName(oldDir.fd, from.name, false, func() error {
			return f.dir.ChangeName(newDir.fd, to.name, !exchange, func() error {
				return unix.Renameat2(oldDir.fd, from.name, newDir.fd, to.name, flags)
			})
		})
	})
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	moved := f.unbind(from)
	if !exchange {
		f.unlinked(to)
	} else if other := f.unbind(to); other != nil {
		f.bind(from, other)
	}
	if moved != nil {
		f.bind(to, moved)
	}
	return nil
}
