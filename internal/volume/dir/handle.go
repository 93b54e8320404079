package dir

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
)

const (
	// readAttempts is how many versions a read tries to cache before it leaves a
	// file that keeps changing to the source.
	readAttempts = 3
	// retryInterval is how often a closed file's failed write-back is tried again.
	retryInterval = time.Second
)

// Handle is one open of a file. It is safe for concurrent use until Close.
type Handle struct{ f *file }

// Attach takes over fd, a regular file of the directory that was just opened,
// without O_APPEND and O_DIRECT. Of flags, which it was opened with, only the
// access mode and O_CREAT count. A file for writing should be open for reading
// too, or its data passes through the kernel's cache.
func (d *Directory) Attach(fd, flags int, path string) (*Handle, error) {
	opened := newDescriptor(fd, path, flags&unix.O_ACCMODE)
	var stat unix.Statx_t
	err := statx(fd, "", versionMask, &stat)
	switch {
	case err != nil:
	case !isRegular(&stat):
		err = unix.EINVAL
	case opened.access != unix.O_RDONLY && d.ReadOnly():
		err = unix.EROFS
	default:
		if f := d.hold(IDOf(&stat), true); f != nil {
			return f.open(opened, path, flags&unix.O_CREAT != 0)
		}
		err = unix.ESTALE
	}
	_ = opened.close() // unused
	return nil, err
}

func (f *file) open(opened *descriptor, path string, isNew bool) (*Handle, error) {
	f.life.Lock()
	f.opens++
	reads := opened.access != unix.O_WRONLY && f.reader.CompareAndSwap(nil, opened)
	writes := opened.access != unix.O_RDONLY && f.writer.CompareAndSwap(nil, opened)
	if reads || writes {
		f.descriptors = append(f.descriptors, opened)
	} else {
		defer opened.close()
	}
	err := opened.control(func(fd int) error { return f.validate(fd, path, isNew) })
	f.life.Unlock()
	h := &Handle{f}
	if err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// validate is the check at an open.
func (f *file) validate(fd int, path string, isNew bool) error {
	f.mu.Lock()
	err := f.checkLocked(fd)
	version, quiet := f.version, f.opens == 1 && f.changing == 0
	f.mu.Unlock()
	if err != nil {
		return err
	}
	// A write that failed may have left the file longer than its pages.
	p := f.pages.Load()
	if p == nil || f.opens == 1 && (isNew || p.object.Size() != version.Size) {
		f.stale.Store(true)
	}
	if f.stale.Load() {
		return f.renew(fd, path, isNew)
	}
	if quiet {
		p.rewrap(path, version)
	}
	return nil
}

// Close ends the handle. The last one closes the file's descriptors, once its
// dirty pages are written: if they cannot be, it goes on trying by itself.
func (h *Handle) Close() {
	f := h.f
	if f.tryClose() {
		return
	}
	go func() {
		for closed := false; !closed; closed = f.tryClose() {
			select {
			case <-f.dir.done:
				return
			case <-time.After(retryInterval):
			}
		}
	}()
}

func (f *file) tryClose() bool {
	f.life.Lock()
	if p := f.pages.Load(); f.opens == 1 && p != nil {
		if f.removed() {
			f.stale.Store(true)
			f.abandon(p)
		} else if f.writeBack() != nil {
			f.life.Unlock()
			return false
		}
		p.object.Settle()
	}
	if f.opens--; f.opens == 0 {
		_ = f.closeDescriptors() // direct writes have reported their own errors
	}
	f.life.Unlock()
	f.dir.letGo(f)
	return true
}

// removed reports whether the file has no name left, or is lost to its server.
func (f *file) removed() bool {
	var stat unix.Statx_t
	err := f.descriptor().control(func(fd int) error { return statx(fd, "", unix.STATX_NLINK, &stat) })
	return errors.Is(err, unix.ESTALE) || err == nil && stat.Nlink == 0
}

// abandon frees the dirty pages of a removed file, even if its source fails.
func (f *file) abandon(p *pages) {
	if f.writeBack() != nil {
		p.abandoned.Store(true)
		_ = p.object.Truncate(0) // which now leaves the store alone
	}
}

// ReadCached is [Handle.ReadAt] if it need not wait for the source.
func (h *Handle) ReadCached(p []byte, off int64) (n int, ok bool) {
	f := h.f
	if !f.fresh() || !f.use.TryRLock() {
		return 0, false
	}
	defer f.use.RUnlock()
	pages := f.pages.Load()
	if pages == nil || f.stale.Load() {
		return 0, false
	}
	n = int(min(int64(len(p)), pages.object.Size()-off))
	if n <= 0 {
		return 0, true
	}
	return n, pages.object.ReadCached(p[:n], off)
}

// ReadAt implements [io.ReaderAt]. The bytes are of one version.
func (h *Handle) ReadAt(p []byte, off int64) (n int, err error) {
	for range readAttempts {
		err = h.f.with(func(o *cache.Object) (err error) {
			n, err = o.ReadAt(p, off)
			return err
		})
		// The second is from a read ahead that began while the file was closed.
		if !errors.Is(err, errChanged) && !errors.Is(err, os.ErrClosed) {
			return n, err
		}
	}
	d := h.f.reader.Load()
	if d == nil {
		return 0, unix.ESTALE
	}
	if err := h.f.writeBack(); err != nil {
		return 0, err
	}
	return d.data().ReadAt(p, off)
}

// modify is file.with for a change.
func (h *Handle) modify(change func(*cache.Object) error) error {
	if h.f.writer.Load() == nil {
		return unix.EBADF
	}
	return h.f.with(func(o *cache.Object) error {
		h.f.outdate()
		return change(o)
	})
}

// WriteAt implements [io.WriterAt].
func (h *Handle) WriteAt(p []byte, off int64) (int, error) {
	return h.write(p, func(*cache.Object) int64 { return off })
}

// Append writes at the file's end, wherever others have put that. Calls for one
// file must not overlap.
func (h *Handle) Append(p []byte) (int, error) {
	if err := h.f.revalidate(h.f.check); err != nil {
		return 0, err
	}
	return h.write(p, (*cache.Object).Size)
}

func (h *Handle) write(p []byte, where func(*cache.Object) int64) (n int, err error) {
	err = h.modify(func(o *cache.Object) (err error) {
		h.f.written.Store(fileClock())
		n, err = o.WriteAt(p, where(o))
		return err
	})
	return n, err
}

// Truncate sets the file's length.
func (h *Handle) Truncate(size int64) error {
	return h.modify(func(o *cache.Object) error { return o.Truncate(size) })
}

// Allocate is fallocate(2), for the modes that move no data.
func (h *Handle) Allocate(mode uint32, off, length int64) error {
	const erases = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if mode&^(erases|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return unix.EOPNOTSUPP
	}
	return h.modify(func(o *cache.Object) error {
		if err := o.WriteBack(); err != nil {
			return err
		}
		if within := min(length, o.Size()-off); mode&erases != 0 && within > 0 {
			if err := o.Zero(off, within, mode&unix.FALLOC_FL_PUNCH_HOLE != 0); err != nil {
				return err
			}
		}
		if mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
			return nil
		}
		err := h.control(func(fd int) error {
			return h.f.change(fd, func() error { return unix.Fallocate(fd, mode&^erases, off, length) })
		})
		if mode&unix.FALLOC_FL_KEEP_SIZE != 0 || off+length <= o.Size() {
			return err
		}
		if err != nil {
			h.f.stale.Store(true) // it may have grown part of the way
			return err
		}
		return o.Truncate(off + length)
	})
}

