// Package dir is the directory device: the files under one directory,
// cached in one partition.
//
// It knows files by inode, so hard links share pages and a rename keeps them.
// Pages outlive a file's last close, and descriptors do not. They belong to one
// [Version] of the file, which is checked at each open, after each read of the
// source, and after [Timeout]. The device's own changes move the version along;
// any other change retires the pages.
//
// Writes are ordinary buffered writes on the source, so no page is ever dirty.
package dir

import (
	"container/list"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/volume/dir/source"
)

// Timeout is how long what was learnt of a file is trusted without an open.
const Timeout = source.Timeout

const defaultMaxClosed = 1 << 12

// Contents describes one version of one file to [Options.OnVersion].
type Contents struct {
	// Path is the name under which the file was opened, relative to the source.
	Path    string
	Version Version
	// Device is the number of its file system. InImage is set if that is a read-only
	// image, whose builder chose the times: the next build may keep the version.
	Device  uint64
	InImage bool
	// Pages is the file's cache object. While the file is not open, its hits are
	// served and its misses fail.
	Pages *cache.Object
	// Current reports whether Pages and the source still hold Version and nothing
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
	// IsTaken, if set, reports whether a file is the source of another device. It
	// cannot be opened then, since the two caches would disagree.
	IsTaken func(ID) bool
	// Health, if set, hears of the source's trouble.
	Health *health.Monitor
	// Shape, if set, puts reads, writes and syncs behind a model and faults. The
	// path is the one that the file was opened by, or empty for the whole source.
	Shape func(file devices.Device, path string) devices.Device
	// ShapeWrites, if set, replaces Shape for writes. ShapeDeferred, if set, is what
	// they were spared: one write passes through it before the next sync.
	ShapeWrites, ShapeDeferred func(file devices.Device, path string) devices.Device
	// OnVersion, if set, is told of a file's pages before any I/O on them. It must
	// not use the directory or wait for I/O.
	//
	// release is called when the pages are given up. It is also called, and then
	// OnVersion again for the same Pages, when a closed file is opened after the
	// device itself has changed or renamed it.
	OnVersion func(Contents) (release func())
	// BeforeWrite, if set, is called before a handle first changes a file's bytes, or
	// lets the kernel write them. It may wait, and an error stops the write. Otherwise
	// end is called when the handle closes, and OnVersion hears nothing until then.
	BeforeWrite func(c Contents, fd int) (end func(), err error)
	// UsesKernelCache lets misses be read from the source's own page cache, and
	// leaves written pages there.
	UsesKernelCache bool
	// MaxClosed bounds the closed files that have a record, which takes about 1 KiB
	// of the Go heap. The pages of older ones are shelved: a rename loses them, and
	// OnVersion has released them. Nil means 4,096.
	MaxClosed func() int
}

// Directory is a directory device. It is safe for concurrent use.
type Directory struct {
	root      *root
	partition *cache.Partition
	options   Options
	flushing  sync.Mutex

	// mu is never held across I/O.
	mu          sync.Mutex
	files       map[ID]*file
	unused      list.List              // of the files that nobody holds, oldest first
	fileSystems map[uint64]*fileSystem // by device
	unsynced    map[uint64]string      // a changed file's path, for each device that has one
	bypassing   map[*Handle]struct{}   // through which the kernel may write at any time
	usedFolders map[string]bool        // See [Directory.WasUsed].
	syncErr     error                  // of [Directory.Sync], until a flush reports it
	closed      bool
}

// Open serves the directory at path from partition, which stays the caller's
// and must not be write-back.
func Open(path string, partition *cache.Partition, options Options) (*Directory, error) {
	root, err := openRoot(path, options)
	if err != nil {
		return nil, err
	}
	if options.MaxClosed == nil {
		options.MaxClosed = func() int { return defaultMaxClosed }
	}
	if options.Shape == nil {
		options.Shape = func(file devices.Device, _ string) devices.Device { return file }
	}
	return &Directory{
		root:        root,
		partition:   partition,
		options:     options,
		files:       map[ID]*file{},
		fileSystems: map[uint64]*fileSystem{},
		unsynced:    map[uint64]string{},
		bypassing:   map[*Handle]struct{}{},
		usedFolders: map[string]bool{},
	}, nil
}

// ReadOnly reports whether the directory refuses changes.
func (d *Directory) ReadOnly() bool { return d.options.ReadOnly }

