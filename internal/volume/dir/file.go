package dir

import (
	"cmp"
	"container/list"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
)

var started = time.Now()

// file is what is known of one inode. Its locks are taken in the order in which
// they stand here, and Directory.mu is never held while waiting for one.
type file struct {
	dir *Directory
	id  ID

	// Guarded by Directory.mu.
	holders int
	unused  *list.Element

	// life orders opens and closes.
	life        sync.Mutex
	opens       int
	descriptors []*descriptor

	// use is shared by calls on the pages, and exclusive to replace them.
	use   sync.RWMutex
	pages atomic.Pointer[pages]
	gone  bool // shut for good

	// mu is held from asking for the file's version until the answer is used.
	mu       sync.Mutex
	version  Version
	mode     uint16
	changing int // own changes under way, which make the version meaningless

	reader, writer atomic.Pointer[descriptor] // nil while closed; may be the same
	stale          atomic.Bool                // the pages are not the file's any more
	checked        atomic.Int64               // when, since started
	asked          atomic.Uint64              // how many calls to the server have started
	written        atomic.Int64               // the file clock at the last write
}

func (f *file) descriptor() *descriptor { return cmp.Or(f.writer.Load(), f.reader.Load()) }
func (f *file) isOpen() bool            { return f.descriptor() != nil }

func (f *file) worthKeeping() bool {
	p := f.pages.Load()
	if p == nil || f.stale.Load() {
		return false
	}
	resident, _ := p.object.Usage()
	return resident > 0
}

// check marks the pages stale if someone else has changed the file.
func (f *file) check(fd int) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.checkLocked(fd)
}

// checkServer is check without the attributes that a network file system keeps:
// a direct read can return newer bytes than they describe. Calls that wait
// together share one round trip.
func (f *file) checkServer(fd int) error {
	before := f.asked.Load()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.asked.Load() != before || f.changing > 0 {
		return nil
	}
	f.asked.Add(1)
	return f.compareLocked(fd, unix.AT_STATX_FORCE_SYNC)
}

func (f *file) checkLocked(fd int) error {
	if f.changing > 0 {
		return nil
	}
	return f.compareLocked(fd, unix.AT_STATX_SYNC_AS_STAT)
}

func (f *file) compareLocked(fd, sync int) error {
	before := f.version
	if err := f.adoptLocked(fd, sync); err != nil {
		return err
	}
	if f.version != before {
		f.stale.Store(true)
	}
	return nil
}

func (f *file) adoptLocked(fd, sync int) error {
	var stat unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|sync, versionMask, &stat); err != nil {
		f.stale.Store(true)
		return err
	}
	f.version, f.mode = VersionOf(&stat), stat.Mode
	if stat.Nlink == 0 && !f.isOpen() {
		f.stale.Store(true)
	}
	f.checked.Store(int64(time.Since(started)))
	return nil
}

// change runs one of the device's own changes, and takes the version that it
// leaves. It looks first, or it would hide a change that someone else had made.
func (f *file) change(fd int, change func() error) error {
	f.mu.Lock()
	if err := f.checkLocked(fd); err != nil {
		f.mu.Unlock()
		return err
	}
	f.changing++
	f.mu.Unlock()
	f.outdate()

	err := change()

	f.dir.changed.Store(true)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.changing--; f.changing == 0 {
		_ = f.adoptLocked(fd, unix.AT_STATX_SYNC_AS_STAT) // which has marked the pages stale
	}
	return err
}

func (f *file) outdate() {
	if p := f.pages.Load(); p != nil {
		p.wrap.Load().outdated.Store(true)
	}
}

func (f *file) changeData(change func(medium) error) error {
	d := f.writer.Load()
	if d == nil {
		return unix.EBADF
	}
	return d.control(func(fd int) error {
		return f.change(fd, func() error { return change(d.data()) })
	})
}

// agrees reports whether stat tells all that is known of the file.
func (f *file) agrees(stat *unix.Statx_t) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.version != VersionOf(stat) {
		f.checked.Store(-int64(Timeout)) // whoever sees this stat must not read older bytes
		return false
	}
	return f.writer.Load() == nil
}

