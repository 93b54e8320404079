package dir

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
)

var errChanged = fmt.Errorf("the file was changed behind the cache: %w", unix.ESTALE)

// pages is a file's cache object, and the store that the object sees.
type pages struct {
	object *cache.Object
	file   *file
	wrap   atomic.Pointer[wrapping]
	// abandoned is set when the file is gone and takes no more writes.
	abandoned atomic.Bool
}

// name is what other hosts know a file's contents by.
type name struct {
	path    string
	version Version
}

// wrapping is one result of [Options.Wrap].
type wrapping struct {
	devices.Device
	name
	pages    *pages
	outdated atomic.Bool
}

// rewrap tells the wrapper the file's present name and version.
func (p *pages) rewrap(path string, version Version) {
	now := name{path, version}
	if old := p.wrap.Load(); old != nil {
		if old.name == now && !old.outdated.Load() {
			return
		}
		old.close()
	}
	d := p.file.dir
	w := &wrapping{Device: origin{p.file}, name: now, pages: p}
	if d.options.Wrap != nil {
		w.Device = d.options.Wrap(w.Device, w.contents())
	}
	p.wrap.Store(w)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.named[now] = w
}

func (w *wrapping) current() bool { return !w.outdated.Load() && !w.pages.file.stale.Load() }

func (w *wrapping) contents() Contents {
	return Contents{Path: w.path, Version: w.version, Pages: w.pages.object, Current: w.current}
}

func (w *wrapping) close() {
	w.outdated.Store(true)
	d := w.pages.file.dir
	d.mu.Lock()
	if d.named[w.name] == w {
		delete(d.named, w.name)
	}
	d.mu.Unlock()
	_ = w.Close() // the descriptor is not the wrapper's
}

func (p *pages) ReadAt(b []byte, off int64) (int, error)  { return p.wrap.Load().ReadAt(b, off) }
func (p *pages) WriteAt(b []byte, off int64) (int, error) { return p.wrap.Load().WriteAt(b, off) }
func (p *pages) Flush() error                             { return p.wrap.Load().Flush() }

func (p *pages) Truncate(size int64) error {
	if p.abandoned.Load() {
		return nil
	}
	return p.file.changeData(func(m medium) error { return m.Truncate(size) })
}

func (p *pages) Zero(off, length int64, deallocate bool) error {
	if store, ok := p.wrap.Load().Device.(devices.Zeroer); ok {
		return store.Zero(off, length, deallocate)
	}
	return errors.ErrUnsupported
}

func (p *pages) Extent(off, limit int64) (int64, bool, error) {
	if store, ok := p.wrap.Load().Device.(devices.Mapper); ok {
		return store.Extent(off, limit)
	}
	return limit, false, nil
}

// origin is the file itself, through whichever descriptor it has at the time.
type origin struct{ *file }

// ReadAt fails unless the file still has its version afterwards, so that the
// pages of two versions never mix.
func (o origin) ReadAt(p []byte, off int64) (int, error) {
	d := o.reader.Load()
	if d == nil {
		return 0, os.ErrClosed
	}
	n, err := d.data().ReadAt(p, off)
	if err := d.control(o.checkServer); err != nil {
		return 0, err
	}
	if o.stale.Load() {
		return 0, errChanged
	}
	return n, err
}

func (o origin) WriteAt(p []byte, off int64) (n int, err error) {
	err = o.changeData(func(m medium) error {
		n, err = m.WriteAt(p, off)
		return err
	})
	return n, err
}

func (o origin) Zero(off, length int64, deallocate bool) error {
	return o.changeData(func(m medium) error {
		if m, ok := m.(devices.Zeroer); ok {
			return m.Zero(off, length, deallocate)
		}
		return errors.ErrUnsupported
	})
}

func (o origin) Extent(off, limit int64) (int64, bool, error) {
	if d := o.reader.Load(); d != nil {
		if m, ok := d.data().(devices.Mapper); ok {
			return m.Extent(off, limit)
		}
	}
	return limit, false, nil
}

// Flush is a full fsync, since callers rely on times and modes as well.
func (o origin) Flush() error {
	d := o.descriptor()
	if d == nil {
		return os.ErrClosed
	}
	return d.file.Sync()
}

func (o origin) Size() int64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.version.Size
}

func (o origin) ReadOnly() bool { return o.dir.ReadOnly() }
func (o origin) Close() error   { return nil }
