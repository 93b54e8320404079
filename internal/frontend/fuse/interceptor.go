package fuse

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// interceptor is the file system as the kernel sees it. It passes each request
// that can wait for a disk through [interceptor.around]. Closing, locking and
// reading extended attributes go straight through.
type interceptor struct{ *fileSystem }

// on serves a call that moves no data, about a node or a name in it.
func (w interceptor) on(op model.Op, stop <-chan struct{}, in *fuse.InHeader, name string, serve func() fuse.Status) fuse.Status {
	// The kernel opens and describes an inode that it has without asking the disk.
	request := model.Request{Op: op, Cached: op == model.Open || op == model.Stat}
	return w.around(&call{Request: request, header: in, interrupted: stop, name: name}, func() (int, fuse.Status) { return 0, w.admitted(in, serve) })
}

// admitted keeps a source that hangs from taking ever more threads.
func (w interceptor) admitted(in *fuse.InHeader, serve func() fuse.Status) fuse.Status {
	if n := w.nodes.get(in.NodeId); n != nil {
		defer n.source.admit()()
	}
	return serve()
}

// onEntry is on for a call whose answer the kernel would cache.
func (w interceptor) onEntry(op model.Op, stop <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut, serve func() fuse.Status) fuse.Status {
	code := w.on(op, stop, in, name, serve)
	if w.options.NoNameCache {
		out.SetEntryTimeout(0)
		out.SetAttrTimeout(0)
	}
	return code
}

func (w interceptor) onAttributes(op model.Op, stop <-chan struct{}, in *fuse.InHeader, out *fuse.AttrOut, serve func() fuse.Status) fuse.Status {
	code := w.on(op, stop, in, "", serve)
	if w.options.NoNameCache {
		out.SetTimeout(0)
	}
	return code
}

func transfer(op model.Op, offset, length uint64) model.Request {
	return model.Request{Op: op, Offset: int64(offset), Length: int64(length), Moved: int64(length)}
}

func (w interceptor) read(stop <-chan struct{}, in *fuse.ReadIn, buffer []byte) (result fuse.ReadResult, code fuse.Status) {
	c := call{Request: transfer(model.Read, in.Offset, uint64(in.Size)), header: &in.InHeader, interrupted: stop}
	c.Direct = in.Flags&unix.O_DIRECT != 0
	code = w.around(&c, func() (int, fuse.Status) {
		if result, code = w.fileSystem.Read(stop, in, buffer); result == nil {
			return 0, code
		}
		return result.Size(), code
	})
	return result, code
}

func (w interceptor) Write(stop <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, code fuse.Status) {
	c := call{Request: transfer(model.Write, in.Offset, uint64(len(data))), header: &in.InHeader, interrupted: stop}
	c.Cached, c.Direct = in.Flags&(unix.O_DSYNC|unix.O_DIRECT) == 0, in.Flags&unix.O_DIRECT != 0
	code = w.around(&c, func() (int, fuse.Status) {
		written, code = w.fileSystem.Write(stop, in, data)
		return int(written), code
	})
	// After a synchronous write that bypasses its cache the kernel sends no fsync.
	// Write has done that itself, and it must still feel its faults.
	if code.Ok() && in.Flags&unix.O_DSYNC != 0 && in.WriteFlags&fuse.WRITE_LOCKOWNER != 0 {
		code = w.on(model.Fsync, stop, &in.InHeader, "", func() fuse.Status { return fuse.OK })
	}
	return written, code
}

func (w interceptor) Fallocate(stop <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	c := call{Request: transfer(model.Write, in.Offset, in.Length), header: &in.InHeader, interrupted: stop}
	c.Cached, c.Moved = true, 0
	return w.around(&c, func() (int, fuse.Status) { return 0, w.fileSystem.Fallocate(stop, in) })
}

// CopyFileRange is refused where data feels its faults here. The kernel then
// copies by reading and writing.
func (w interceptor) CopyFileRange(stop <-chan struct{}, in *fuse.CopyFileRangeIn) (copied uint32, code fuse.Status) {
	if n := w.nodes.get(in.NodeId); n != nil {
		if intercept := n.source.intercept.Load(); intercept != nil && intercept.Ops.Has(model.Write) {
			return 0, fuse.ENOTSUP
		}
	}
	code = w.around(&call{Request: model.Request{Op: model.Write}, header: &in.InHeader, interrupted: stop}, func() (int, fuse.Status) {
		copied, code = w.fileSystem.CopyFileRange(stop, in)
		return int(copied), code
	})
	return copied, code
}

func (w interceptor) Fsync(stop <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return w.on(model.Fsync, stop, &in.InHeader, "", func() fuse.Status { return w.fileSystem.Fsync(stop, in) })
}

func (w interceptor) FsyncDir(stop <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	c := call{Request: model.Request{Op: model.Fsync}, header: &in.InHeader, interrupted: stop, skipsCache: true}
	return w.around(&c, func() (int, fuse.Status) {
		return 0, w.admitted(&in.InHeader, func() fuse.Status { return w.fileSystem.FsyncDir(stop, in) })
	})
}

