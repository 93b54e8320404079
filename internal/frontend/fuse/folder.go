package fuse

import (
	"container/list"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// folder is a directory device, and the part of its tree that the kernel knows.
//
// Others may change the source at any time, while the kernel goes on using a
// name for up to [dir.Timeout] without asking again. Its requests then give the
// node that the name used to reach, and do not say which name that was. Three
// rules make a name reach what it names now:
//
//   - A node is reached by following its names on the source, and checking that
//     each one that the kernel may still use leads to it (reach.go).
//   - A node that loses such a name is displaced: no lookup returns it again, so
//     its file gets a new node under its new name (node.go).
//   - A request that may have come by a lost name gets ESTALE, and the kernel
//     looks the whole path up again. If it comes back to the same node, it came
//     by a descriptor, and is served (retry.go).
type folder struct {
	*source
	dir *dir.Directory

	// renames is exclusive during a rename, and shared to follow or record names.
	renames sync.RWMutex

	// mu is never held across I/O.
	mu        sync.Mutex
	byID      map[dir.ID]*node
	byName    map[link]*node
	openDirs  map[*node]struct{}
	age       list.List // of the nodes that the kernel has, longest unused first
	forgotten list.List // of the nodes that are kept for file handles, oldest first
	exported  bool      // A file handle has been used.
	added     int       // since the last pruning
	retrying  map[uint32]*retry
	// displacements counts the nodes that have been displaced.
	displacements uint64
	// notices has a channel for each name that the kernel is being told to drop,
	// which is closed once it has.
	notices map[chan struct{}]struct{}

	crowded chan struct{}
	lookers lookers
	offers  offers
	walkers scanners // of directories
}

// AddDirectory shows a directory device as a folder.
func (m *Mount) AddDirectory(name string, directory *dir.Directory) error {
	directory.Avoid(m.Device())
	return m.fs.addDirectory(name, directory)
}

func (fs *fileSystem) addDirectory(name string, directory *dir.Directory) error {
	s := fs.newSource(name)
	f := &folder{
		source:   s,
		dir:      directory,
		byID:     map[dir.ID]*node{},
		byName:   map[link]*node{},
		openDirs: map[*node]struct{}{},
		retrying: map[uint32]*retry{},
		notices:  map[chan struct{}]struct{}{},
		crowded:  make(chan struct{}, 1),
	}
	s.folder, s.top = f, &node{kind: unix.S_IFDIR}
	if err := fs.add(s); err != nil {
		return err
	}
	go f.prune()
	return nil
}

// node finds a node below the root.
func (fs *fileSystem) node(id uint64) (*node, error) {
	n := fs.nodes.get(id)
	switch {
	case fs.listsDevices(id):
		return nil, unix.EPERM
	case n == nil || n.source.isGone():
		return nil, unix.ESTALE
	}
	return n, nil
}

// writable finds a node of a folder that may be changed.
func (fs *fileSystem) writable(id uint64) (*folder, *node, error) {
	n, err := fs.node(id)
	switch {
	case err != nil:
		return nil, nil, err
	case n.source.folder == nil:
		return nil, nil, unix.EPERM
	case n.source.folder.dir.ReadOnly():
		return nil, nil, unix.EROFS
	}
	return n.source.folder, n, nil
}

// opened keeps r as the node's anchor until the last close.
func (f *folder) opened(n *node, r *reference) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if n.opens++; n.anchor != nil || n == f.top { // The top is whatever the source's path holds.
		return
	}
	n.anchor = r.share()
	if n.kind == unix.S_IFDIR {
		f.openDirs[n] = struct{}{}
	}
}

// closed reports whether that was the last close.
func (f *folder) closed(n *node) bool {
	var anchor *reference
	f.mu.Lock()
	if n.opens--; n.opens == 0 {
		anchor, n.anchor = n.anchor, nil
		delete(f.openDirs, n)
	}
	f.mu.Unlock()
	anchor.drop()
	return anchor != nil
}
