package fuse

import (
	"cmp"
	"errors"
	"io"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxCopy keeps a long copy open to signals.
	maxCopy = 16 * size.MiB
	// syncsDataOnly is FUSE_FSYNC_FDATASYNC.
	syncsDataOnly = 1
	// stallTime is how long a read waits before the daemon looks whether its caller is being killed.
	stallTime = 100 * time.Millisecond
)

// onFile runs work on the handle of a request.
func (fs *fileSystem) onFile(id uint64, work func(*handle) error) fuse.Status {
	h, err := fs.handle(id)
	if err != nil {
		return status(err)
	}
	return status(h.node.source.call(0, func() error { return work(h) }))
}

func (fs *fileSystem) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	h, err := fs.handle(in.Fh)
	if err != nil {
		return nil, status(err)
	}
	off, length := int64(in.Offset), int(in.Size)
	forCache := in.ReadFlags&fuse.READ_LOCKOWNER == 0 // Only a direct read has an owner.
	if forCache {
		h.node.notePages(length)
		h.node.noteCacheRead(byteRange{off, off + int64(length)})
		if h.passes { // This is splice, and the writes that pass through would leave the pages stale.
			go h.node.dropPages(off, int64(length))
		}
	}
	n, hit := h.contents.ReadCached(buffer[:length], off)
	// The kernel would fill the rest of its page with zeroes, and might keep its size.
	if hit && forCache && n < length && h.file != nil && h.node.endsAfter(off+int64(n)) {
		h.file.Doubt()
		hit = false
	}
	var began time.Time
	var result fuse.ReadResult
	if hit {
		result = fuse.ReadResultData(buffer[:n])
	} else {
		began = time.Now()
		if result, err = h.readMiss(interrupted, in, buffer[:length]); err != nil {
			return nil, status(err)
		}
		n = result.Size()
	}
	h.recordRead(off, n, began)
	if forCache && n < length {
		h.node.noteShortRead(off + int64(n))
	}
	return result, fuse.OK
}

// readMiss reads on the request's own thread, since to hand over to another costs
// as much as a hit. A program cannot die until its request has a reply, so if it is
// killed while the source stalls, another goroutine replies. The kernel then refuses
// the late reply.
func (h *handle) readMiss(interrupted <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, error) {
	s, request, thread, done := h.node.source, in.Unique, in.Pid, make(chan struct{})
	defer close(done)
	defer time.AfterFunc(stallTime, func() {
		if !await(done, interrupted, thread) {
			s.fs.server.Fail(request, unix.EINTR)
		}
	}).Stop()
	m := &miss{source: s, buffer: buffer, queued: !s.tryTake(len(buffer))}
	if m.queued {
		giveBack(buffer)
		if err := s.take(len(buffer)); err != nil {
			return nil, err
		}
	}
	n, err := h.contents.ReadAt(buffer, int64(in.Offset))
	if h.hurryWatcher(); err != nil && !errors.Is(err, io.EOF) { // A short read would pass for the end.
		m.Done()
		return nil, err
	}
	m.size = n
	return m, nil
}

// miss is the result of a read of the source. It counts against that until it has
// been sent, or full buffers could pile up without bound.
type miss struct {
	source *source
	buffer []byte
	size   int
	queued bool // in a burst, whose many workers should not each keep a full buffer
}

func (m *miss) Size() int                          { return m.size }
func (m *miss) Bytes([]byte) ([]byte, fuse.Status) { return m.buffer[:m.size], fuse.OK }