func (w interceptor) Open(stop <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := w.nodes.get(in.NodeId)
	isUncached := n != nil && !n.hasPages.Load()
	code := w.on(model.Open, stop, &in.InHeader, "", func() fuse.Status { return w.fileSystem.Open(stop, in, out) })
	if code.Ok() && isUncached {
		w.offer(in, *out)
	}
	return code
}

func (w interceptor) OpenDir(stop <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return w.on(model.Open, stop, &in.InHeader, "", func() fuse.Status { return w.fileSystem.OpenDir(stop, in, out) })
}

// list treats a listing as one call, however many pieces the kernel fetches it in.
func (w interceptor) list(stop <-chan struct{}, in *fuse.ReadIn, serve func() fuse.Status) fuse.Status {
	if in.Offset > 0 {
		return w.admitted(&in.InHeader, serve)
	}
	return w.on(model.Readdir, stop, &in.InHeader, "", serve)
}

func (w interceptor) ReadDir(stop <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return w.list(stop, in, func() fuse.Status { return w.fileSystem.ReadDir(stop, in, out) })
}

func (w interceptor) ReadDirPlus(stop <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return w.list(stop, in, func() fuse.Status { return w.fileSystem.ReadDirPlus(stop, in, out) })
}

func (w interceptor) Lookup(stop <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return w.onEntry(model.Stat, stop, in, name, out, func() fuse.Status { return w.fileSystem.Lookup(stop, in, name, out) })
}

func (w interceptor) GetAttr(stop <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return w.onAttributes(model.Stat, stop, &in.InHeader, out, func() fuse.Status { return w.fileSystem.GetAttr(stop, in, out) })
}

func (w interceptor) Statx(stop <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	code := w.on(model.Stat, stop, &in.InHeader, "", func() fuse.Status { return w.fileSystem.Statx(stop, in, out) })
	if w.options.NoNameCache {
		out.SetTimeout(0)
	}
	return code
}

func (w interceptor) Readlink(stop <-chan struct{}, in *fuse.InHeader) (target []byte, code fuse.Status) {
	code = w.on(model.Stat, stop, in, "", func() fuse.Status {
		target, code = w.fileSystem.Readlink(stop, in)
		return code
	})
	return target, code
}

func (w interceptor) SetAttr(stop <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return w.onAttributes(model.Setattr, stop, &in.InHeader, out, func() fuse.Status { return w.fileSystem.SetAttr(stop, in, out) })
}

func (w interceptor) SetXAttr(stop <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return w.on(model.Setattr, stop, &in.InHeader, "", func() fuse.Status { return w.fileSystem.SetXAttr(stop, in, name, value) })
}

func (w interceptor) RemoveXAttr(stop <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return w.on(model.Setattr, stop, in, "", func() fuse.Status { return w.fileSystem.RemoveXAttr(stop, in, name) })
}

func (w interceptor) Create(stop <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return w.onEntry(model.Create, stop, &in.InHeader, name, &out.EntryOut, func() fuse.Status { return w.fileSystem.Create(stop, in, name, out) })
}

func (w interceptor) Tmpfile(stop <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return w.on(model.Create, stop, &in.InHeader, "", func() fuse.Status { return w.fileSystem.Tmpfile(stop, in, out) })
}

func (w interceptor) Mknod(stop <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return w.onEntry(model.Create, stop, &in.InHeader, name, out, func() fuse.Status { return w.fileSystem.Mknod(stop, in, name, out) })
}

func (w interceptor) Mkdir(stop <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return w.onEntry(model.Mkdir, stop, &in.InHeader, name, out, func() fuse.Status { return w.fileSystem.Mkdir(stop, in, name, out) })
}

func (w interceptor) Symlink(stop <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return w.onEntry(model.Link, stop, in, name, out, func() fuse.Status { return w.fileSystem.Symlink(stop, in, target, name, out) })
}

func (w interceptor) Link(stop <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	c := call{Request: model.Request{Op: model.Link}, header: &in.InHeader, interrupted: stop, name: name, other: in.Oldnodeid}
	return w.around(&c, func() (int, fuse.Status) { return 0, w.fileSystem.Link(stop, in, name, out) })
}

func (w interceptor) Rename(stop <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	c := call{Request: model.Request{Op: model.Rename}, header: &in.InHeader, interrupted: stop, name: from, other: in.Newdir, otherName: to}
	return w.around(&c, func() (int, fuse.Status) { return 0, w.fileSystem.Rename(stop, in, from, to) })
}

func (w interceptor) Unlink(stop <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return w.on(model.Unlink, stop, in, name, func() fuse.Status { return w.fileSystem.Unlink(stop, in, name) })
}

func (w interceptor) Rmdir(stop <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return w.on(model.Rmdir, stop, in, name, func() fuse.Status { return w.fileSystem.Rmdir(stop, in, name) })
}
