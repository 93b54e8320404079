package fuse

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// DefaultMaxNodes bounds the inodes of one folder that the kernel remembers. It
// would keep them, and make the daemon keep them, until memory ran short.
const DefaultMaxNodes = 1 << 13

// pruneDelay lets the listing that has brought new nodes end first. The kernel
// discards the attributes in any reply during which it has forgotten an inode.
const pruneDelay = 25 * time.Millisecond

func (f *folder) pruneBatch() int { return max(f.fs.options.MaxNodes/64, 1) }

// noteGrowth runs under mu. Pruning follows growth and not size alone, so that
// nodes in use, which cannot go, are not offered without end.
func (f *folder) noteGrowth() {
	if f.age.Len() <= f.fs.options.MaxNodes {
		return
	}
	if f.added++; f.added >= f.pruneBatch() {
		select {
		case f.crowded <- struct{}{}:
		default:
		}
	}
}

// prune asks the kernel to forget the nodes longest unused. A file's pages do
// not depend on its node.
func (f *folder) prune() {
	for {
		select {
		case <-f.gone:
			return
		case <-f.crowded:
		}
		time.Sleep(pruneDelay)
		ids, names := f.oldest()
		if !f.fs.options.noPrune && f.fs.server.PruneNotify(ids) == fuse.OK {
			continue
		}
		for _, at := range names { // before Linux 6.18
			f.fs.server.EntryNotify(at.parent.id, at.name)
		}
	}
}

// oldest sends the nodes that it picks to the back, where those in use stay.
// It names no directory: to take that name would break getcwd in it.
func (f *folder) oldest() (ids []uint64, names []link) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for range min(2*f.added, f.age.Len()) {
		n := f.age.Front().Value.(*node)
		f.age.MoveToBack(n.age)
		if n.opens > 0 {
			continue
		}
		ids = append(ids, n.id)
		if n.kind != unix.S_IFDIR {
			for _, b := range n.names {
				names = append(names, b.link)
			}
		}
	}
	f.added = 0
	return ids, names
}
