package fuse

import (
	"errors"
	"io"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxKernelCached is how much of an open file an older kernel may hold twice.
	maxKernelCached = 32 * size.MiB
	// maxCopy keeps a long copy open to signals.
	maxCopy = 16 * size.MiB
)

// call runs work that may wait for the source's data.
func (s *source) call(work func() error) error {
	select {
	case s.calls <- struct{}{}:
	case <-s.gone:
		return unix.ESTALE
	}
	defer func() { <-s.calls }()
	return work()
}

// onFile runs work on the file of a request.
func (fs *fileSystem) onFile(id uint64, work func(contents) error) fuse.Status {
	h, err := fs.handle(id)
	if err != nil {
		return status(err)
	}
	return status(h.node.source.call(func() error { return work(h.contents) }))
}

func (fs *fileSystem) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	h, err := fs.handle(in.Fh)
	if err != nil {
		return nil, status(err)
	}
	if in.ReadFlags&fuse.READ_LOCKOWNER == 0 { // only a direct read has an owner
		fs.noteCached(h, len(buffer))
	}
	off := int64(in.Offset)
	if n, ok := h.contents.ReadCached(buffer, off); ok {
		return fuse.ReadResultData(buffer[:n]), fuse.OK
	}
	// A miss runs apart, so that a program can be killed while its source stalls.
	m := &miss{done: make(chan struct{})}
	go m.run(h, off, len(buffer))
	if !await(m.done, interrupted, in.Pid) {
		go func() {
			<-m.done
			m.Done()
		}()
		return nil, fuse.EINTR
	}
	if m.err != nil && !errors.Is(m.err, io.EOF) { // a short read would pass for the end
		m.Done()
		return nil, status(m.err)
	}
	return m, fuse.OK
}

func (fs *fileSystem) noteCached(h *handle, bytes int) {
	h.node.mapped.Store(true)
	if h.cached != nil && h.cached.Add(int64(bytes)) >= maxKernelCached {
		h.cached.Store(0)
		go fs.server.InodeNotify(h.node.id, 0, 0) // which waits for this very read
	}
}

// miss is a read of the source, and then its result.
type miss struct {
	data []byte
	err  error
	done chan struct{}
}

func (m *miss) run(h *handle, off int64, length int) {
	defer close(m.done)
	m.err = h.node.source.call(func() error {
		m.data = aligned.Get(length)
		n, err := h.contents.ReadAt(m.data, off)
		m.data = m.data[:n]
		return err
	})
}

func (m *miss) Size() int                          { return len(m.data) }
func (m *miss) Bytes([]byte) ([]byte, fuse.Status) { return m.data, fuse.OK }

// Slices has the bytes sent from where they are.
func (m *miss) Slices() ([][]byte, fuse.Status) { return [][]byte{m.data}, fuse.OK }

func (m *miss) Done() {
	if m.data != nil {
		aligned.Put(m.data)
		m.data = nil
	}
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	n := 0
	code := fs.onFile(in.Fh, func(file contents) (err error) {
		if in.WriteFlags&fuse.WRITE_CACHE != 0 { // a mapping's dirty page
			n, err = file.WriteAt(data, int64(in.Offset))
			return err
		}
		if in.Uid != 0 || in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			if err := fs.dropPrivileges(in.NodeId, file); err != nil {
				return err
			}
		}
		if in.Flags&unix.O_APPEND != 0 {
			n, err = file.Append(data) // the kernel's idea of the end may be old
		} else {
			n, err = file.WriteAt(data, int64(in.Offset))
		}
		if err == nil && in.Flags&unix.O_DSYNC != 0 {
			err = file.Flush()
		}
		return err
	})
	if n > 0 {
		fs.noteWritten(in.NodeId, int64(in.Offset)+int64(n))
	}
	return uint32(n), code
}

// noteWritten tells the kernel's own extensions from others. It holds the inode
// to make one, so they come in order.
func (fs *fileSystem) noteWritten(id uint64, end int64) {
	if n := fs.nodes.get(id); n != nil && end > n.written.Load() {
		n.written.Store(end)
	}
}

// CopyFileRange keeps cp's data out of the kernel's cache. It may stop short.
func (fs *fileSystem) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	buffer := aligned.Get(int(min(in.Len, maxRequest)))
	defer aligned.Put(buffer)
	done, code := int64(0), fuse.OK
	for length := int64(min(in.Len, maxCopy)); done < length && code.Ok(); {
		piece := buffer[:min(length-done, int64(len(buffer)))]
		code = fs.onFile(in.FhIn, func(from contents) error {
			n, err := from.ReadAt(piece, int64(in.OffIn)+done)
			if piece = piece[:n]; errors.Is(err, io.EOF) {
				return nil
			}
			return err
		})
		if !code.Ok() || len(piece) == 0 {
			break
		}
		code = fs.onFile(in.FhOut, func(to contents) error {
			if in.Uid != 0 {
				if err := fs.dropPrivileges(in.NodeIdOut, to); err != nil {
					return err
				}
			}
			n, err := to.WriteAt(piece, int64(in.OffOut)+done)
			done += int64(n)
			return err
		})
	}
	if done == 0 {
		return 0, code
	}
	fs.noteWritten(in.NodeIdOut, int64(in.OffOut)+done)
	return uint32(done), fuse.OK
}

func (fs *fileSystem) dropPrivileges(node uint64, file contents) error {
	dropped, err := file.DropPrivileges()
	if dropped {
		fs.server.InodeNotify(node, -1, 0)
	}
	return err
}

func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.onFile(in.Fh, contents.Flush)
}

func (fs *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.onFile(in.Fh, func(file contents) error {
		if in.Uid != 0 {
			if err := fs.dropPrivileges(in.NodeId, file); err != nil {
				return err
			}
		}
		return file.Allocate(in.Mode, int64(in.Offset), int64(in.Length))
	})
}

// Lseek is asked only for SEEK_DATA and SEEK_HOLE.
func (fs *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	start, wantsHole := int64(in.Offset), in.Whence == unix.SEEK_HOLE
	if start < 0 {
		return fuse.Status(unix.ENXIO)
	}
	return fs.onFile(in.Fh, func(file contents) error {
		for off := start; ; {
			length, hole, err := file.Extent(off, math.MaxInt64-off)
			switch atEnd := errors.Is(err, io.EOF); {
			case atEnd && (!wantsHole || off == start):
				return unix.ENXIO
			case atEnd, err == nil && hole == wantsHole:
				out.Offset = uint64(off)
				return nil
			case err != nil:
				return err
			}
			off += length
		}
	})
}
