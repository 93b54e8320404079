package fuse

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// The kernel has its own cache of each file's pages, above the mount. It is told
// when to drop them, and does not go by the modification time: it would then
// drop them after every write of its own.

// maxUnwanted is how much of an open file the kernel may cache when it has to,
// although the daemon would rather it did not.
const maxUnwanted = 32 * size.MiB

// kernelFile is what the kernel holds for one regular file's node.
type kernelFile struct {
	locks atomic.Pointer[lockTable]
	// hasPages is set if the kernel's cache may have pages of the file.
	hasPages atomic.Bool
	// mappedOnSource is set once a writable mapping may have outlasted a handle that
	// passed through. See [handle.noteMapping].
	mappedOnSource atomic.Bool

	// dropping is held from finding the kernel's pages old until they are gone,
	// and to change opened.
	dropping sync.Mutex
	pagesOf  dir.Stamp // guarded by dropping

	// kernelMu guards the rest, and is never held while waiting for a source.
	kernelMu sync.Mutex
	told     dir.Version // in the attributes that the kernel has, or zero if it has none
	end      fileEnd
	opened   *openedFile // nil while there is no handle
}

// openedFile is the part of a kernelFile that only an open file needs.
type openedFile struct {
	handles  []*handle
	backing  *backing   // nil unless they all pass through
	watcher  *lazyTimer // looks for outside changes while the kernel has pages
	wanted   bool       // The device lets the kernel cache the file.
	shields  shields
	unwanted int // bytes read into the kernel's cache since it was last emptied
}

// Caching says what the kernel may do with a device's files.
type Caching uint8

const (
	// NoKernelCache sends every read to the daemon. The kernel caches only what
	// it has to, such as mappings, and only until the file's last close.
	NoKernelCache Caching = iota
	// KernelCache lets the kernel keep pages in memory that is otherwise free.
	KernelCache
	// PassWrites is KernelCache, but the kernel uses the source's file itself for
	// one that is only being written.
	PassWrites
	// Passthrough has the kernel do that for every file.
	Passthrough
)

// SetCaching has choose called at each open of a device's file. It must not block.
func (m *Mount) SetCaching(name string, choose func() Caching) {
	if s := m.fs.source(name); s != nil {
		s.chooseCaching.Store(&choose)
	}
}

func (s *source) caching() Caching {
	if choose := s.chooseCaching.Load(); choose != nil {
		return (*choose)()
	}
	return NoKernelCache
}

// Drop empties the kernel's cache of a device's files.
func (m *Mount) Drop(name string) { m.DropFiles(name, func(dir.ID) bool { return true }) }

// DropFiles is [Mount.Drop] for the files that chosen picks.
func (m *Mount) DropFiles(name string, chosen func(dir.ID) bool) {
	s := m.fs.source(name)
	for _, n := range m.fs.nodes.all() {
		if n.source == s && n.hasPages.Load() && chosen(n.identity) {
			n.dropPages(0, 0)
		}
	}
}

// open records a new handle, and sets the kernel's flags for it.
func (h *handle) open(caller *fuse.Caller, flags uint32, out *fuse.OpenOut) {
	n := h.node
	caching := n.source.caching()
	wanted := caching != NoKernelCache
	switch {
	case flags&unix.O_DIRECT != 0:
	case !n.source.fs.mapsDirect: // Before Linux 6.6, a direct handle cannot be mapped shared.
		h.cached = true
	default:
		// Through its cache, the kernel splits a write at a page that it lacks. An
		// append must stay whole, and a handle that cannot read gains nothing.
		h.cached = wanted && flags&unix.O_ACCMODE != unix.O_WRONLY && (!h.writes || flags&unix.O_APPEND == 0)
		if lacksRoom := n.source.fs.options.KernelLacksRoom; h.cached && lacksRoom != nil {
			h.cached = !lacksRoom(caller.Pid)
		}
	}
	n.dropping.Lock()
	opened := n.opened
	if opened == nil {
		opened = &openedFile{wanted: wanted}
		if n.mappedOnSource.Load() || h.gainsNothing(caching, flags) {
			opened.backing = h.newBacking(caller)
		}
	}
	n.kernelMu.Lock()
	n.opened, opened.handles = opened, append(opened.handles, h)
	n.kernelMu.Unlock()
	n.dropping.Unlock()
	if h.unflushed = wanted && !h.writes && n.locks.Load() == nil && n.source.scanners.noteOpen(caller.Pid); h.unflushed {
		out.OpenFlags = fuse.FOPEN_NOFLUSH
	}
	if opened.backing != nil {
		h.passThrough(opened.backing, flags, out)
		return
	}
	h.dropOldPages()
	out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	if h.cached {
		n.notePages(0)
	} else {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES
	}
}