func (h *Handle) control(use func(fd int) error) error {
	d := h.f.descriptor()
	if d == nil {
		return unix.ESTALE
	}
	return d.control(use)
}

// Extent describes the run of bytes at off, as [cache.Object.Extent] does. At
// the end of the file it returns [io.EOF].
func (h *Handle) Extent(off, limit int64) (length int64, hole bool, err error) {
	err = h.f.with(func(o *cache.Object) (err error) {
		if limit = min(limit, o.Size()-off); limit <= 0 {
			return io.EOF
		}
		length, hole, err = o.Extent(off, limit)
		return err
	})
	return length, hole, err
}

// DropPrivileges clears the set-user-ID and set-group-ID bits, as a write by an
// ordinary user must. The source would not if the daemon is root. It reports
// whether there were any.
func (h *Handle) DropPrivileges() (bool, error) {
	if err := h.f.revalidate(h.f.check); err != nil {
		return false, err
	}
	h.f.mu.Lock()
	mode := uint32(h.f.mode)
	h.f.mu.Unlock()
	kept := mode &^ unix.S_ISUID
	if mode&unix.S_IXGRP != 0 {
		kept &^= unix.S_ISGID
	}
	if kept == mode {
		return false, nil
	}
	err := h.control(func(fd int) error {
		return h.f.change(fd, func() error { return unix.Fchmod(fd, kept&^unix.S_IFMT) })
	})
	if errors.Is(err, unix.EPERM) {
		return true, nil // the daemon is an ordinary user to this source
	}
	return true, err
}

// Version returns the version that the source had at the last look.
func (h *Handle) Version() Version {
	h.f.mu.Lock()
	defer h.f.mu.Unlock()
	return h.f.version
}

// Revalidate looks for outside changes now.
func (h *Handle) Revalidate() error { return h.f.revalidate(h.f.checkServer) }

// WriteBack gives the source every write that has returned.
func (h *Handle) WriteBack() error { return h.f.writeBack() }

// Flush makes every write that has returned durable.
func (h *Handle) Flush() error { return h.f.with((*cache.Object).Flush) }
