package fuse

import (
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	// listingTimeout is how long the kernel may answer listings from its cache. It is
	// under dir.Timeout, because a new listing also renews its entries' attributes,
	// which would otherwise take a lookup each.
	listingTimeout = dir.Timeout * 3 / 4
	// fineTick and coarseTick are how long a change can share its time stamp with
	// the one before: on most file systems, and on those that count whole seconds.
	fineTick, coarseTick = 20 * time.Millisecond, 2 * time.Second

	// firstDescribed is how many entries of any listing come with attributes.
	firstDescribed = 32
	// lookerTimeout is how long a thread that has used a file is expected to use more.
	lookerTimeout = time.Second
)

// listed describes the directory whose entries the kernel has cached.
type listed struct {
	identity dir.ID // which changes for a folder's top
	version  dir.Version
	expires  time.Duration
	emptied  bool // The kernel has dropped what it had before.
}

// cacheListing returns the kernel's flags for a directory that has been opened.
// The kernel keeps its entries only if the directory has not changed since. It
// does not ask again when a directory is rewound, so only a thread that is walking
// a tree gets them from there.
func (f *folder) cacheListing(thread uint32, n *node, l *listing, seen *sighting) (flags uint32) {
	now := listed{identity: dir.IDOf(&seen.stat), version: dir.VersionOf(&seen.stat)}
	tick := fineTick
	if now.version.Ctime%int64(10*time.Millisecond) == 0 {
		tick = coarseTick
	}
	// A source with no generations, such as another FUSE mount, may keep no times either.
	cacheable := f.walkers.noteOpen(thread) && seen.generation != 0 && time.Since(time.Unix(0, now.version.Ctime)) > tick &&
		f.caching() != NoKernelCache && !f.fs.options.NoNameCache

	f.mu.Lock()
	switch old := n.listed; {
	case !cacheable:
		n.listed = nil
	case old != nil && old.identity == now.identity && old.version == now.version && clock() < old.expires:
		// Until the open that made this record has returned, the cache may be older.
		if flags = fuse.FOPEN_CACHE_DIR; old.emptied {
			flags |= fuse.FOPEN_KEEP_CACHE
		} else {
			l.fills = old
		}
	default:
		now.expires = clock() + listingTimeout
		n.listed, flags = &now, fuse.FOPEN_CACHE_DIR
		l.fills = &now
	}
	f.mu.Unlock()
	if cacheable {
		l.watch(n)
	}
	return flags
}

func (l *listing) watch(n *node) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.watcher = afterLazily(listingTimeout, func() { l.expire(n) })
}

// noteRead records that the kernel is reading through a handle, and so has
// emptied its cache for it.
func (f *folder) noteRead(l *listing) {
	if l.fills != nil {
		f.mu.Lock()
		l.fills.emptied, l.fills = true, nil
		f.mu.Unlock()
	}
}

// expire empties the kernel's cache of a directory that stays open, so that a
// program which rewinds it sees what was made outside.
func (l *listing) expire(n *node) {
	n.dropPages(0, 0)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.watcher != nil && !n.source.isGone() {
		l.watcher.Reset(listingTimeout)
	}
}

// wantsAttributes decides whether the next entry comes with attributes. They
// spare a lookup to a program that goes on to use the file, and may cost one that
// only lists names a read of the disk.
func (l *listing) wantsAttributes(f *folder, thread uint32) bool {
	// The kernel would be made to forget many more before the program came to them.
	if l.described >= firstDescribed && (l.described >= f.fs.options.MaxNodes/4 || !f.lookers.has(thread)) {
		return false
	}
	l.described++
	return true
}

// lookers are the threads that have lately looked up or opened a file. Some share
// a slot, which only costs attributes that nobody wanted.
type lookers [61]atomic.Int64

func (l *lookers) slot(thread uint32) *atomic.Int64 { return &l[thread%uint32(len(l))] }
func (l *lookers) note(thread uint32)               { l.slot(thread).Store(int64(clock() + lookerTimeout)) }
func (l *lookers) has(thread uint32) bool           { return l.slot(thread).Load() > int64(clock()) }
