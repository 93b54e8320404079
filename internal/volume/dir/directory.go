// Package dir is the directory device: the files under one directory,
// cached in one partition.
//
// It knows files by inode, so hard links share pages and a rename keeps them.
// Pages outlive a file's last close, and descriptors do not. They belong to one
// [Version] of the file, which is checked at each open, after each read of the
// source, and after [Timeout]. The device's own changes move the version along;
// any other change retires the pages.
package dir

import (
	"container/list"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/storage/health"
)

// Timeout is how long what was learnt of a file is trusted without an open.
const Timeout = time.Second

const defaultMaxClosed = 1 << 14

// Contents describes one version of one file to [Options.Wrap].
type Contents struct {
	// Path is the name under which the file was opened, relative to the source.
	Path    string
	Version Version
	// Pages is the object that reads and writes through the wrapper. While the
	// file is not open its hits are served and its misses fail.
	Pages *cache.Object
	// Current reports whether Pages and the store still hold Version and nothing
	// else, as far as is known. It turns false before the first change is made,
	// stays so, and never blocks. Ask after taking bytes, and before giving any.
	Current func() bool
}

// Options says how to serve a directory.
type Options struct {
	// ReadOnly refuses every change with EROFS.
	ReadOnly bool
	// Covered says that a mount is about to hide the path. The source is then the
	// directory that is there now, and not whatever the path comes to hold.
	Covered bool
	// Health, if set, hears of the source's trouble.
	Health *health.Monitor
	// Wrap, if set, stands between a file's pages and the file. It is called
	// before any I/O, and must not use the directory or wait for I/O itself.
	//
	// The result is closed when the pages are given up. It is also closed, and
	// Wrap called again for the same Pages, when a closed file is opened after
	// the device itself has changed or renamed it.
	//
	// Errors from store must be passed on. A read of it that succeeds while
	// Current holds has returned bytes of that version.
	Wrap func(store devices.Device, contents Contents) devices.Device
	// MaxClosed bounds the closed files whose pages are kept. Each takes about
	// 1 KiB of the Go heap. Nil means 16,384.
	MaxClosed func() int
}

// Directory is a directory device. It is safe for concurrent use.
type Directory struct {
	root      *root
	partition *cache.Partition
	options   Options
	changed   atomic.Bool // since the last Flush
	done      chan struct{}

	mu     sync.Mutex
	files  map[ID]*file
	named  map[name]*wrapping
	unused list.List // of the files that nobody holds, oldest first
	closed bool
}

// Open serves the directory at path from partition, which stays the caller's.
func Open(path string, partition *cache.Partition, options Options) (*Directory, error) {
	root, err := openRoot(path, options)
	if err != nil {
		return nil, err
	}
	if options.MaxClosed == nil {
		options.MaxClosed = func() int { return defaultMaxClosed }
	}
	return &Directory{
		root:      root,
		partition: partition,
		options:   options,
		done:      make(chan struct{}),
		files:     map[ID]*file{},
		named:     map[name]*wrapping{},
	}, nil
}

// ReadOnly reports whether the directory refuses changes.
func (d *Directory) ReadOnly() bool { return d.options.ReadOnly }

// Cached finds the file that was opened at path with that version, whether or
// not it is still open, and never waits for the source.
func (d *Directory) Cached(path string, version Version) (Contents, bool) {
	d.mu.Lock()
	w := d.named[name{path, version}]
	d.mu.Unlock()
	if w == nil || !w.current() {
		return Contents{}, false
	}
	return w.contents(), true
}

// hold returns the record of a file, if there is one or add is set, and keeps
// it from being given up until letGo.
func (d *Directory) hold(id ID, add bool) *file {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := d.files[id]
	if d.closed || f == nil && !add {
		return nil
	}
	if f == nil {
		f = &file{dir: d, id: id}
		d.files[id] = f
	}
	if f.unused != nil {
		d.unused.Remove(f.unused)
		f.unused = nil
	}
	f.holders++
	return f
}

