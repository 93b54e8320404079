package fuse

import (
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
	f.lookers.note(in.Pid)
	r, file, err := f.openNode(&in.Caller, n, int(in.Flags))
	if err != nil {
		return status(err)
	}
	defer r.drop()
	// Mappings and sendfile end at the size that the kernel has, which only a new
	// lookup can correct in time.
	if growth := f.refreshKernel(n, file); (growth > 0 || growth < 0 && in.Flags&forExec != 0) && f.askRetry(in.Pid, n) {
		file.Close()
		return status(unix.ESTALE)
	}
	f.endCall(in.Pid)
	f.opened(n, r)
	return status(fs.addFile(&in.Caller, n, file, in.Flags, out))
}

// openNode opens a regular file, and also returns a reference to it.
func (f *folder) openNode(caller *fuse.Caller, n *node, flags int) (r *reference, file *dir.Handle, err error) {
	if access := flags & unix.O_ACCMODE; access <= unix.O_RDWR && flags&forExec == 0 && (access == unix.O_RDONLY || !f.dir.ReadOnly()) {
		var seen sighting
		if fd, path, ok := f.openByPath(caller, n, access|flags&unix.O_NOATIME, &seen); ok {
			if r, err = duplicate(fd); err != nil {
				unix.Close(fd)
				return nil, nil, err
			}
			if file, err = f.dir.AttachSeen(fd, access, path, &seen.stat, seen.generation); err != nil {
				r.drop()
			}
			return r, file, err
		}
	}
	r, path, err := f.locate(caller, n)
	if err != nil {
		return nil, nil, err
	}
	if file, err = f.openFile(caller, r, path, flags); err != nil {
		r.drop()
	}
	return r, file, err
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
