package fuse

import (
	"cmp"
	"errors"
	"io"
	"sync/atomic"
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

// contents is the bytes of an open file, as [dir.Handle] describes them.
type contents interface {
	io.ReaderAt
	io.WriterAt
	ReadCached(p []byte, off int64) (int, bool)
	Append(p []byte) (int, error)
	Truncate(size int64) error
	Allocate(mode uint32, off, length int64) error
	Extent(off, limit int64) (length int64, hole bool, err error)
	DropPrivileges() (bool, error)
	WriteBack() error
	Flush() error
	Close()
}

// handle is an open file or directory.
type handle struct {
	node     *node // nil for the root
	contents contents
	listing  *listing
	writes   bool
	// cached counts the bytes read into the kernel's cache on a kernel that
	// cannot map a file which is open for direct I/O. It is nil on others.
	cached *atomic.Int64
}

func (fs *fileSystem) handle(id uint64) (*handle, error) {
	h := fs.handles.get(id)
	if h == nil || h.node != nil && h.node.source.isGone() {
		return nil, unix.ESTALE
	}
	return h, nil
}

func (fs *fileSystem) addFile(n *node, file contents, flags uint32, out *fuse.OpenOut) {
	h := &handle{node: n, contents: file, writes: flags&unix.O_ACCMODE != unix.O_RDONLY}
	if fs.mapsDirect || flags&unix.O_DIRECT != 0 || n.source.disk != nil {
		out.OpenFlags = fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES
	} else {
		h.cached = new(atomic.Int64)
	}
	n.source.opens.Add(1)
	out.Fh = fs.handles.add(h)
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n, err := fs.node(in.NodeId)
	if err != nil {
		return status(err)
	}
	if d := n.source.disk; d != nil {
		if in.Flags&unix.O_ACCMODE != unix.O_RDONLY && d.ReadOnly() {
			return fuse.EROFS
		}
		fs.addFile(n, d, in.Flags, out)
		return fuse.OK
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
	fs.addFile(n, file, in.Flags, out)
	return fuse.OK
}

// refreshKernel makes the kernel drop attributes that a check has found old. It
// returns how much longer the file is than the kernel knows.
func (f *folder) refreshKernel(n *node, file *dir.Handle) (growth int64) {
	now := file.Version()
	f.mu.Lock()
	told := n.told
	f.mu.Unlock()
	if told != now {
		f.fs.server.InodeNotify(n.id, -1, 0)
	}
	return now.Size - max(told.Size, n.written.Load())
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
	reopen := func(access int) (int, error) {
		return unix.Open(r.path(), access|flags&unix.O_NOATIME|unix.O_CLOEXEC, 0)
	}
	run := f.fs.users.as
	if flags&forExec != 0 { // which needs no right to read
		run = f.fs.users.either
	}
	err := run(caller, func() (err error) {
		if access == unix.O_WRONLY {
			if fd, err = reopen(unix.O_RDWR); !errors.Is(err, unix.EACCES) {
				access = unix.O_RDWR
				return err
			}
		}
		fd, err = reopen(access)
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
		return f.adopt(fd, at, path, in.Flags, out)
	}))
}

// adopt takes over the descriptor of a new file.
func (f *folder) adopt(fd int, at link, path string, flags uint32, out *fuse.CreateOut) error {
	anchor, err := unix.Open(procPath(fd), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		unix.Close(fd)
		return err
	}
	r := newReference(anchor)
	defer r.drop()
	file, err := f.dir.Attach(fd, unix.O_RDWR|unix.O_CREAT, path)
	if err != nil {
		return err
	}
	n, err := f.enterOpen(at, r, true, &out.EntryOut)
	if err != nil {
		file.Close()
		return err
	}
	f.opened(n, r)
	f.fs.addFile(n, file, flags, &out.OpenOut)
	return nil
}

// Flush comes at each close of a descriptor, and is where close gets its error.
func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h := fs.handles.get(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	var err error
	locks := h.node.locks.Load()
	if h.writes || locks != nil {
		err = h.contents.WriteBack()
	}
	locks.release(func(owner lockOwner, _ *holder) bool { return owner == lockOwner{id: in.LockOwner} })
	return status(err)
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	h := fs.handles.remove(in.Fh)
	if h == nil {
		return
	}
	n := h.node
	n.locks.Load().release(func(_ lockOwner, holder *holder) bool { return holder.through == h })
	left := n.source.opens.Add(-1)
	// The request has one of the kernel's background slots, and the source may stall.
	go func() {
		n.source.closes <- struct{}{}
		h.contents.Close()
		<-n.source.closes
		last := left == 0
		if f := n.source.folder; f != nil {
			last = f.closed(n)
		}
		if last && n.mapped.Swap(false) {
			fs.server.InodeNotify(n.id, 0, 0)
		}
	}()
}
