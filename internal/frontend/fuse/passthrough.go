package fuse

import (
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
}

// newBacking returns nil if the kernel will not take the handle's file.
func (h *handle) newBacking(caller *fuse.Caller) *backing {
	fs := h.node.source.fs
	if h.file == nil || !h.file.IsLocal() || !fs.passesThrough {
		return nil
	}
	who := fs.users.rightsOf(caller)
	b := &backing{rights: who}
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
func (h *handle) passThrough(b *backing, out *fuse.OpenOut) {
	h.file.Bypass(h.writes)
	h.cached, h.passes, out.BackingID, out.OpenFlags = false, true, b.id, fuse.FOPEN_PASSTHROUGH
	if h.writes && !sameRights(h.opener, b.rights) { // Its writes must come to the daemon, to get its own rights.
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
}

func sameRights(a, b *rights) bool {
	return a == b || a != nil && b != nil && a.owner == b.owner && a.effective == b.effective
}
