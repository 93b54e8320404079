package fuse

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// disk is a volume of a fixed size, as the contents of a file.
type disk struct {
	*volume.Volume

	mu sync.Mutex
	// origin has the file's owner, mode and ACL. locks bears its locks, since
	// the daemon has the real source locked. Both are nil once closed.
	origin, locks *reference
}

// AddDisk shows a device as a file. Its owner and permissions are those of the
// file or block device at path; with no path, it is the daemon's user's alone.
func (m *Mount) AddDisk(name string, v *volume.Volume, path string) error {
	locks, err := unix.MemfdCreate(subtype, unix.MFD_CLOEXEC)
	if err != nil {
		return fmt.Errorf("cannot add %s to the mount: %w", name, err)
	}
	d := &disk{locks: newReference(locks)}
	origin, err := unix.Open(cmp.Or(path, procPath(locks)), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err == nil {
		d.origin = newReference(origin)
		err = unix.Fchmod(locks, 0o600)
	}
	if err != nil {
		d.close()
		return fmt.Errorf("cannot add %s to the mount: %w", name, err)
	}
	s := m.fs.newSource(name)
	s.disk, s.top = d, &node{kind: unix.S_IFREG}
	d.Volume = v.SetMount(volume.Mount{
		Invalidate: func(off, length int64) {
			if s := m.fs.source(name); s != nil && (off < 0 || s.top.hasPages.Load()) {
				m.fs.server.InodeNotify(s.top.id, off, length) // a negative offset drops the attributes
			}
		},
		Shield: func(off, length int64) func() { return s.top.shield(byteRange{off, off + length}) },
	})
	return m.fs.add(s)
}

func (d *disk) close() {
	d.mu.Lock()
	origin, locks := d.origin, d.locks
	d.origin, d.locks = nil, nil
	d.mu.Unlock()
	origin.drop()
	locks.drop()
}

// share returns one of the disk's references, for the caller to drop.
func (d *disk) share(which **reference) (*reference, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if *which == nil {
		return nil, unix.ESTALE
	}
	return (*which).share(), nil
}

func (d *disk) attributes(s *source, out *fuse.Attr) error {
	origin, err := d.share(&d.origin)
	if err != nil {
		return err
	}
	defer origin.drop()
	var stat unix.Statx_t
	if err := unix.Statx(origin.fd, "", unix.AT_EMPTY_PATH, unix.STATX_BASIC_STATS, &stat); err != nil {
		return err
	}
	s.describe(&stat, out)
	out.Mode = unix.S_IFREG | out.Mode&0o666
	if d.ReadOnly() {
		out.Mode &^= 0o222
	}
	out.Size, out.Nlink, out.Rdev = uint64(d.Size()), 1, 0
	out.Blocks = (out.Size + 511) / 512
	return nil
}

// change allows only what alters nothing. To pretend to truncate would be worse
// than to refuse: cp would skip the holes, and leave old data there.
func (d *disk) change(in *fuse.SetAttrIn) error {
	size, resizes := in.GetSize()
	switch {
	case d.ReadOnly():
		return unix.EROFS
	case resizes && size != uint64(d.Size()), in.Valid&(fuse.FATTR_MODE|fuse.FATTR_UID|fuse.FATTR_GID) != 0:
		return unix.EPERM
	}
	return nil
}

var (
	_ contents = openDisk{}
	_ contents = (*dir.Handle)(nil)
)

func (d *disk) ReadCached(p []byte, off int64) (int, bool) {
	n := int(min(int64(len(p)), d.Size()-off))
	return n, n > 0 && d.Volume.ReadCached(p[:n], off)
}

// WriteAt stops short at the end, as a block device does.
func (d *disk) WriteAt(p []byte, off int64) (int, error) {
	if off >= d.Size() {
		return 0, unix.ENOSPC
	}
	return d.Volume.WriteAt(p[:min(int64(len(p)), d.Size()-off)], off)
}

// Allocate serves a loop device's discards and zeroings.
func (d *disk) Allocate(mode uint32, off, length int64) error {
	if mode&unix.FALLOC_FL_KEEP_SIZE == 0 && length > d.Size()-off {
		return unix.ENOSPC
	}
	length = min(length, d.Size()-off)
	switch mode &^= unix.FALLOC_FL_KEEP_SIZE; {
	case mode == 0, length <= 0:
		return nil
	case mode == unix.FALLOC_FL_PUNCH_HOLE, mode == unix.FALLOC_FL_ZERO_RANGE:
		return d.Zero(off, length, mode == unix.FALLOC_FL_PUNCH_HOLE)
	}
	return errors.ErrUnsupported
}

// Find is lseek(2) with SEEK_DATA or SEEK_HOLE.
func (d *disk) Find(off int64, whence int) (int64, error) {
	wantsHole, start := whence == unix.SEEK_HOLE, off
	for off < d.Size() {
		length, hole, err := d.Extent(off, d.Size()-off)
		if err != nil || hole == wantsHole {
			return off, err
		}
		off += length
	}
	if !wantsHole || off == start {
		return 0, unix.ENXIO
	}
	return off, nil
}

// openDisk is one open file of a disk, which is told of each failed flush.
type openDisk struct {
	*disk
	client *volume.Volume
}

// Flush has no attributes to make durable, so fsync and fdatasync are the same.
func (d openDisk) Flush(bool) error { return d.client.Flush() }