func (m *miss) Done() {
	if m.queued {
		giveBack(m.buffer)
	}
	m.source.give(len(m.buffer))
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	h, err := fs.handle(in.Fh)
	if err != nil {
		return 0, status(err)
	}
	off, written, began := int64(in.Offset), 0, time.Now()
	fromMapping := in.WriteFlags&fuse.WRITE_CACHE != 0
	var appends bool
	var wait func()
	if in.Flags&unix.O_APPEND != 0 && !fromMapping && h.file != nil {
		// Writes that passed through may have moved the kernel's end up to the source's.
		if h.passes && h.file.Revalidate() == nil && off <= h.file.Version().Size {
			h.node.noteWritten(off)
		}
		if wait = func() { appends = h.node.startAppend(off) }; !h.node.isPastEnd(off) {
			wait()
			wait = nil
		}
	}
	defer func() {
		if appends {
			h.node.endAppend()
		}
	}()
	if !h.cached && !fromMapping {
		defer h.node.shield(byteRange{off, off + int64(len(data))})()
	}
	err = h.node.source.callWithData(in.Uid, data, wait, func(data []byte) error {
		work := func() (err error) {
			if appends {
				written, err = h.file.Append(data)
			} else {
				written, err = h.contents.WriteAt(data, off)
			}
			return err
		}
		if fromMapping {
			return h.opener.do(func() (err error) {
				written, err = h.writeMapped(data, off)
				return err
			})
		}
		if err := h.changeAs(&in.Caller, work); err != nil && written == 0 {
			return err
		}
		if in.Flags&unix.O_DSYNC != 0 && !h.cached { // After a write through its cache, the kernel asks.
			return h.contents.Flush(in.Flags&unix.O_SYNC != unix.O_SYNC)
		}
		return nil
	})
	if written < len(data) && !fromMapping && h.node.isPastEnd(off+int64(len(data))) {
		h.failed.Store(&failedWrite{in.Pid, time.Now()})
	}
	if written > 0 {
		ledger, file := h.fileLedger()
		ledger.Write(file, off, written, time.Since(began), false)
		h.node.noteWritten(off + int64(written))
		// The kernel dropped these pages before the write, but may have read them again since.
		if !h.cached && !fromMapping && h.node.hasPages.Load() {
			h.node.dropPages(off, int64(written))
		}
	}
	return uint32(written), status(err)
}

// CopyFileRange keeps cp's data out of the kernel's cache. It may stop short.
func (fs *fileSystem) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	from, fromErr := fs.handle(in.FhIn)
	to, toErr := fs.handle(in.FhOut)
	if err := errors.Join(fromErr, toErr); err != nil {
		return 0, status(err)
	}
	done, length := int64(0), int64(min(in.Len, maxCopy))
	var err error
	var n int
	for ; done < length && err == nil; done += int64(n) {
		n, err = copyPiece(&in.Caller, to, int64(in.OffOut)+done, from, int64(in.OffIn)+done, int(min(length-done, maxRequest)))
	}
	if done == 0 && !errors.Is(err, io.EOF) {
		return 0, status(err)
	}
	if done > 0 {
		to.node.noteWritten(int64(in.OffOut) + done)
	}
	return uint32(done), fuse.OK
}

// copyPiece never counts against one source while it waits for the other.
func copyPiece(caller *fuse.Caller, to *handle, toOff int64, from *handle, fromOff int64, length int) (written int, err error) {
	var buffer []byte
	readErr := from.node.source.call(length, func() error {
		buffer = aligned.Get(length)
		n, err := from.contents.ReadAt(buffer, fromOff)
		buffer = buffer[:n]
		return err
	})
	if buffer != nil {
		defer aligned.Put(buffer)
	}
	if len(buffer) == 0 {
		return 0, readErr
	}
	err = to.node.source.callWithData(caller.Uid, buffer, nil, func(data []byte) error {
		return to.changeAs(caller, func() (err error) {
			written, err = to.contents.WriteAt(data, toOff)
			return err
		})
	})
	return written, cmp.Or(err, readErr)
}

func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.onFile(in.Fh, func(h *handle) error { return h.contents.Flush(in.FsyncFlags&syncsDataOnly != 0) })
}

func (fs *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	off, length := int64(in.Offset), int64(in.Length)
	return fs.onFile(in.Fh, func(h *handle) error {
		err := h.changeAs(&in.Caller, func() error { return h.contents.Allocate(in.Mode, off, length) })
		if err == nil && in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
			h.node.noteWritten(off + length)
		}
		return err
	})
}

// Lseek is asked only for SEEK_DATA and SEEK_HOLE.
func (fs *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if int64(in.Offset) < 0 {
		return fuse.Status(unix.ENXIO)
	}
	return fs.onFile(in.Fh, func(h *handle) error {
		found, err := h.contents.Find(int64(in.Offset), int(in.Whence))
		out.Offset = uint64(found)
		return err
	})
}