// letGo gives up the oldest closed files, and f itself if it has no pages.
func (d *Directory) letGo(f *file) {
	limit := d.options.MaxClosed()
	var surplus []*file
	d.mu.Lock()
	if f.holders--; f.holders == 0 && !d.closed {
		if f.worthKeeping() {
			f.unused = d.unused.PushBack(f)
		} else {
			surplus = append(surplus, f)
		}
	}
	for d.unused.Len() > limit && !d.closed {
		surplus = append(surplus, d.unused.Remove(d.unused.Front()).(*file))
	}
	for _, old := range surplus {
		delete(d.files, old.id)
	}
	d.mu.Unlock()
	for _, old := range surplus {
		_ = old.shut() // a file with dirty pages is still held
	}
}

// Stat describes name in the directory fd, or fd itself if name is empty,
// without following a link. Writes that wait for write-back are counted in.
func (d *Directory) Stat(fd int, name string, stat *unix.Statx_t) error {
	if err := statx(fd, name, unix.STATX_BASIC_STATS, stat); err != nil || !isRegular(stat) {
		return err
	}
	id := IDOf(stat)
	d.mu.Lock()
	f := d.files[id]
	d.mu.Unlock()
	if f == nil || f.agrees(stat) {
		return nil
	}
	// In this order, a write-back that ends meanwhile shows in one or the other.
	pending := f.unwritten()
	err := statx(fd, name, unix.STATX_BASIC_STATS, stat)
	if err == nil && IDOf(stat) == id {
		pending.addTo(stat)
	}
	return err
}

// Change runs change, which alters the attributes or the names of the file that
// fd refers to and none of its bytes, so that the file keeps its pages.
func (d *Directory) Change(fd int, change func() error) error {
	if d.ReadOnly() {
		return unix.EROFS
	}
	d.changed.Store(true)
	var stat unix.Statx_t
	if err := statx(fd, "", versionMask, &stat); err != nil {
		return err
	}
	f := d.hold(IDOf(&stat), false)
	if f == nil {
		return change()
	}
	defer d.letGo(f)
	return f.change(fd, change)
}

// ChangeName is [Directory.Change] for whatever has a name in the directory fd,
// if anything does. With removes, change takes that name away.
func (d *Directory) ChangeName(fd int, name string, removes bool, change func() error) error {
	if d.ReadOnly() {
		return unix.EROFS
	}
	d.changed.Store(true)
	var stat unix.Statx_t
	if statx(fd, name, versionMask, &stat) != nil {
		return change()
	}
	f := d.hold(IDOf(&stat), false)
	if f == nil {
		return change()
	}
	defer d.letGo(f)
	if removes && stat.Nlink == 1 && !f.isOpen() {
		// With a descriptor on it, NFS would rename the file and not remove it.
		err := change()
		if err == nil {
			f.stale.Store(true)
		}
		return err
	}
	target, err := unix.Openat(fd, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return change()
	}
	defer unix.Close(target)
	return d.Change(target, change)
}

// WriteBack gives the source the dirty pages of one file.
func (d *Directory) WriteBack(id ID) error {
	f := d.hold(id, false)
	if f == nil {
		return nil
	}
	defer d.letGo(f)
	return f.writeBack()
}

func (d *Directory) list(which func(*file) bool) (files []*file) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range d.files {
		if which(f) {
			files = append(files, f)
		}
	}
	return files
}

// Flush makes every change that has returned durable.
func (d *Directory) Flush() error {
	var errs []error
	for _, f := range d.list(func(f *file) bool { return f.holders > 0 }) {
		errs = append(errs, f.writeBack())
	}
	if d.changed.Swap(false) {
		if err := d.root.control(syncFileSystem); err != nil {
			d.changed.Store(true)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Close writes back dirty pages and frees all pages. Files that are still open
// then fail with ESTALE. If it returns an error, some pages were not written.
func (d *Directory) Close() error {
	d.mu.Lock()
	again := d.closed
	d.closed = true
	d.mu.Unlock()
	if again {
		return fs.ErrClosed
	}
	close(d.done)
	var errs []error
	for _, f := range d.list(func(*file) bool { return true }) {
		errs = append(errs, f.shut())
	}
	return errors.Join(append(errs, d.root.close())...)
}

// syncFileSystem is syncfs(2) for a directory whose descriptor may be O_PATH.
func syncFileSystem(dir int) error {
	fd, err := unix.Openat(dir, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Syncfs(fd)
}
