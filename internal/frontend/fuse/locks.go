package fuse

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/frontend/fuse/session"
)

// maxLockPoll bounds the delay in seeing a lock go that was not the mount's.
const maxLockPoll = 100 * time.Millisecond

// lockTable takes one file's locks on the source, so that they hold against
// other hosts and programs too. Each owner gets an open file description of its
// own there. As on NFS, locking looks for outside changes, and unlocking sends
// what was written first.
type lockTable struct {
	mu      sync.Mutex
	holders map[lockOwner]*holder
	freed   chan struct{} // made by the first to wait, and closed when a lock may have gone

	// hasRanges is set once part of the file has been locked for writing, until all of it is.
	hasRanges atomic.Bool

	// The rest is for SQLite, in sqlite.go. holding guards an index's fields.
	holding    sync.Mutex
	holdsIndex atomic.Bool
	database   *lockTable
	hasIndex   atomic.Bool // of a database, while the mount holds its index
}

type lockOwner struct {
	id    uint64
	flock bool
	mount bool // The mount itself holds the lock.
}

type holder struct {
	file    *reference
	through *handle
	user    uint32 // who is charged for the descriptor
	// writeLocked covers every byte that the owner may have locked for writing.
	writeLocked byteRange
	release     func() // of the descriptor
}

func (n *node) lockTable() *lockTable {
	if n.locks.Load() == nil {
		n.locks.CompareAndSwap(nil, &lockTable{holders: map[lockOwner]*holder{}})
	}
	return n.locks.Load()
}

// release drops the locks of some holders. The table may be nil.
func (t *lockTable) release(which func(lockOwner, *holder) bool) {
	if t != nil && t.removeHolders(which) {
		t.releaseIndex()
	}
}

// removeHolders calls which under mu, and reports whether it picked any.
func (t *lockTable) removeHolders(which func(lockOwner, *holder) bool) bool {
	var released []*holder
	t.mu.Lock()
	for owner, h := range t.holders {
		if which(owner, h) {
			released = append(released, h)
			delete(t.holders, owner)
		}
	}
	t.mu.Unlock()
	for _, h := range released {
		// A waiter may share the description, and keep it open.
		_ = unix.FcntlFlock(uintptr(h.file.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
		h.file.drop()
		h.release()
		t.wake()
	}
	return len(released) > 0
}

func (t *lockTable) wake() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.freed != nil {
		close(t.freed)
		t.freed = nil
	}
}

func (t *lockTable) next() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.freed == nil {
		t.freed = make(chan struct{})
	}
	return t.freed
}

// hasUnflushed reports whether a lock may outlast its close by a moment.
func (t *lockTable) hasUnflushed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, h := range t.holders {
		if h.through != nil && h.through.unflushed {
			return true
		}
	}
	return false
}

// fileOf returns the description of an owner, for the caller to drop.
func (t *lockTable) fileOf(owner lockOwner, through *handle, n *node, caller *fuse.Caller) (*reference, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holders[owner] == nil {
		release, err := descriptors.take(caller.Uid, 1)
		if err != nil {
			return nil, unix.ENOLCK
		}
		fd, err := n.openForLocks(caller)
		if err != nil {
			release()
			return nil, err
		}
		t.holders[owner] = &holder{file: newReference(fd), user: caller.Uid, release: release}
	}
	t.holders[owner].through = through
	return t.holders[owner].file.share(), nil
}

// openForLocks asks for the right to write whatever the present handle has,
// since the owner may lock through another later.
func (n *node) openForLocks(caller *fuse.Caller) (fd int, err error) {
	var r *reference
	modes := []int{unix.O_RDWR, unix.O_RDONLY, unix.O_WRONLY}
	if d := n.source.disk; d != nil {
		r, err = d.share(&d.locks)
	} else if r, err = n.hold(caller); n.source.folder.dir.ReadOnly() {
		modes = []int{unix.O_RDONLY}
	}
	if err != nil {
		return -1, err
	}
	defer r.drop()
	for _, mode := range modes {
		err = n.source.fs.users.either(caller, func() (err error) {
			fd, err = unix.Open(r.path(), mode|unix.O_CLOEXEC, 0)
			return err
		})
		if err == nil {
			break
		}
	}
	return fd, err
}