// close undoes open.
func (h *handle) close() {
	n := h.node
	n.dropping.Lock()
	defer n.dropping.Unlock()
	n.kernelMu.Lock()
	opened := n.opened
	opened.handles = slices.DeleteFunc(opened.handles, func(other *handle) bool { return other == h })
	last := len(opened.handles) == 0
	if last {
		n.opened = nil
		if opened.watcher != nil {
			opened.watcher.Stop()
		}
	}
	drops := last && !opened.wanted && n.hasPages.Swap(false)
	n.kernelMu.Unlock()
	if last && opened.backing != nil {
		_ = n.source.fs.server.UnregisterBackingFd(opened.backing.id)
	}
	if drops {
		n.dropPages(0, 0)
	} else if last && h.file != nil {
		n.pagesOf = h.file.Seal(n.pagesOf)
	}
}

// dropOldPages empties the kernel's cache of the file if that has changed by
// any other way than this node.
func (h *handle) dropOldPages() {
	if h.file == nil { // A disk's volume reports each change itself.
		return
	}
	n := h.node
	n.dropping.Lock()
	defer n.dropping.Unlock()
	now, unchanged := h.file.Since(n.pagesOf)
	n.pagesOf = now
	if !unchanged && n.hasPages.Load() {
		n.dropPages(0, 0)
	}
}

// dropPages waits for reads of the range that are under way, so it must not be
// called while answering one. A length of zero means to the end.
func (n *node) dropPages(off, length int64) { n.source.fs.server.InodeNotify(n.id, off, length) }

func (n *node) dropAttributes() { n.source.fs.server.InodeNotify(n.id, -1, 0) }

// notePages records that bytes of an open file are entering the kernel's cache.
func (n *node) notePages(bytes int) {
	n.hasPages.Store(true)
	n.kernelMu.Lock()
	defer n.kernelMu.Unlock()
	opened := n.opened
	if opened == nil {
		return
	}
	if opened.watcher == nil && n.source.folder != nil {
		opened.watcher = afterLazily(dir.Timeout, func() { n.watch(opened) })
	}
	if opened.unwanted += bytes; opened.unwanted >= maxUnwanted && !opened.wanted {
		opened.unwanted = 0
		go n.dropPages(0, 0)
	}
}

// watch looks for outside changes, since the kernel's hits never reach the daemon.
func (n *node) watch(opened *openedFile) {
	n.kernelMu.Lock()
	if n.opened != opened {
		n.kernelMu.Unlock()
		return
	}
	h := opened.handles[0]
	n.kernelMu.Unlock()
	n.source.closes <- struct{}{} // This bounds the threads that a stalled source holds.
	h.revalidate()
	<-n.source.closes
	n.kernelMu.Lock()
	defer n.kernelMu.Unlock()
	if n.opened == opened && !n.source.isGone() {
		opened.watcher.Reset(dir.Timeout)
	}
}

// hurryWatcher has the kernel's pages dropped soon if a request has come upon
// an outside change. The request itself may hold some of them locked.
func (h *handle) hurryWatcher() {
	n := h.node
	if h.file == nil || !n.dropping.TryLock() {
		return
	}
	_, unchanged := h.file.Since(n.pagesOf)
	n.dropping.Unlock()
	n.kernelMu.Lock()
	defer n.kernelMu.Unlock()
	if opened := n.opened; !unchanged && opened != nil && opened.watcher != nil && opened.watcher.Stop() {
		opened.watcher.Reset(0)
	}
}

// revalidate brings both caches up to date with the source.
func (h *handle) revalidate() {
	if h.file == nil {
		return
	}
	_ = h.file.Revalidate() // The next read tries again, and reports.
	h.dropOldPages()
	h.node.source.folder.refreshKernel(h.node, h.file)
}

// noteAttributes records that the kernel is being told a file's attributes.
func (k *kernelFile) noteAttributes(version dir.Version) {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	k.told = version
	k.end.noteTold(version.Size)
}

// refreshKernel makes the kernel drop attributes that a check has found old. It
// returns how much longer the file is than the kernel knows.
func (f *folder) refreshKernel(n *node, file *dir.Handle) (growth int64) {
	now := file.Version()
	n.kernelMu.Lock()
	old, known := n.told != now && n.told != dir.Version{}, n.end.latest
	if old {
		n.told = dir.Version{}
	}
	n.kernelMu.Unlock()
	if old {
		n.dropAttributes()
	}
	return now.Size - known
}
