package fuse

import (
	"container/list"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	// leaseTime is how long the kernel may use a name after it was told of it. The
	// extra second allows for replies and requests that are on their way.
	leaseTime = dir.Timeout + time.Second
	// maxLeases bounds the names of one file that each open has to check. The
	// kernel looks up any others at every use.
	maxLeases = 4
)

var clockStart = time.Now()

// clock is a monotonic time that is cheap to store.
func clock() time.Duration { return time.Since(clockStart) }

// link is a name in a directory.
type link struct {
	parent *node
	name   string
}

// binding is one of a node's names.
type binding struct {
	link
	leaseEnd time.Duration // until when the kernel may use it without asking
}

func (b binding) leased() bool { return b.leaseEnd > 0 && b.leaseEnd > clock() }

// node is an inode that the kernel knows. It has a descriptor only while it is
// open, and is otherwise reached by name.
type node struct {
	source     *source
	id         uint64
	identity   dir.ID
	generation uint64 // zero if the source gives none
	kind       uint16 // the type bits of the mode

	// Guarded by folder.mu.
	children int32 // the bindings that have it as their parent
	opens    int32
	retries  int32 // that keep it open
	lookups  uint64
	names    []binding     // one at most for a directory
	anchor   *reference    // while it is open
	age      *list.Element // in folder.age, or with no lookups in folder.forgotten
	listed   *listed       // nil unless the kernel may have a directory's entries
	lostOpen time.Duration // when a directory last lost an open file
	// displaced is set once the node has lost a leased name.
	displaced *displacement

	kernelFile
}

// displacement records that a node has lost a name which the kernel may still use.
type displacement struct {
	number uint64        // folder.displacements, just after it
	until  time.Duration // when no request can come by a lost name any more
}

// sighting is what one look at the source has found of a file.
type sighting struct {
	stat       unix.Statx_t
	generation uint64
}

// look describes name in the directory fd, or fd itself if name is empty.
func (f *folder) look(fd int, name string, seen *sighting) error {
	if err := f.dir.Stat(fd, name, &seen.stat); err != nil {
		return err
	}
	if dir.IDOf(&seen.stat).Device == f.fs.device.Load() {
		return unix.ELOOP // The mount has been bound into its own source.
	}
	seen.generation = dir.Generation(fd, name, &seen.stat)
	return nil
}

func kindOf(stat *unix.Statx_t) uint16 { return stat.Mode & unix.S_IFMT }

// is reports whether a file is the node's. The node may be nil.
func (n *node) is(seen *sighting) bool {
	return n != nil && n.identity == dir.IDOf(&seen.stat) && n.generation == seen.generation && n.kind == kindOf(&seen.stat)
}

// entry is a file that the kernel is about to be told of.
type entry struct {
	sighting
	at link // zero for a file with no name
	// isNew is set for a file that has just been made, which can have no node yet.
	isNew bool
	// unleased makes the kernel look the name up again at its next use.
	unleased bool
	// sameAs is a node that is known to be this file's, under other names.
	sameAs *node
}

// enter records that the kernel is told of a file.
func (f *folder) enter(e *entry, out *fuse.EntryOut) (*node, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n := f.byName[e.at]
	if e.isNew || !n.is(&e.sighting) {
		f.lose(e.at, false)
		n = f.nodeFor(e)
		if n.encloses(e.at.parent) {
			return nil, unix.ELOOP
		}
		if e.at.parent != nil {
			f.bind(binding{link: e.at}, n)
		}
	}
	f.noteLookup(n)
	n.noteAttributes(dir.VersionOf(&e.stat))

	out.NodeId = n.id
	// While a retry keeps the node, a later call must not skip its lookup and pass for it.
	if !e.unleased && n.retries == 0 && n.lease(e.at) {
		out.SetEntryTimeout(dir.Timeout)
	}
	out.SetAttrTimeout(dir.Timeout)
	f.describe(&e.stat, &out.Attr)
	return n, nil
}

// The rest of this file, but for Forget, runs under folder.mu.

