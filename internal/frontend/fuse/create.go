package fuse

import (
	"cmp"
	"errors"
	"runtime"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// withUmask runs create with a caller's umask, which the source then applies
// unless the directory has a default ACL.
func withUmask(mode, umask uint32, create func(mode uint32) error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// Threads share one umask until they unshare it.
	if unix.Unshare(unix.CLONE_FS) != nil {
		return create(mode &^ umask)
	}
	defer unix.Umask(unix.Umask(int(umask)))
	return create(mode)
}

// creating runs work on the directory in which a request makes a file.
func (fs *fileSystem) creating(in *fuse.InHeader, work func(s search, parent *node, p place) error) fuse.Status {
	f, parent, err := fs.writable(in.NodeId)
	if err = cmp.Or(err, fs.users.mayCreate(&in.Caller)); err != nil {
		return status(err)
	}
	return status(f.in(&in.Caller, parent, func(s search, p place) error { return work(s, parent, p) }))
}

// create runs its last argument as the caller, to give the directory of a request a new name.
func (fs *fileSystem) create(in *fuse.InHeader, name string, mode, umask uint32, out *fuse.EntryOut, create func(dir int, mode uint32) error) fuse.Status {
	return fs.creating(in, func(s search, parent *node, p place) error {
		err := s.alter(&in.Caller, p.reference, func() error {
			return withUmask(mode, umask, func(mode uint32) error { return create(p.fd, mode) })
		})
		if err != nil {
			return err
		}
		return s.enterName(p.fd, &entry{at: link{parent, name}, isNew: true}, out)
	})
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

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.createFile(in, name, unix.O_CREAT|unix.O_EXCL, out)
}

func (fs *fileSystem) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.createFile(in, "", unix.O_TMPFILE|int(in.Flags&unix.O_EXCL), out)
}

func (fs *fileSystem) createFile(in *fuse.CreateIn, name string, flags int, out *fuse.CreateOut) fuse.Status {
	return fs.creating(&in.InHeader, func(s search, parent *node, p place) error {
		fd := -1
		err := s.alter(&in.Caller, p.reference, func() error {
			return withUmask(in.Mode&0o7777, in.Umask, func(mode uint32) (err error) {
				fd, err = unix.Openat(p.fd, cmp.Or(name, "."), flags|unix.O_RDWR|unix.O_CLOEXEC, mode)
				return err
			})
		})
		if errors.Is(err, unix.EEXIST) && in.Flags&unix.O_EXCL == 0 {
			// It was made since the lookup. The kernel will look again, and check it.
			return unix.ESTALE
		} else if err != nil {
			return err
		}
		e, path := entry{isNew: true}, ""
		if name != "" {
			e.at, path = link{parent, name}, p.child(name)
		}
		return s.adopt(fd, &e, path, in.Flags, out)
	})
}

// adopt takes over the descriptor of a new file.
func (s search) adopt(fd int, e *entry, path string, flags uint32, out *fuse.CreateOut) error {
	r, err := duplicate(fd)
	if err != nil {
		unix.Close(fd)
		return err
	}
	defer r.drop()
	if err := s.look(fd, "", &e.sighting); err != nil {
		unix.Close(fd)
		return err
	}
	file, err := s.dir.AttachSeen(fd, unix.O_RDWR, path, &e.stat, e.generation)
	if err != nil {
		return err
	}
	n, err := s.enter(e, &out.EntryOut)
	if err != nil {
		file.Close()
		return err
	}
	s.opened(n, r)
	if err = s.fs.addFile(s.caller, n, file, flags, &out.OpenOut); err != nil {
		s.fs.Forget(n.id, 1) // The kernel will not hear of the node.
	}
	return err
}
