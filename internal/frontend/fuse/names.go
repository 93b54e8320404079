package fuse

import (
	"cmp"
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// in runs the last request of a system call on a directory, while no rename
// through the mount can move it.
func (f *folder) in(caller *fuse.Caller, parent *node, work func(search, place) error) error {
	s := search{folder: f, caller: caller}
	return f.conclude(caller, parent, func() error {
		f.renames.RLock()
		defer f.renames.RUnlock()
		p, err := s.follow(parent)
		if err != nil {
			return err
		}
		defer p.drop()
		return work(s, p)
	}())
}

// conclude returns the result of a system call's last request, which was about n.
func (f *folder) conclude(caller *fuse.Caller, n *node, err error) error {
	if !errors.Is(err, unix.ESTALE) {
		f.endCall(caller.Pid)
	}
	return f.retryIfStale(caller, n, err)
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	n, err := fs.node(in.NodeId)
	if err != nil {
		return nil, status(err)
	}
	if n.source.target != "" {
		return []byte(n.source.target), fuse.OK
	}
	r, _, err := n.source.folder.locate(&in.Caller, n)
	if err != nil {
		return nil, status(err)
	}
	defer r.drop()
	target := make([]byte, unix.PathMax)
	length, err := unix.Readlinkat(r.fd, "", target)
	return target[:max(length, 0)], status(err)
}

// neighbours finds the writable directory of a request, and another node of the same folder.
func (fs *fileSystem) neighbours(parentID, otherID uint64) (f *folder, parent, other *node, err error) {
	f, parent, err = fs.writable(parentID)
	other, otherErr := fs.node(otherID)
	if err = cmp.Or(err, otherErr); err == nil && other.source != f.source {
		err = unix.EXDEV
	}
	return f, parent, other, err
}

func (fs *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	f, parent, n, err := fs.neighbours(in.NodeId, in.Oldnodeid)
	if err != nil {
		return status(err)
	}
	return status(f.in(&in.Caller, parent, func(s search, p place) error {
		old, err := s.follow(n)
		if err != nil {
			return err
		}
		defer old.drop()
		err = f.alter(&in.Caller, old.reference, func() error { return old.linkAt(p.fd, name) })
		if err == nil {
			_, err = s.enterOpen(old.fd, &entry{at: link{parent, name}, sameAs: n}, out)
		}
		return err
	}))
}

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove(in, name, 0)
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	for {
		code := fs.remove(in, name, unix.AT_REMOVEDIR)
		if code != fuse.Status(unix.ENOTEMPTY) || !fs.maySoonEmpty(in.NodeId, name) {
			return code
		}
		time.Sleep(releaseLag / 20)
	}
}

// maySoonEmpty reports whether a directory has just lost a file that seemed
// open. NFS keeps such a file there, under another name, until it is closed.
func (fs *fileSystem) maySoonEmpty(parentID uint64, name string) bool {
	f, parent, err := fs.writable(parentID)
	if err != nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	n := f.byName[link{parent, name}]
	return n != nil && n.lostOpen > 0 && clock()-n.lostOpen < releaseLag
}

func (fs *fileSystem) remove(in *fuse.InHeader, name string, flags int) fuse.Status {
	f, parent, err := fs.writable(in.NodeId)
	if err != nil {
		return status(err)
	}
	at := link{parent, name}
	return status(f.in(&in.Caller, parent, func(s search, p place) error {
		if err := s.confirm(p, at); err != nil {
			return err
		}
		// Whoever misses the name meanwhile must not take it for lost outside.
		leaseEnd := f.swapLease(at, 0)
		err := fs.users.as(&in.Caller, func() error {
			return f.dir.ChangeName(p.fd, name, true, func() error { return unix.Unlinkat(p.fd, name, flags) })
		})
		if err != nil {
			f.swapLease(at, leaseEnd)
			return err
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		f.unlinked(at)
		return nil
	}))
}

// confirm checks a name before it is removed or renamed. For all who reach it in
// another way, the kernel would mark the wrong directory dead or move it, or take
// a link from the wrong file's count.
func (s search) confirm(parent place, at link) error {
	s.mu.Lock()
	n := s.byName[at]
	matters := n != nil && (n.kind == unix.S_IFDIR || len(n.names) > 1)
	s.mu.Unlock()
	if !matters {
		return nil
	}
	err := s.fs.users.either(s.caller, func() error { return checkAt(parent.fd, at.name, n) })
	s.mu.Lock()
	defer s.mu.Unlock()
	if again := s.retrying[s.caller.Pid]; again.find(n) != nil || again != nil && again.latest == n { // The call has just looked it up.
		return nil
	}
	return err
}

// swapLease sets the end of a name's lease, and returns the old one.
func (f *folder) swapLease(at link, leaseEnd time.Duration) (old time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if n := f.byName[at]; n != nil {
		for i := range n.names {
			if b := &n.names[i]; b.link == at {
				old, b.leaseEnd = b.leaseEnd, leaseEnd
			}
		}
	}
	return old
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	f, oldParent, newParent, err := fs.neighbours(in.NodeId, in.Newdir)
	if err != nil {
		return status(err)
	}
	err = f.rename(&in.Caller, link{oldParent, oldName}, link{newParent, newName}, uint(in.Flags))
	return status(f.conclude(&in.Caller, oldParent, err))
}

func (f *folder) rename(caller *fuse.Caller, from, to link, flags uint) error {
	f.renames.Lock()
	defer f.renames.Unlock()
	s := search{folder: f, caller: caller}
	oldDir, err := s.follow(from.parent)
	if err != nil {
		return err
	}
	defer oldDir.drop()
	newDir := oldDir
	if to.parent != from.parent {
		if newDir, err = s.follow(to.parent); err != nil {
			return err
		}
		defer newDir.drop()
	}
	if err := s.confirm(oldDir, from); err != nil {
		return err
	}
	exchange := flags&unix.RENAME_EXCHANGE != 0
	err = f.fs.users.as(caller, func() error {
		return f.dir.ChangeName(oldDir.fd, from.name, false, func() error {
			return f.dir.ChangeName(newDir.fd, to.name, !exchange, func() error {
				return unix.Renameat2(oldDir.fd, from.name, newDir.fd, to.name, flags)
			})
		})
	})
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	// The kernel moves its entries, each with the time that it has left.
	moved, leaseEnd := f.unbind(from)
	if !exchange {
		f.unlinked(to)
	} else if other, leaseEnd := f.unbind(to); other != nil {
		f.bind(binding{from, leaseEnd}, other)
	}
	if moved != nil {
		f.bind(binding{to, leaseEnd}, moved)
	}
	return nil
}