// nodeFor returns the node for a name that is new to its file. It is the file's
// old node only if that has no wrong name which the kernel may still use.
func (f *folder) nodeFor(e *entry) *node {
	id := dir.IDOf(&e.stat)
	n := f.byID[id]
	switch {
	case e.isNew || !n.is(&e.sighting):
	case n == e.sameAs:
		return n
	case !slices.ContainsFunc(n.names, binding.leased) && (n.generation != 0 || n.anchor != nil):
		for len(n.names) > 0 && !n.encloses(e.at.parent) { // It has been renamed outside.
			f.unbind(n.names[0].link)
		}
		return n
	}
	n = &node{source: f.source, identity: id, generation: e.generation, kind: kindOf(&e.stat)}
	n.id = f.fs.nodes.add(n)
	f.byID[id] = n
	return n
}

// lease reports whether the kernel may keep one of the node's names for a while.
func (n *node) lease(at link) bool {
	var own *binding
	others := 0
	for i := range n.names {
		if n.names[i].link == at {
			own = &n.names[i]
		} else if n.names[i].leased() {
			others++
		}
	}
	if own == nil || others >= maxLeases {
		return false
	}
	own.leaseEnd = clock() + leaseTime
	return true
}

func (n *node) encloses(other *node) bool {
	for n.kind == unix.S_IFDIR && other != nil {
		if other == n {
			return true
		}
		if len(other.names) == 0 {
			break
		}
		other = other.names[0].parent
	}
	return false
}

// bind gives a node a name that no node has.
func (f *folder) bind(b binding, n *node) {
	if !n.encloses(b.parent) { // as it can seem to after renames outside
		f.byName[b.link] = n
		n.names = append(n.names, b)
		b.parent.children++
	}
}

// unbind returns the node that had the name, if any did, and the name's lease.
func (f *folder) unbind(at link) (n *node, leaseEnd time.Duration) {
	if n = f.byName[at]; n == nil {
		return nil, 0
	}
	delete(f.byName, at)
	i := slices.IndexFunc(n.names, func(b binding) bool { return b.link == at })
	leaseEnd = n.names[i].leaseEnd
	n.names = slices.Delete(n.names, i, i+1)
	at.parent.children--
	f.discardIfUnused(at.parent)
	return n, leaseEnd
}

// lose records that a change made outside has taken a name from its node, if it
// has one. With notify, the kernel has yet to learn that.
func (f *folder) lose(at link, notify bool) {
	n, leaseEnd := f.unbind(at)
	if n == nil || leaseEnd <= clock() {
		return
	}
	if notify {
		f.revoke(at)
	}
	for _, other := range n.names {
		if other.leased() {
			f.revoke(other.link)
		}
	}
	f.disown(n)
	f.displacements++
	n.displaced = &displacement{number: f.displacements, until: clock() + leaseTime}
}

// unlinked records that a name was removed through the mount.
func (f *folder) unlinked(at link) {
	n, _ := f.unbind(at)
	switch {
	case n == nil:
	case n.kind == unix.S_IFDIR: // The kernel has marked it dead.
		f.disown(n)
	case n.kind == unix.S_IFREG && n.opens > 0:
		at.parent.lostOpen = clock()
	}
}

// disown keeps a node from being found again.
func (f *folder) disown(n *node) {
	for len(n.names) > 0 {
		f.unbind(n.names[0].link)
	}
	if f.byID[n.identity] == n {
		delete(f.byID, n.identity)
	}
}

// noteLookup counts one more time that the kernel has been given a node.
func (f *folder) noteLookup(n *node) {
	if n.lookups++; n.lookups > 1 {
		f.age.MoveToBack(n.age)
		return
	}
	if n.age != nil {
		f.forgotten.Remove(n.age)
	}
	n.age = f.age.PushBack(n)
	f.noteGrowth()
}

// discardIfUnused keeps a directory for as long as a name in it leads to a node.
func (f *folder) discardIfUnused(n *node) {
	if n.lookups == 0 && n.age == nil && n.children == 0 && n != f.top {
		f.disown(n)
		f.fs.nodes.remove(n.id)
	}
}

func (fs *fileSystem) Forget(id, lookups uint64) {
	n := fs.nodes.get(id)
	if n == nil || n == n.source.top {
		return
	}
	f := n.source.folder
	f.mu.Lock()
	defer f.mu.Unlock()
	if n.lookups -= lookups; n.lookups > 0 {
		return
	}
	f.age.Remove(n.age)
	n.age, n.listed = nil, nil
	n.hasPages.Store(false)
	for i := range n.names {
		n.names[i].leaseEnd = 0
	}
	f.remember(n)
}
