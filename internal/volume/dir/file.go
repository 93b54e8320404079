package dir

import (
	"container/list"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/volume/dir/source"
)

// file is what is known of one inode.
type file struct {
	dir        *Directory
	id         ID
	generation uint64

	// Guarded by Directory.mu.
	holders int
	unused  *list.Element

	// writing is held to change the file's bytes or replace its pages, so that the
	// cache sees changes in the source's order. Reads do not take it.
	writing sync.Mutex
	// writers counts the open handles that [Options.BeforeWrite] has been told of.
	writers atomic.Int32

	// mu guards the rest, and is never held across I/O.
	mu      sync.Mutex
	pages   *pages // nil before the first open, and once the file is shut
	handles []*Handle
	reader  *source.Reader // shared by the handles, and closed after the last
	path    string         // by which it was last opened
	shut    bool
}

// pages is the cached bytes of a file, from one outside change to the next.
type pages struct {
	source.File
	object *cache.Object
	serial uint64 // No other pages have the same.
	writes writeLog

	// Guarded by file.writing.
	announced *announcement
}

// announcement is one call of [Options.OnVersion].
type announcement struct {
	Contents
	changes uint32
	release func()
}

var lastSerial atomic.Uint64

func (f *file) current() *pages {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pages
}

func (f *file) opens() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.handles)
}

func (f *file) worthKeeping() bool {
	p := f.current()
	if p == nil {
		return false
	}
	state := p.State()
	resident, _ := p.object.Usage()
	return resident > 0 && !state.Stale && !state.Unlinked
}

// renew replaces stale pages with an empty object of the present version.
// It uses seen, a stat that was just made, only for the first pages.
func (h *Handle) renew(fd int, seen *unix.Statx_t) (*pages, error) {
	f := h.file
	f.writing.Lock()
	defer f.writing.Unlock()
	old := f.current()
	if old != nil && !old.State().Stale {
		return old, nil
	}
	if old != nil || seen == nil {
		seen = new(unix.Statx_t)
		if err := statx(fd, "", versionMask, seen); err != nil {
			return nil, err
		}
	}
	version := VersionOf(seen)
	p := &pages{serial: lastSerial.Add(1)}
	p.Start(seen)
	if version.Size > 0 && !h.fileSystem.hasFineTimes(version) {
		version.WaitForNextTick() // Bytes read before then could differ from the version's last.
	}
	var err error
	if p.object, err = f.dir.partition.Reopen(f.label(version), &p.File, version.Size); err != nil {
		return nil, err
	}
	h.announce(p)

	f.mu.Lock()
	shut := f.shut
	if !shut {
		if old != nil { // A stat since the one above was held against the old pages.
			p.Doubt()
		}
		f.pages = p
		p.SetReader(f.reader)
	}
	f.mu.Unlock()
	if shut {
		p.close()
		return nil, unix.ESTALE
	}
	old.close()
	return p, nil
}

// announce tells [Options.OnVersion] of the pages, unless it already knows them
// by this name and version. The caller holds file.writing.
func (h *Handle) announce(p *pages) {
	onVersion, state := h.file.dir.options.OnVersion, p.State()
	if onVersion == nil || state.Changing || h.file.writers.Load() > 0 {
		return
	}
	if old := p.announced; old != nil {
		if old.Path == h.path && old.changes == state.Changes {
			return
		}
		old.release()
	}
	current := func() bool {
		now := p.State()
		return !now.Stale && now.Changes == state.Changes
	}
	contents := h.contents(state.Version)
	contents.Pages, contents.Current = p.object, current
	p.announced = &announcement{Contents: contents, changes: state.Changes, release: onVersion(contents)}
}

// close frees the pages, which may be nil. The caller holds file.writing.
func (p *pages) close() {
	if p == nil {
		return
	}
	p.MarkStale()
	_ = p.object.Close() // No page is ever dirty.
	p.withdraw()
}

func (p *pages) withdraw() {
	if p.announced != nil {
		p.announced.release()
		p.announced = nil
	}
}

// label names one version of the file among all the files that the cache has seen.
// It is the same in every process, and is part of the hand-over's format.
func (f *file) label(version Version) cache.Label {
	text := make([]byte, 0, 64)
	for _, n := range [...]uint64{f.id.Device, f.id.Inode, f.generation, uint64(version.Size), uint64(version.Mtime), uint64(version.Ctime)} {
		text = binary.LittleEndian.AppendUint64(text, n)
	}
	sum := sha256.Sum256(text)
	return cache.Label(sum[:])
}

// add records a new handle. The first that can read lends its descriptor to all.
func (f *file) add(h *Handle, reads bool, size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.shut {
		return unix.ESTALE
	}
	f.handles, f.path = append(f.handles, h), h.path
	if reads && f.reader == nil {
		f.reader = source.NewReader(h.descriptor, source.ReaderOptions{
			Size: size, Shape: h.shape, Local: h.fileSystem.local, UsesKernelCache: f.dir.options.UsesKernelCache,
		})
		if f.pages != nil {
			f.pages.SetReader(f.reader)
		}
	}
	return nil
}

// remove closes a handle's descriptor, unless other handles still read through it.
func (f *file) remove(h *Handle) {
	f.mu.Lock()
	f.handles = slices.DeleteFunc(f.handles, func(other *Handle) bool { return other == h })
	reader, last := f.reader, len(f.handles) == 0
	if last {
		f.handles, f.reader = nil, nil
		if f.pages != nil {
			f.pages.SetReader(nil)
		}
	}
	f.mu.Unlock()
	if reader == nil || reader.Descriptor != h.descriptor {
		h.descriptor.Close()
	}
	if reader != nil && last {
		reader.Close()
	}
}

// close gives up the file for good. Its handles fail from then on. With shelve,
// its pages stay in the cache, for the next open of the same version to find.
func (f *file) close(shelve bool) {
	f.mu.Lock()
	p, handles := f.pages, slices.Clone(f.handles)
	f.pages, f.shut = nil, true
	f.mu.Unlock()
	for _, h := range handles {
		f.remove(h)
	}
	f.writing.Lock()
	defer f.writing.Unlock()
	if shelve && p != nil {
		if state := p.State(); !state.Stale && !state.Unlinked {
			p.MarkStale()
			p.withdraw()
			_ = p.object.Shelve(f.label(state.Version)) // No page is ever dirty.
			return
		}
	}
	p.close()
}