// hold returns the record of a file, if there is one, and keeps it from being
// given up until letGo.
func (d *Directory) hold(id ID) *file {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := d.files[id]
	if f != nil {
		d.take(f)
	}
	return f
}

func (d *Directory) take(f *file) {
	if f.unused != nil {
		d.unused.Remove(f.unused)
		f.unused = nil
	}
	f.holders++
}

// holdOpen is hold for a file that is being opened, and makes its record if need be.
func (d *Directory) holdOpen(id ID, generation uint64) (*file, error) {
	d.mu.Lock()
	if d.closed {
		d.mu.Unlock()
		return nil, unix.ESTALE
	}
	old := d.files[id]
	if old != nil {
		d.take(old)
	}
	f := old
	if old == nil || old.generation != generation {
		f = &file{dir: d, id: id, generation: generation, holders: 1}
		d.files[id] = f
	}
	d.mu.Unlock()
	if old != nil && old != f { // It is a deleted file whose inode number has been reused.
		d.letGo(old)
	}
	return f, nil
}

// letGo gives up the oldest closed files, and f itself if it has no pages.
func (d *Directory) letGo(f *file) {
	limit := d.options.MaxClosed()
	var surplus []*file
	d.mu.Lock()
	if f.holders--; f.holders == 0 {
		if d.files[f.id] == f && f.worthKeeping() {
			f.unused = d.unused.PushBack(f)
		} else {
			surplus = append(surplus, f)
		}
	}
	for d.unused.Len() > limit {
		surplus = append(surplus, d.unused.Remove(d.unused.Front()).(*file))
	}
	for _, old := range surplus {
		if d.files[old.id] == old {
			delete(d.files, old.id)
		}
	}
	d.mu.Unlock()
	for _, old := range surplus {
		old.close(true)
	}
}

// Stat describes name in the directory fd, or fd itself if name is empty,
// without following a link. No later read returns bytes older than it shows.
func (d *Directory) Stat(fd int, name string, stat *unix.Statx_t) error {
	if err := statx(fd, name, unix.STATX_BASIC_STATS|unix.STATX_BTIME, stat); err != nil || !isRegular(stat) {
		return err
	}
	d.mu.Lock()
	f := d.files[IDOf(stat)]
	d.mu.Unlock()
	if f != nil {
		if p := f.current(); p != nil {
			p.Confirm(stat)
		}
	}
	return nil
}

// Change runs change, which alters the attributes or the names of the file that
// fd refers to and none of its bytes, so that the file keeps its pages.
func (d *Directory) Change(fd int, change func() error) error {
	if d.ReadOnly() {
		return unix.EROFS
	}
	var stat unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &stat); err != nil {
		return err
	}
	defer d.noteChange(IDOf(&stat).Device, fd)
	if f := d.hold(IDOf(&stat)); f != nil {
		defer d.letGo(f)
		if p := f.current(); p != nil {
			return p.Change(fd, change)
		}
	}
	return change()
}

// ChangeName is [Directory.Change] for whatever has a name in the directory fd,
// if anything does. With removes, change takes that name away.
func (d *Directory) ChangeName(fd int, name string, removes bool, change func() error) error {
	var stat unix.Statx_t
	var f *file
	if statx(fd, name, versionMask, &stat) == nil {
		f = d.hold(IDOf(&stat))
	}
	if f == nil {
		return d.Change(fd, change)
	}
	defer d.letGo(f)
	if removes && stat.Nlink == 1 && f.opens() == 0 {
		// With a descriptor on it, NFS would rename the file and not remove it.
		err := d.Change(fd, change)
		if p := f.current(); err == nil && p != nil {
			p.MarkStale()
		}
		return err
	}
	target, err := unix.Openat(fd, name, pathFlags, 0)
	if err != nil {
		return d.Change(fd, change)
	}
	defer unix.Close(target)
	return d.Change(target, change)
}

// Close frees all pages. Files that are still open then fail with ESTALE.
func (d *Directory) Close() error {
	d.mu.Lock()
	again, files := d.closed, slices.Collect(maps.Values(d.files))
	d.closed = true
	clear(d.files)
	d.mu.Unlock()
	if again {
		return fs.ErrClosed
	}
	for _, f := range files {
		f.close(false)
	}
	return d.root.close()
}
