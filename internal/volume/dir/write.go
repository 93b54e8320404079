package dir

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir/source"
)

// A change is an ordinary system call on the source, made on the calling thread
// and with its rights. The cache is told afterwards, so no page is ever dirty.

const (
	// A network file system's server is asked about this many changes in a row,
	// and about one more for each bytesPerCheck of the file that are cached.
	minChecks     = 8
	bytesPerCheck = 64 * size.KiB
)

// edit is one change to a file's bytes.
type edit struct {
	// apply changes the source.
	apply func(fd int) error
	// newSize gives the size that a file of the old size has afterwards.
	newSize func(old int64) int64
	// update makes the same change to the cache.
	update func(*cache.Object) error
}

func (h *Handle) modify(e edit) error {
	f := h.file
	f.writing.Lock()
	defer f.writing.Unlock()
	p := f.current()
	if p == nil {
		return unix.ESTALE
	}
	if !h.worthChecking(p) {
		p.MarkStale()
	}
	err := h.descriptor.Control(func(fd int) error {
		defer f.dir.noteChange(f.id.Device, fd)
		return p.Change(fd, func() error {
			if err := h.beginWrite(p, fd); err != nil {
				return err
			}
			return e.apply(fd)
		})
	})
	h.unsynced.Store(true)
	defer h.logWrite(p)
	// Any other size means that someone else has written at the same moment.
	state := p.State()
	if state.Stale || state.Version.Size != e.newSize(p.object.Size()) || e.update(p.object) != nil {
		p.MarkStale()
	}
	return err
}

// worthChecking counts a change, and reports whether to keep the pages through
// it. On a network file system that takes two round trips for each change, so a
// long run of changes is cheaper if the pages are given up and read again.
func (h *Handle) worthChecking(p *pages) bool {
	if first := h.unsettled.Add(1) == 1; h.fileSystem.local {
		return true
	} else if first {
		resident, _ := p.object.Usage()
		h.checksLeft = minChecks + resident/bytesPerCheck
	}
	h.checksLeft--
	return h.checksLeft >= 0
}

// request is one call of the source, in the form that a model or a fault wraps.
type request struct {
	devices.Device // Only WriteAt and Flush are called.
	run            func() error
}

func (r request) WriteAt(b []byte, _ int64) (int, error) { return len(b), r.run() }
func (r request) Flush() error                           { return r.run() }

func (h *Handle) shape(device devices.Device) devices.Device {
	return h.file.dir.options.Shape(device, h.path)
}

// modifyShaped is modify behind the device's faults, as a write of b at off.
func (h *Handle) modifyShaped(b []byte, off int64, e edit) error {
	shape := h.file.dir.options.ShapeWrites
	if shape == nil {
		shape = h.file.dir.options.Shape
	}
	_, err := shape(request{run: func() error { return h.modify(e) }}, h.path).WriteAt(b, off)
	return err
}

// WriteAt implements [io.WriterAt].
func (h *Handle) WriteAt(b []byte, off int64) (int, error) {
	return h.write(b, off, 0, func(int64) int64 { return off })
}

// Append writes at the file's end, wherever others have put that.
func (h *Handle) Append(b []byte) (int, error) {
	return h.write(b, h.Version().Size, unix.RWF_APPEND, func(end int64) int64 { return end })
}

// write asks where for the offset at which the bytes land in a file of a given size.
func (h *Handle) write(b []byte, off int64, flags int, where func(size int64) int64) (n int, err error) {
	err = h.modifyShaped(b, off, edit{
		apply: func(fd int) (err error) {
			n, err = writeAll(fd, b, off, flags)
			return err
		},
		newSize: func(old int64) int64 {
			if n == 0 {
				return old
			}
			return max(old, where(old)+int64(n))
		},
		update: func(o *cache.Object) error {
			_, err := o.WriteAt(b[:n], where(o.Size()))
			return err
		},
	})
	return n, err
}

