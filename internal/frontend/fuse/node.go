package fuse

import (
	"container/list"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// folder is a directory device, and the part of its tree that the kernel knows.
type folder struct {
	*source
	dir *dir.Directory

	// renames is exclusive during a rename, and shared to follow or record names.
	renames sync.RWMutex

	// mu is never held across I/O.
	mu       sync.Mutex
	byID     map[dir.ID]*node
	byName   map[link]*node
	age      list.List // of nodes, longest unused first
	added    int       // since the last pruning
	retrying map[uint32]*retry

	crowded chan struct{}
}

// link is a name in a directory.
type link struct {
	parent *node
	name   string
}

// node is an inode that the kernel knows. It has a descriptor only while it is
// open, and is otherwise reached by name.
type node struct {
	source   *source
	id       uint64
	identity dir.ID
	kind     uint16 // the type bits of the mode

	// Guarded by folder.mu.
	lookups  uint64
	links    []link // one at most for a directory
	removed  bool   // through the mount, so that only descriptors lead here
	opens    int
	retries  int // that keep it open
	anchor   *reference
	age      *list.Element
	lostOpen int64 // when a directory last lost an open file, in Unix nanoseconds

	kernelFile
}

// reference is a descriptor that is closed by the last to drop it.
type reference struct {
	fd      int
	sharers atomic.Int32
}

func newReference(fd int) *reference { return &reference{fd: fd} }

func (r *reference) share() *reference {
	r.sharers.Add(1)
	return r
}

func (r *reference) drop() {
	if r != nil && r.sharers.Add(-1) < 0 {
		unix.Close(r.fd)
	}
}

// path leads to the file itself, even if that is a symbolic link.
func (r *reference) path() string { return procPath(r.fd) }

// AddDirectory shows a directory device as a folder.
func (m *Mount) AddDirectory(name string, directory *dir.Directory) error {
	s := m.fs.newSource(name)
	f := &folder{
		source:   s,
		dir:      directory,
		byID:     map[dir.ID]*node{},
		byName:   map[link]*node{},
		retrying: map[uint32]*retry{},
		crowded:  make(chan struct{}, 1),
	}
	directory.Avoid(m.Device())
	s.folder, s.top = f, &node{kind: unix.S_IFDIR}
	if err := m.fs.add(s); err != nil {
		return err
	}
	go f.prune()
	return nil
}

func kindOf(stat *unix.Statx_t) uint16 { return stat.Mode & unix.S_IFMT }

// enter records that the kernel is told of a file, under at unless that is the
// zero link. A new file never gets the node of an old one with its number.
func (f *folder) enter(at link, stat *unix.Statx_t, isNew bool, out *fuse.EntryOut) (*node, error) {
	id := dir.IDOf(stat)
	if id.Device == f.fs.device.Load() {
		return nil, unix.ELOOP // the mount has been bound into its own source
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	n := f.byID[id]
	if n != nil && (isNew || n.kind != kindOf(stat)) {
		f.disown(n)
		n = nil
	}
	if n == nil {
		n = &node{source: f.source, identity: id, kind: kindOf(stat), removed: true}
		n.id, n.age = f.fs.nodes.add(n), f.age.PushBack(n)
		f.byID[id] = n
		f.noteGrowth()
	} else if n.encloses(at.parent) {
		return nil, unix.ELOOP
	}
	if at.parent != nil {
		f.bind(at, n)
	}
	n.lookups++
	n.tell(stat)
	f.age.MoveToBack(n.age)

	out.NodeId = n.id
	if n.retries == 0 { // or a later call could skip its lookup, and pass for the retry
		out.SetEntryTimeout(dir.Timeout)
	}
	out.SetAttrTimeout(dir.Timeout)
	f.describe(stat, &out.Attr)
	return n, nil
}

// The rest of this file, but for Forget, runs under folder.mu.

func (n *node) tell(stat *unix.Statx_t) {
	n.noteAttributes(dir.VersionOf(stat))
}

func (n *node) encloses(other *node) bool {
	for n.kind == unix.S_IFDIR && other != nil {
		if other == n {
			return true
		}
		if len(other.links) == 0 {
			break
		}
		other = other.links[0].parent
	}
	return false
}

func (f *folder) bind(at link, n *node) {
	if f.byName[at] == n {
		return
	}
	f.unbind(at)
	if n.kind == unix.S_IFDIR && len(n.links) > 0 {
		f.unbind(n.links[0])
	}
	if !n.encloses(at.parent) { // as it can seem to after renames outside
		f.byName[at] = n
		n.links, n.removed = append(n.links, at), false
	}
}

// unbind returns the node that had the name, if any did.
func (f *folder) unbind(at link) *node {
	n := f.byName[at]
	if n != nil {
		delete(f.byName, at)
		n.links = slices.DeleteFunc(n.links, func(l link) bool { return l == at })
	}
	return n
}

// unlinked records that a name was removed through the mount.
func (f *folder) unlinked(at link) {
	n := f.unbind(at)
	if n != nil && n.opens > 0 && n.kind == unix.S_IFREG {
		at.parent.lostOpen = time.Now().UnixNano()
	}
	if n == nil || len(n.links) > 0 {
		return
	}
	n.removed = true
	// The kernel has marked a directory dead, and its number will be used again.
	if n.kind == unix.S_IFDIR {
		f.disown(n)
	}
}

// disown keeps a node from being found again.
func (f *folder) disown(n *node) {
	for len(n.links) > 0 {
		f.unbind(n.links[0])
	}
	if f.byID[n.identity] == n {
		delete(f.byID, n.identity)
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
	if n.lookups -= lookups; n.lookups == 0 {
		f.disown(n)
		f.age.Remove(n.age)
		fs.nodes.remove(id)
	}
}
