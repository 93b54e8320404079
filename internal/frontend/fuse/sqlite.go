package fuse

import (
	"errors"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// SQLite's connections to a database in WAL mode share its index by mapping the
// file NAME-shm. A mapping through the mount is different memory from one on the
// source or on another host, so connections on both sides would lose rows.
// Instead, the side that comes second finds the database locked.
//
// Every connection holds a shared lock on one byte of the index. For as long as
// the mount has any, it locks that byte exclusively, and moves their own locks
// on it to another byte. That is enough to be safe, but SQLite would retry for
// ten seconds. So the mount does the same with the byte of the database that
// each connection locks first, where SQLite heeds its busy timeout.

const (
	// SQLite's source calls these the deadman switch and the pending byte.
	indexByte, databaseByte = 128, 1 << 30
	// standInOffset is how far the mount moves its users' locks on them.
	standInOffset          = 1 << 40
	indexSuffix, logSuffix = "-shm", "-wal"
)

// mountOwner holds the mount's own locks.
var mountOwner = lockOwner{mount: true}

// lockRange returns the bytes of the source that a request is about. While a
// database is open elsewhere, it returns EAGAIN.
func (h *handle) lockRange(fd int, in *fuse.LkIn) (fuse.FileLock, error) {
	lock, moved := in.Lk, in.Lk
	if h.file == nil || in.LkFlags&fuse.LK_FLOCK != 0 || h.node.source.folder.dir.ReadOnly() {
		return lock, nil
	}
	moved.Start, moved.End = lock.Start+standInOffset, lock.Start+standInOffset
	covers := func(off uint64) bool { return lock.Start <= off && off <= lock.End }
	oneByte := lock.Start == lock.End
	switch {
	case lock.Typ == unix.F_UNLCK && covers(databaseByte):
		return lock, lockByte(fd, unix.F_UNLCK, databaseByte+standInOffset)
	case oneByte && covers(databaseByte) && h.node.lockTable().hasIndex.Load():
		return moved, nil
	case oneByte && covers(databaseByte) && lock.Typ == unix.F_RDLCK && h.isIndexHeld() && !h.node.lockTable().hasIndex.Load():
		return lock, unix.EAGAIN
	case oneByte && covers(indexByte) && strings.HasSuffix(h.file.Path(), indexSuffix):
		if err := h.holdIndex(&in.Caller); !errors.Is(err, unix.EBADF) { // That is for a caller who may only read.
			return moved, err
		}
	}
	return lock, nil
}

func lockByte(fd int, kind int16, off int64) error {
	err := unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: off, Len: 1})
	if errors.Is(err, unix.EACCES) {
		return unix.EAGAIN
	}
	return err
}

// isIndexHeld reports whether anyone has this database open in WAL mode.
func (h *handle) isIndexHeld() bool {
	index, err := h.node.source.folder.dir.Reach(h.file.Path() + indexSuffix)
	if err != nil {
		return false
	}
	defer unix.Close(index)
	var stat unix.Stat_t
	if unix.Fstat(index, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return false
	}
	fd, err := unix.Open(procPath(index), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: indexByte, Len: 1}
	return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

// lockForMount locks one byte of the handle's file in the mount's own name.
func (h *handle) lockForMount(caller *fuse.Caller, off int64) error {
	file, err := h.node.lockTable().fileOf(mountOwner, nil, h.node, caller)
	if err != nil {
		return err
	}
	defer file.drop()
	return lockByte(file.fd, unix.F_WRLCK, off)
}

// holdIndex keeps everyone outside the mount from the index that h has open, until
// [lockTable.release] finds that nobody inside has it locked.
func (h *handle) holdIndex(caller *fuse.Caller) error {
	t := h.node.lockTable()
	t.holding.Lock()
	defer t.holding.Unlock()
	if t.holdsIndex.Load() {
		return nil
	}
	name := strings.TrimSuffix(h.file.Path(), indexSuffix)
	var database *handle
	var files []*handle
	for _, other := range h.node.source.fs.handles.all() {
		if other.file == nil || other.node.source != h.node.source {
			continue
		}
		if path := other.file.Path(); path == name {
			database, files = other, append(files, other)
		} else if path == name+logSuffix {
			files = append(files, other)
		}
	}
	if database != nil {
		t.database = database.node.lockTable()
		t.database.hasIndex.Store(true)
	}
	if err := h.lockForMount(caller, indexByte); err != nil {
		t.releaseDatabase()
		return err
	}
	t.holdsIndex.Store(true)
	if database != nil {
		_ = database.lockForMount(caller, databaseByte) // Without it, a refusal only takes longer.
	}
	// A connection opens these before the index, and the other side may have written since.
	for _, file := range files {
		file.revalidate()
	}
	return nil
}

// releaseIndex undoes holdIndex once the mount's lock is the only one left.
func (t *lockTable) releaseIndex() {
	t.holding.Lock()
	defer t.holding.Unlock()
	if t.removeHolders(func(owner lockOwner, _ *holder) bool { return owner == mountOwner && len(t.holders) == 1 }) {
		t.holdsIndex.Store(false)
		t.releaseDatabase()
	}
}

func (t *lockTable) releaseDatabase() {
	if t.database != nil {
		t.database.removeHolders(func(owner lockOwner, _ *holder) bool { return owner == mountOwner })
		t.database.hasIndex.Store(false)
		t.database = nil
	}
}