// unwritten is what the source has yet to learn of a file from write-back.
type unwritten struct{ size, bytes, when int64 }

func (f *file) unwritten() (u unwritten) {
	if p := f.pages.Load(); p != nil {
		u.size, u.when = p.object.Size(), f.written.Load()
		_, u.bytes = p.object.Usage()
	}
	return u
}

func (u unwritten) addTo(stat *unix.Statx_t) {
	if u.bytes == 0 {
		return
	}
	stat.Size = max(stat.Size, uint64(u.size))
	stat.Blocks = max(stat.Blocks, uint64(u.bytes/512)) // programs take no blocks for one hole
	for _, t := range []*unix.StatxTimestamp{&stat.Mtime, &stat.Ctime} {
		if nanoseconds(*t) < u.when {
			*t = unix.StatxTimestamp{Sec: u.when / int64(time.Second), Nsec: uint32(u.when % int64(time.Second))}
		}
	}
}

// fresh reports whether the pages can be used without a look at the source.
func (f *file) fresh() bool {
	return !f.stale.Load() && time.Since(started)-time.Duration(f.checked.Load()) < Timeout
}

// with calls use on pages of the file's present version. The file is open.
func (f *file) with(use func(*cache.Object) error) error {
	if !f.fresh() {
		if err := f.revalidate(f.checkServer); err != nil {
			return err
		}
	}
	f.use.RLock()
	defer f.use.RUnlock()
	p := f.pages.Load()
	if p == nil {
		return unix.ESTALE
	}
	return use(p.object)
}

func (f *file) revalidate(check func(fd int) error) error {
	d, p := f.descriptor(), f.pages.Load()
	if d == nil || p == nil {
		return unix.ESTALE
	}
	return d.control(func(fd int) error {
		if err := check(fd); err != nil || !f.stale.Load() {
			return err
		}
		return f.renew(fd, p.wrap.Load().path, false)
	})
}

// renew replaces stale pages with an empty object of the present version. Dirty
// pages reach the source first, and stay if they cannot.
func (f *file) renew(fd int, path string, isNew bool) error {
	f.use.Lock()
	defer f.use.Unlock()
	if !f.stale.Load() {
		return nil
	}
	if f.gone {
		return unix.ESTALE
	}
	if err := f.closePages(); err != nil {
		return err
	}
	f.mu.Lock()
	f.stale.Store(false)
	err := f.adoptLocked(fd, unix.AT_STATX_SYNC_AS_STAT)
	version := f.version
	f.mu.Unlock()
	if err != nil {
		return err
	}
	p := &pages{file: f}
	if p.object, err = f.dir.partition.Open(p, version.Size); err != nil {
		f.stale.Store(true)
		return err
	}
	if !isNew && version.Size > 0 {
		version.outwait()
	}
	p.rewrap(path, version)
	f.pages.Store(p)
	return nil
}

// closePages leaves them in place, closed. The caller has use to itself.
func (f *file) closePages() error {
	p := f.pages.Load()
	if p == nil {
		return nil
	}
	err := p.object.Close()
	if errors.Is(err, cache.ErrClosed) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot write back %s: %w", p.wrap.Load().path, err)
	}
	p.wrap.Load().close()
	return nil
}

func (f *file) writeBack() error {
	f.use.RLock()
	defer f.use.RUnlock()
	p := f.pages.Load()
	if p == nil {
		return nil
	}
	if err := p.object.WriteBack(); err != nil {
		return fmt.Errorf("cannot write back %s: %w", p.wrap.Load().path, err)
	}
	return nil
}

func (f *file) closeDescriptors() error {
	f.reader.Store(nil)
	f.writer.Store(nil)
	var errs []error
	for _, d := range f.descriptors {
		errs = append(errs, d.close())
	}
	f.descriptors = nil
	return errors.Join(errs...)
}

// shut gives up the file for good.
func (f *file) shut() error {
	f.life.Lock()
	defer f.life.Unlock()
	f.use.Lock()
	defer f.use.Unlock()
	f.gone = true
	err := f.closePages()
	f.pages.Store(nil)
	return errors.Join(err, f.closeDescriptors())
}
