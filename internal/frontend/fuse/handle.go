package fuse

import (
	"io"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// descriptorsPerFile is what an open file can cost: the handle's own, one for
// direct reads, and the node's anchor.
const descriptorsPerFile = 3

// contents is the bytes of an open file, as [dir.Handle] describes them.
type contents interface {
	io.ReaderAt
	io.WriterAt
	ReadCached(p []byte, off int64) (int, bool)
	Allocate(mode uint32, off, length int64) error
	Find(off int64, whence int) (int64, error)
	Flush(dataOnly bool) error
}

// handle is an open file or directory.
type handle struct {
	node     *node // nil for the root
	contents contents
	file     *dir.Handle // the contents again, or nil for a disk
	listing  *listing
	writes   bool
	// readWrite is set for O_RDWR, which a mapping needs to store into the file.
	readWrite bool
	thread    uint32 // that opened it
	// cached is set if reads and writes pass through the kernel's cache.
	cached bool
	// unflushed is set if the kernel does not tell of each close.
	unflushed bool
	// passes is set if the kernel has the source's own file.
	passes bool
	// writesTo is that file, if the kernel writes it without the daemon.
	writesTo *backing
	// opener has the rights for a mapping's dirty pages, which come with no caller.
	opener  *rights
	user    uint32 // who is charged for its descriptors
	release func() // of descriptors
	// failed is the last write past the end that was not made in full.
	failed atomic.Pointer[failedWrite]
}

func (fs *fileSystem) handle(id uint64) (*handle, error) {
	h := fs.handles.get(id)
	if h == nil || h.node != nil && h.node.source.isGone() {
		return nil, unix.ESTALE
	}
	return h, nil
}

// addFile gives the kernel a handle. The file is nil for a disk, and is closed
// if there is an error.
func (fs *fileSystem) addFile(caller *fuse.Caller, n *node, file *dir.Handle, flags uint32, out *fuse.OpenOut) (err error) {
	h := &handle{node: n, user: caller.Uid, writes: flags&unix.O_ACCMODE != unix.O_RDONLY, release: func() {}}
	h.readWrite, h.thread = flags&unix.O_ACCMODE == unix.O_RDWR, caller.Pid
	if disk := n.source.disk; file == nil {
		h.contents = openDisk{disk, disk.ForClient()}
	} else {
		if h.release, err = descriptors.take(caller.Uid, descriptorsPerFile); err != nil {
			file.Close()
			n.source.folder.closed(n)
			return err
		}
		h.contents, h.file = file, file
		file.SetView(n.id)
		if h.writes {
			h.opener = fs.users.rightsOf(caller)
		}
	}
	h.open(caller, flags, out)
	n.source.opens.Add(1)
	out.Fh = fs.handles.add(h)
	return nil
}

// change runs work, which alters the file's bytes, with a caller's rights. The
// source then applies its quotas and reserved blocks, and clears the set-user-ID
// and set-group-ID bits as it would for that caller.
func (h *handle) change(who *rights, work func() error) error {
	hadSetID := h.file.State().SetID
	err := who.do(work)
	if hadSetID {
		h.node.dropAttributes()
	}
	return err
}

// changeAs is change for a request. A disk is written with the daemon's rights.
func (h *handle) changeAs(caller *fuse.Caller, work func() error) error {
	if h.file == nil {
		return work()
	}
	return h.change(h.node.source.fs.users.rightsOf(caller), work)
}

// truncate leaves the times to the source. Nothing else comes with a size.
func (f *folder) truncate(in *fuse.SetAttrIn, r *reference) (err error) {
	var file *dir.Handle
	if id, ok := in.GetFh(); ok {
		h, err := f.fs.handle(id)
		if err != nil {
			return err
		}
		if h.isUndoing(in) {
			return nil
		}
		file = h.file
	} else {
		if file, err = f.openFile(&in.Caller, r, "", unix.O_WRONLY); err != nil {
			return err
		}
		defer file.Close()
		file.SetView(in.NodeId)
	}
	err = f.fs.users.as(&in.Caller, func() error { return file.Truncate(int64(in.Size)) })
	if n := f.fs.nodes.get(in.NodeId); err == nil && n != nil {
		n.noteTruncated(int64(in.Size))
	}
	return err
}

type failedWrite struct {
	thread uint32
	when   time.Time
}

// isUndoing reports whether a truncation would cut off someone else's bytes by
// mistake. When an asynchronous write past the end fails, the kernel truncates
// the file to the size that it knew, which may be out of date.
func (h *handle) isUndoing(in *fuse.SetAttrIn) bool {
	failed := h.failed.Swap(nil)
	if failed == nil || failed.thread != in.Pid || time.Since(failed.when) > dir.Timeout {
		return false
	}
	return h.file.Revalidate() != nil || !h.node.endsAt(h.file.Version().Size)
}

// Flush comes at each close of a descriptor, and is where close gets its error.
func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h := fs.handles.get(in.Fh)
	if h == nil {
		return fuse.EBADF
	}
	err := h.settle()
	h.node.locks.Load().release(func(owner lockOwner, _ *holder) bool { return owner == lockOwner{id: in.LockOwner} })
	return status(err)
}

func (h *handle) settle() error {
	if h.file == nil { // A disk has one cache, whatever the way in.
		return nil
	}
	return h.file.Settle()
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	h := fs.handles.remove(in.Fh)
	if h == nil {
		return
	}
	n := h.node
	n.locks.Load().release(func(_ lockOwner, holder *holder) bool { return holder.through == h })
	n.source.opens.Add(-1)
	finish := func() {
		defer func() { <-n.source.closes }()
		_ = h.settle() // A mapping's pages can follow the last close, and nobody is left to tell.
		h.recordGrowth()
		h.noteMapping()
		h.close()
		if h.file != nil {
			h.file.Close()
			n.source.folder.closed(n)
		}
		h.release()
	}
	select {
	case n.source.closes <- struct{}{}:
		finish()
	default: // The source may have stalled, and the request has one of the kernel's background slots.
		go func() {
			n.source.closes <- struct{}{}
			finish()
		}()
	}
}
