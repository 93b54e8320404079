package fuse

import (
	"strings"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// With passthrough (Linux 6.9, as root), the kernel reads and writes the source's
// file itself. It must do so for all of a node's handles or for none.

// backing is a source's file that the kernel has been given.
type backing struct {
	id int32
	// rights are those with which the kernel writes it, whoever asks.
	rights *rights
	// countedSize is the size up to which its growth is in the ledger.
	countedSize atomic.Int64
}

// gainsNothing reports whether the daemon has nothing to add for a node's first handle.
func (h *handle) gainsNothing(caching Caching, flags uint32) bool {
	if h.file == nil || caching < PassWrites || flags&(unix.O_DIRECT|unix.O_APPEND) != 0 || h.file.State().SetID {
		return false
	}
	// SQLite reads its log only while the kernel still has the pages that it wrote.
	onlyWritten := flags&unix.O_ACCMODE == unix.O_WRONLY || h.writes && strings.HasSuffix(h.file.Path(), logSuffix)
	return caching == Passthrough || onlyWritten && !h.node.hasPages.Load() && !h.file.HasPages()
}

// noteMapping comes at a handle's release. A mapping that passes through holds only
// the source's file, so it outlasts the handle, and nothing tells of its end. Later
// handles must pass through too, or their mappings would have pages of their own, and
// write them over this one's stores.
//
// This cannot be done in Flush: exec waits for that, and keeps /proc/PID/maps locked.
func (h *handle) noteMapping() {
	if n := h.node; h.passes && h.readWrite && !n.mappedOnSource.Load() && n.mayBeMappedShared(h.thread) {
		n.mappedOnSource.Store(true)
	}
}

// newBacking returns nil if the kernel will not take the handle's file.
func (h *handle) newBacking(caller *fuse.Caller) *backing {
	fs := h.node.source.fs
	if !h.file.IsLocal() || !fs.passesThrough {
		return nil
	}
	who := fs.users.rightsOf(caller)
	b := &backing{rights: who}
	b.countedSize.Store(h.file.Version().Size)
	if who != nil { // The kernel keeps the credentials of this call, which needs the capability.
		who = &rights{daemon: who.daemon, owner: who.owner, groups: who.groups, effective: who.effective | 1<<unix.CAP_SYS_ADMIN}
	}
	err := who.do(func() error {
		return h.file.Control(func(fd int) error {
			var errno unix.Errno
			if b.id, errno = fs.server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(fd)}); errno != 0 {
				return errno
			}
			return nil
		})
	})
	if err != nil {
		return nil
	}
	return b
}

// passThrough gives the kernel's flags for a handle of a node that has a backing.
func (h *handle) passThrough(b *backing, flags uint32, out *fuse.OpenOut) {
	refused := h.file.Bypass(h.writes) != nil
	h.cached, h.passes, out.BackingID = false, true, b.id
	out.OpenFlags |= fuse.FOPEN_PASSTHROUGH
	// Writes come to the daemon if they need other rights, or if RWF_NOAPPEND would be ignored.
	if h.writes && (refused || !sameRights(h.opener, b.rights) || flags&unix.O_APPEND != 0) {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	} else if h.writes {
		h.writesTo = b
	}
}

func sameRights(a, b *rights) bool {
	return a == b || a != nil && b != nil && a.owner == b.owner && a.effective == b.effective
}
