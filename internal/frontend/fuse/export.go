package fuse

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// An NFS server names files by handles, which hold a node's number. A client may
// use one long after the kernel has forgotten the node. So forgotten nodes are
// kept for a while, and many more of them once a handle has been used.
const (
	forgottenPerNode     = 2 // of [Options.MaxNodes]
	maxForgottenExported = 1 << 20
)

// remember keeps a node that the kernel has just forgotten. It runs under mu.
func (f *folder) remember(n *node) {
	if len(n.names) == 0 {
		f.discardIfUnused(n)
		return
	}
	n.age = f.forgotten.PushBack(n)
	limit := forgottenPerNode * f.fs.options.MaxNodes
	if f.exported {
		limit = max(limit, maxForgottenExported)
	}
	if f.forgotten.Len() > limit {
		oldest := f.forgotten.Remove(f.forgotten.Front()).(*node)
		oldest.age = nil
		f.discardIfUnused(oldest)
	}
}

// lookupHandle answers the kernel's lookups of "." and "..", which it makes only
// to open a file handle.
func (fs *fileSystem) lookupHandle(in *fuse.InHeader, name string, out *fuse.EntryOut) error {
	header := *in
	if name == ".." {
		header.NodeId = fs.parentOf(in.NodeId)
	}
	if _, err := fs.attributes(&header, &out.Attr); err != nil {
		return err
	}
	if n := fs.nodes.get(header.NodeId); n != nil && n != n.source.top {
		f := n.source.folder
		f.mu.Lock()
		defer f.mu.Unlock()
		if fs.nodes.get(n.id) != n { // It has been discarded meanwhile.
			return unix.ESTALE
		}
		f.exported = true
		f.noteLookup(n)
	} else if n == nil && header.NodeId != fuse.FUSE_ROOT_ID {
		return unix.ESTALE
	}
	out.NodeId = header.NodeId
	out.SetAttrTimeout(dir.Timeout)
	return nil
}

// parentOf returns zero, which is no node's number, if the parent is not known.
func (fs *fileSystem) parentOf(id uint64) uint64 {
	n := fs.nodes.get(id)
	if id == fuse.FUSE_ROOT_ID || n != nil && n == n.source.top {
		return fuse.FUSE_ROOT_ID
	}
	if n == nil {
		return 0
	}
	f := n.source.folder
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(n.names) == 0 {
		return 0
	}
	return n.names[0].parent.id
}