func writeAll(fd int, b []byte, off int64, flags int) (done int, err error) {
	for done < len(b) {
		n, err := unix.Pwritev2(fd, [][]byte{b[done:]}, off+int64(done), flags)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return done, err
		case n == 0:
			return done, io.ErrShortWrite
		default:
			done += n
		}
	}
	return done, nil
}

// Truncate sets the file's length.
func (h *Handle) Truncate(length int64) error {
	return h.modify(edit{
		apply:   func(fd int) error { return unix.Ftruncate(fd, length) },
		newSize: func(int64) int64 { return length },
		update:  func(o *cache.Object) error { return o.Truncate(length) },
	})
}

// Allocate is fallocate(2), for the modes that move no data.
func (h *Handle) Allocate(mode uint32, off, length int64) error {
	const erases = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if mode&^(erases|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return unix.EOPNOTSUPP
	}
	newSize := func(old int64) int64 {
		if mode&unix.FALLOC_FL_KEEP_SIZE != 0 {
			return old
		}
		return max(old, off+length)
	}
	return h.modifyShaped(nil, off, edit{
		apply:   func(fd int) error { return unix.Fallocate(fd, mode, off, length) },
		newSize: newSize,
		update: func(o *cache.Object) error {
			if mode&erases != 0 {
				o.Drop(off, length)
			}
			return o.Truncate(newSize(o.Size()))
		},
	})
}

// Settle lets other programs and hosts see the handle's changes, and makes sure
// that the daemon will see theirs. Call it at each close and before an unlock.
func (h *Handle) Settle() error {
	p := h.file.current()
	if h.unsettled.Swap(0) == 0 || p == nil {
		return nil
	}
	return h.descriptor.Control(func(fd int) error {
		if h.fileSystem.local {
			h.distinguish(p, fd)
			return nil
		}
		// A network file system sends its dirty pages at every close.
		duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		if err == nil {
			err = unix.Close(duplicate)
		}
		if err != nil {
			p.MarkStale()
		}
		return err
	})
}

// distinguish keeps someone else's write within this tick of the clock from
// leaving the file's version as it is. It moves the modification time by a
// nanosecond, which that write would undo.
func (h *Handle) distinguish(p *pages, fd int) {
	version := p.State().Version
	if h.fileSystem.hasFineTimes(version) || version.Mtime != source.CoarseNow() {
		return
	}
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, unix.NsecToTimespec(version.Mtime + 1)}
	err := p.Change(fd, func() error { return unix.UtimesNanoAt(unix.AT_FDCWD, procPath(fd), times, 0) })
	if now := p.State().Version; !h.fileSystem.hasFineTimes(now) && (err != nil || now.Mtime == version.Mtime) {
		now.WaitForNextTick()
	}
}

// dropSecondCopy has the source's kernel drop its clean pages of the file, and
// start to write the others.
func (h *Handle) dropSecondCopy() {
	_ = h.descriptor.Control(func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) }) // It is only advice.
}

// Flush is fsync(2), or fdatasync(2) if dataOnly is set.
func (h *Handle) Flush(dataOnly bool) error {
	options, sync := h.file.dir.options, unix.Fsync
	wrote := h.unsynced.Swap(false)
	if dataOnly {
		sync = unix.Fdatasync
	}
	device := h.shape(request{run: func() error {
		err := h.descriptor.Control(sync)
		if p := h.file.current(); err != nil && p != nil {
			p.MarkStale() // The source may have dropped bytes that the cache holds.
		}
		if wrote && !options.UsesKernelCache {
			h.dropSecondCopy()
		}
		return err
	}})
	if wrote && options.ShapeDeferred != nil {
		if _, err := options.ShapeDeferred(request{run: func() error { return nil }}, h.path).WriteAt(nil, 0); err != nil {
			h.unsynced.Store(true)
			return err
		}
	}
	return device.Flush()
}
