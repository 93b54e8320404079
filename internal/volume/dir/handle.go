package dir

import (
	"errors"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/volume/dir/source"
)

// readAttempts is how many versions a read tries to cache before it leaves a
// file that keeps changing to the source.
const readAttempts = 3

// Handle is one open of a file. It is safe for concurrent use until Close.
//
// Each handle has its own descriptor on the source. The source reports a failed
// write-back once to each descriptor, so no client's fsync uses up another's error.
type Handle struct {
	file       *file
	descriptor source.Descriptor
	fileSystem *fileSystem
	path       string
	view       uint64
	bypassed   bool

	// unsettled counts the changes since [Handle.Settle], and unsynced says
	// whether there were any since [Handle.Flush].
	unsettled atomic.Int64
	unsynced  atomic.Bool
	// checksLeft is guarded by file.writing. See [Handle.worthChecking].
	checksLeft int64
	// afterWrites is from [Options.BeforeWrite], and is set under file.writing.
	afterWrites func()
}

// Attach takes over fd, a regular file of the directory that was just opened,
// without O_APPEND and O_DIRECT. Of flags, which it was opened with, only the
// access mode counts.
func (d *Directory) Attach(fd, flags int, path string) (*Handle, error) {
	var stat unix.Statx_t
	if err := statx(fd, "", versionMask, &stat); err != nil {
		unix.Close(fd)
		return nil, err
	}
	return d.AttachSeen(fd, flags, path, &stat, Generation(fd, "", &stat))
}

// AttachSeen is [Directory.Attach] for a caller that has had the file's
// [Directory.Stat] and [Generation] since it opened it.
func (d *Directory) AttachSeen(fd, flags int, path string, stat *unix.Statx_t, generation uint64) (_ *Handle, err error) {
	h := &Handle{descriptor: source.NewDescriptor(fd, path), path: path}
	switch {
	case !isRegular(stat):
		err = unix.EINVAL
	case flags&unix.O_ACCMODE != unix.O_RDONLY && d.ReadOnly():
		err = unix.EROFS
	case d.options.IsTaken != nil && d.options.IsTaken(IDOf(stat)):
		err = unix.EBUSY
	default:
		h.file, err = d.holdOpen(IDOf(stat), generation)
	}
	if err != nil {
		h.descriptor.Close()
		return nil, err
	}
	d.noteUsed(path)
	h.fileSystem = d.fileSystemOf(fd, path, stat)
	if err = h.file.add(h, flags&unix.O_ACCMODE != unix.O_WRONLY, int64(stat.Size)); err == nil {
		err = h.descriptor.Control(func(fd int) error { return h.validate(fd, stat) })
	}
	if err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// validate is the check at an open.
func (h *Handle) validate(fd int, stat *unix.Statx_t) error {
	p := h.file.current()
	if p != nil && !p.Confirm(stat) {
		if err := p.Check(fd, false); err != nil {
			return err
		}
	}
	if p == nil || p.State().Stale {
		_, err := h.renew(fd, stat)
		return err
	}
	if h.file.dir.options.OnVersion != nil && h.file.opens() == 1 {
		h.file.writing.Lock()
		defer h.file.writing.Unlock()
		if p == h.file.current() {
			h.announce(p)
		}
	}
	return nil
}

// Close ends the handle.
func (h *Handle) Close() {
	f := h.file
	if h.bypassed {
		f.dir.endBypass(h)
	}
	if p := f.current(); p != nil && f.opens() == 1 {
		p.object.Settle() // Reads ahead still need the descriptor.
	}
	h.endWrite()
	f.remove(h)
	f.dir.letGo(f)
}

// fresh returns pages of the file's present version.
func (h *Handle) fresh() (*pages, error) {
	if p := h.file.current(); p != nil && p.Fresh() {
		return p, nil
	}
	return h.revalidate()
}

func (h *Handle) revalidate() (p *pages, err error) {
	if p = h.file.current(); p == nil {
		return nil, unix.ESTALE
	}
	err = h.descriptor.Control(func(fd int) (err error) {
		if err = p.Check(fd, true); err == nil && p.State().Stale {
			p, err = h.renew(fd, nil)
		}
		return err
	})
	return p, err
}

// Doubt makes the next read look for outside changes first.
func (h *Handle) Doubt() {
	if p := h.file.current(); p != nil {
		p.Doubt()
	}
}

// Revalidate looks for outside changes now.
func (h *Handle) Revalidate() error {
	_, err := h.revalidate()
	return err
}

// ReadCached is [Handle.ReadAt] if it need not wait for the source.
func (h *Handle) ReadCached(b []byte, off int64) (n int, ok bool) {
	p := h.file.current()
	if p == nil || h.bypassed {
		return 0, false
	}
	// In this order, the size is never that of an object that has been closed.
	n = int(max(0, min(int64(len(b)), p.object.Size()-off)))
	return n, p.Fresh() && (n == 0 || p.object.ReadCached(b[:n], off))
}

// ReadAt implements [io.ReaderAt]. The bytes are of one version.
func (h *Handle) ReadAt(b []byte, off int64) (int, error) {
	if h.bypassed { // The cache has not seen the kernel's writes.
		return h.descriptor.ReadAt(b, off)
	}
	for range readAttempts {
		p, err := h.fresh()
		if err != nil {
			return 0, err
		}
		n, err := p.object.ReadAt(b, off)
		// os.ErrClosed comes from a read ahead that began while the file was closed.
		if !errors.Is(err, source.ErrChanged) && !errors.Is(err, cache.ErrClosed) && !errors.Is(err, os.ErrClosed) {
			return n, err
		}
	}
	h.file.mu.Lock()
	reader := h.file.reader
	h.file.mu.Unlock()
	if reader == nil {
		return 0, unix.ESTALE
	}
	return reader.ReadAt(b, off)
}

// Find is lseek(2) with SEEK_DATA or SEEK_HOLE.
func (h *Handle) Find(off int64, whence int) (found int64, err error) {
	err = h.descriptor.Control(func(fd int) (err error) {
		found, err = unix.Seek(fd, off, whence)
		return err
	})
	return found, err
}

// IsLocal reports whether only this host's kernel changes the file.
func (h *Handle) IsLocal() bool { return h.fileSystem.local }

// Control calls use with the handle's descriptor on the source.
func (h *Handle) Control(use func(fd int) error) error { return h.descriptor.Control(use) }

// Bypass says that the kernel uses the source's file directly until the handle is
// closed, and whether it writes there. Call it before any read. After an error,
// writes must still come through the handle.
func (h *Handle) Bypass(writes bool) error {
	if h.bypassed = true; !writes {
		return nil
	}
	h.file.dir.noteBypass(h)
	return h.beginBypassedWrite()
}

// HasPages reports whether any of the file is cached.
func (h *Handle) HasPages() bool { return h.file.worthKeeping() }

// Drop forgets the cached pages that a range overlaps.
func (h *Handle) Drop(off, length int64) {
	if p := h.file.current(); p != nil {
		p.object.Drop(off, length)
	}
}

// Path returns the name that the file was opened by, relative to the source.
func (h *Handle) Path() string { return h.path }

// State returns what was known of the file at the last look. It never blocks.
func (h *Handle) State() source.State {
	if p := h.file.current(); p != nil {
		return p.State()
	}
	return source.State{Stale: true}
}

// Version returns the version that the source had at the last look.
func (h *Handle) Version() Version { return h.State().Version }
