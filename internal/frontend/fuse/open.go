package fuse

import (
	"cmp"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	// forExec marks the kernel's open of a program to run.
	forExec = 0x20
	// releaseLag allows for the kernel's telling of a file's last close only
	// after close has returned, when the program may be on to its next call.
	releaseLag = 100 * time.Millisecond
)

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n, err := fs.node(in.NodeId)
	if err != nil {
		return status(err)
	}
	if d := n.source.disk; d != nil {
		if in.Flags&unix.O_ACCMODE != unix.O_RDONLY && d.ReadOnly() {
			return fuse.EROFS
		}
		return status(fs.addFile(&in.Caller, n, nil, in.Flags, out))
	}
	f := n.source.folder
	r, path, err := f.locate(&in.Caller, n)
	if err != nil {
		return status(err)
	}
	defer r.drop()
	file, err := f.openFile(&in.Caller, r, path, int(in.Flags))
	if err != nil {
		return status(err)
	}
	// Mappings and sendfile end at the size that the kernel has, which only a new
	// lookup can correct in time.
	if growth := f.refreshKernel(n, file); (growth > 0 || growth < 0 && in.Flags&forExec != 0) && f.askRetry(in.Pid) {
		file.Close()
		return status(unix.ESTALE)
	}
	f.endRetry(in.Pid, f.retryOf(in.Pid))
	f.opened(n, r)
	return status(fs.addFile(&in.Caller, n, file, in.Flags, out))
}

// askRetry reports false if the thread has had its one retry.
func (f *folder) askRetry(thread uint32) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.expectRetry(thread)
}

// openFile opens the regular file that r refers to, with the caller's rights.
func (f *folder) openFile(caller *fuse.Caller, r *reference, path string, flags int) (*dir.Handle, error) {
	access, fd := min(flags&unix.O_ACCMODE, unix.O_RDWR), -1
	if access != unix.O_RDONLY && f.dir.ReadOnly() {
		return nil, unix.EROFS
	}
	run := f.fs.users.as
	if flags&forExec != 0 { // which needs no right to read
		run = f.fs.users.either
	}
	err := run(caller, func() (err error) {
		fd, err = unix.Open(r.path(), access|flags&unix.O_NOATIME|unix.O_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	return f.dir.Attach(fd, access, path)
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.createFile(in, name, unix.O_CREAT|unix.O_EXCL, out)
}

func (fs *fileSystem) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return fs.createFile(in, "", unix.O_TMPFILE|int(in.Flags&unix.O_EXCL), out)
}

func (fs *fileSystem) createFile(in *fuse.CreateIn, name string, flags int, out *fuse.CreateOut) fuse.Status {
	f, parent, err := fs.writable(in.NodeId)
	if err = cmp.Or(err, fs.users.mayCreate(&in.Caller)); err != nil {
		return status(err)
	}
	return status(f.in(&in.Caller, parent, func(dir *reference) error {
		mode, inherits := maskMode(dir, in.Mode&0o7777, in.Umask)
		fd := -1
		err := f.alter(&in.Caller, dir, func() (err error) {
			fd, err = unix.Openat(dir.fd, cmp.Or(name, "."), flags|unix.O_RDWR|unix.O_CLOEXEC, mode)
			if err == nil && !inherits {
				restoreMode(fd, mode)
			}
			return err
		})
		if errors.Is(err, unix.EEXIST) && in.Flags&unix.O_EXCL == 0 {
			// It was made since the lookup. The kernel will look again, and check it.
			return unix.ESTALE
		} else if err != nil {
			return err
		}
		at, path := link{}, ""
		if name != "" {
			at = link{parent, name}
			path, _ = f.pathOf(at)
		}
		return f.adopt(&in.Caller, fd, at, path, in.Flags, out)
	}))
}

// adopt takes over the descriptor of a new file.
func (f *folder) adopt(caller *fuse.Caller, fd int, at link, path string, flags uint32, out *fuse.CreateOut) error {
	anchor, err := unix.Open(procPath(fd), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		unix.Close(fd)
		return err
	}
	r := newReference(anchor)
	defer r.drop()
	file, err := f.dir.Attach(fd, unix.O_RDWR, path)
	if err != nil {
		return err
	}
	n, err := f.enterOpen(at, r, true, &out.EntryOut)
	if err != nil {
		file.Close()
		return err
	}
	f.opened(n, r)
	if err = f.fs.addFile(caller, n, file, flags, &out.OpenOut); err != nil {
		f.fs.Forget(n.id, 1) // The kernel will not hear of the node.
	}
	return err
}