// onLocks runs work on the description of a request's owner.
func (fs *fileSystem) onLocks(in *fuse.LkIn, work func(h *handle, fd int) error) fuse.Status {
	h, err := fs.handle(in.Fh)
	if err != nil {
		return status(err)
	}
	h.node.source.scanners.noteLock(in.Pid)
	file, err := h.node.lockTable().fileOf(ownerOf(in), h, h.node, &in.Caller)
	if err != nil {
		return status(err)
	}
	defer file.drop()
	return status(work(h, file.fd))
}

func (fs *fileSystem) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	return fs.onLocks(in, func(h *handle, fd int) error {
		wanted, err := h.lockRange(fd, in)
		if errors.Is(err, unix.EAGAIN) {
			out.Lk = fuse.FileLock{Start: in.Lk.Start, End: in.Lk.End, Typ: unix.F_WRLCK}
			return nil
		} else if err != nil {
			return err
		}
		var lock syscall.Flock_t
		wanted.ToFlockT(&lock)
		err = syscall.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock)
		lock.Pid = max(lock.Pid, 0)
		out.Lk.FromFlockT(&lock)
		return err
	})
}

func (fs *fileSystem) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.onLocks(in, func(h *handle, fd int) error {
		t := h.node.lockTable()
		if err := h.tryLock(fd, in); !errors.Is(err, unix.EAGAIN) {
			return err
		}
		freed := t.next()
		lags := in.LkFlags&fuse.LK_FLOCK != 0 || t.hasUnflushed()
		if err := h.tryLock(fd, in); !errors.Is(err, unix.EAGAIN) || !lags {
			return err
		}
		select { // The holder may have closed its file already.
		case <-freed:
		case <-time.After(releaseLag):
		}
		return h.tryLock(fd, in)
	})
}

// SetLkw polls, because a thread that waited in the source could not be
// interrupted. Each try asks for the owner's description again: a close by
// another of its threads gives the old one up.
func (fs *fileSystem) SetLkw(interrupted <-chan struct{}, in *fuse.LkIn) fuse.Status {
	for pause := time.Millisecond; ; pause = min(2*pause, maxLockPoll) {
		var freed <-chan struct{}
		code := fs.onLocks(in, func(h *handle, fd int) error {
			freed = h.node.lockTable().next()
			return h.tryLock(fd, in)
		})
		if code != fuse.EAGAIN {
			return code
		}
		select {
		case <-freed:
		case <-time.After(pause):
		case <-fs.server.Pausing():
			return postponeUnless(interrupted)
		case <-interrupted:
			return fuse.EINTR
		}
	}
}

func postponeUnless(interrupted <-chan struct{}) fuse.Status {
	select {
	case <-interrupted:
		return fuse.EINTR
	default:
		return session.Postponed
	}
}

var flockOperations = map[uint32]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}

func (h *handle) tryLock(fd int, in *fuse.LkIn) error {
	wanted, err := h.lockRange(fd, in)
	if err != nil {
		return err
	}
	yields := in.Lk.Typ != unix.F_WRLCK
	if yields {
		h.collectMapping(in)
		_ = h.settle() // The source keeps any error for fsync.
	}
	if in.LkFlags&fuse.LK_FLOCK != 0 {
		err = unix.Flock(fd, flockOperations[in.Lk.Typ]|unix.LOCK_NB)
	} else {
		var lock syscall.Flock_t
		wanted.ToFlockT(&lock)
		err = syscall.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &lock)
	}
	if errors.Is(err, unix.EACCES) {
		return unix.EAGAIN
	} else if err != nil {
		return err
	}
	if yields {
		h.node.lockTable().wake()
	}
	if in.Lk.Typ != unix.F_UNLCK {
		h.catchUp(in)
	}
	return nil
}

func ownerOf(in *fuse.LkIn) lockOwner {
	return lockOwner{id: in.Owner, flock: in.LkFlags&fuse.LK_FLOCK != 0}
}
