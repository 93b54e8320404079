package fuse

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"

	// preferredIO sizes the buffers of stdio and its like. Every call is a round
	// trip to the daemon, so they should be large.
	preferredIO = 64 * size.KiB
)

func (s *source) describe(stat *unix.Statx_t, out *fuse.Attr) {
	*out = fuse.Attr{
		Ino:    s.fs.inodes.of(s, dir.IDOf(stat).Device, stat.Ino),
		Size:   stat.Size,
		Blocks: stat.Blocks,
		Atime:  uint64(stat.Atime.Sec), Atimensec: stat.Atime.Nsec,
		Mtime: uint64(stat.Mtime.Sec), Mtimensec: stat.Mtime.Nsec,
		Ctime: uint64(stat.Ctime.Sec), Ctimensec: stat.Ctime.Nsec,
		Mode:    uint32(stat.Mode),
		Nlink:   stat.Nlink,
		Owner:   fuse.Owner{Uid: stat.Uid, Gid: stat.Gid},
		Rdev:    uint32(unix.Mkdev(stat.Rdev_major, stat.Rdev_minor)),
		Blksize: preferredIO,
	}
	if s.fs.options.OneUser {
		out.Owner = s.fs.users.self
	}
}

// attributes describes a node. It returns the file's birth time, or zero.
func (n *node) attributes(caller *fuse.Caller, out *fuse.Attr) (born unix.StatxTimestamp, err error) {
	if n.source.disk != nil {
		return born, n.source.disk.attributes(n.source, out)
	}
	if n.source.folder == nil { // a link
		*out = n.source.first
		return born, nil
	}
	r, err := n.hold(caller)
	if err != nil {
		return born, err
	}
	defer r.drop()
	return n.source.folder.tell(n, r, out)
}

func (f *folder) tell(n *node, r *reference, out *fuse.Attr) (born unix.StatxTimestamp, err error) {
	var stat unix.Statx_t
	if err := f.dir.Stat(r.fd, "", &stat); err != nil {
		return born, err
	}
	f.describe(&stat, out)
	n.noteAttributes(dir.VersionOf(&stat))
	if stat.Mask&unix.STATX_BTIME != 0 {
		born = stat.Btime
	}
	return born, nil
}

func (fs *fileSystem) attributes(in *fuse.InHeader, out *fuse.Attr) (born unix.StatxTimestamp, err error) {
	if fs.listsDevices(in.NodeId) {
		fs.rootAttributes(out)
		return born, nil
	}
	n, err := fs.node(in.NodeId)
	if err != nil {
		return born, err
	}
	return n.attributes(&in.Caller, out)
}

// Statx is asked instead of GetAttr when a program wants the birth time.
func (fs *fileSystem) Statx(_ <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	var a fuse.Attr
	born, err := fs.attributes(&in.InHeader, &a)
	out.SetTimeout(dir.Timeout)
	out.Statx = fuse.Statx{
		Mask: unix.STATX_BASIC_STATS, Blksize: a.Blksize, Nlink: a.Nlink, Uid: a.Uid, Gid: a.Gid,
		Mode: uint16(a.Mode), Ino: a.Ino, Size: a.Size, Blocks: a.Blocks,
		Atime:     fuse.SxTime{Sec: a.Atime, Nsec: a.Atimensec},
		Mtime:     fuse.SxTime{Sec: a.Mtime, Nsec: a.Mtimensec},
		Ctime:     fuse.SxTime{Sec: a.Ctime, Nsec: a.Ctimensec},
		RdevMajor: unix.Major(uint64(a.Rdev)), RdevMinor: unix.Minor(uint64(a.Rdev)),
	}
	if born != (unix.StatxTimestamp{}) {
		out.Mask |= unix.STATX_BTIME
		out.Btime.FromStatxTimestamp(&born)
	}
	return status(err)
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.SetTimeout(dir.Timeout)
	_, err := fs.attributes(&in.InHeader, &out.Attr)
	return status(err)
}

func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.SetTimeout(dir.Timeout)
	if n, err := fs.node(in.NodeId); err == nil && n.source.disk != nil {
		return status(cmp.Or(n.source.disk.change(in), n.source.disk.attributes(n.source, &out.Attr)))
	}
	f, n, err := fs.writable(in.NodeId)
	if err != nil {
		return status(err)
	}
	var r *reference
	if _, byDescriptor := in.GetFh(); byDescriptor {
		r, err = n.hold(&in.Caller)
	} else {
		r, err = f.holdToChange(&in.Caller, n)
	}
	if err != nil {
		return status(err)
	}
	defer r.drop()
	defer f.endCall(in.Pid)
	if size, resizes := in.GetSize(); resizes {
		if err = f.truncate(in, r); err == nil {
			n.noteResized(size)
		}
	} else {
		err = f.setAttributes(in, r)
	}
	if err != nil {
		return status(err)
	}
	_, err = f.tell(n, r, &out.Attr)
	return status(err)
}

func (f *folder) setAttributes(in *fuse.SetAttrIn, r *reference) error {
	return f.alter(&in.Caller, r, func() error {
		uid, setsUser := in.GetUID()
		gid, setsGroup := in.GetGID()
		if setsUser || setsGroup {
			if err := unix.Fchownat(r.fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH); err != nil {
				return err
			}
		}
		if mode, ok := in.GetMode(); ok {
			if err := r.chmod(mode); err != nil {
				return err
			}
		}
		if in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
			return nil
		}
		return r.setTimes([]unix.Timespec{
			timeToSet(in.Valid, fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
			timeToSet(in.Valid, fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
		})
	})
}

func timeToSet(valid, given, now uint32, seconds uint64, nanoseconds uint32) unix.Timespec {
	switch {
	case valid&now != 0:
		return unix.Timespec{Nsec: unix.UTIME_NOW}
	case valid&given != 0:
		return unix.Timespec{Sec: int64(seconds), Nsec: int64(nanoseconds)}
	}
	return unix.Timespec{Nsec: unix.UTIME_OMIT}
}

// alter changes a file as the caller, and none of its bytes.
func (f *folder) alter(caller *fuse.Caller, r *reference, change func() error) error {
	return f.dir.Change(r.fd, func() error { return f.fs.users.as(caller, change) })
}

// inspect runs look on the node of a request.
func (fs *fileSystem) inspect(in *fuse.InHeader, look func(*reference) error) fuse.Status {
	n, err := fs.node(in.NodeId)
	if err != nil {
		return status(err)
	}
	defer n.source.admit()()
	r, err := n.hold(&in.Caller)
	if err != nil {
		return status(err)
	}
	defer r.drop()
	return status(fs.users.either(&in.Caller, func() error { return look(r) }))
}

// inFolder is false for the root and for disks.
func (fs *fileSystem) inFolder(id uint64) bool {
	n := fs.nodes.get(id)
	return n != nil && n.source.folder != nil
}

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, value []byte) (uint32, fuse.Status) {
	isACL := name == accessACL || name == defaultACL
	if fs.listsDevices(in.NodeId) || !isACL && !fs.inFolder(in.NodeId) {
		return 0, fuse.ENODATA
	}
	length := 0
	code := fs.inspect(in, func(r *reference) (err error) {
		length, err = r.getXAttr(name, value)
		if isACL && errors.Is(err, unix.EOPNOTSUPP) {
			return unix.ENODATA // or the kernel would fail its own permission check
		}
		return err
	})
	return uint32(max(length, 0)), code
}

func (fs *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, list []byte) (uint32, fuse.Status) {
	if !fs.inFolder(in.NodeId) {
		return 0, fuse.OK
	}
	const maxList = 64 * size.KiB
	all := aligned.Get(maxList)
	defer aligned.Put(all)
	var shown []byte
	code := fs.inspect(in, func(r *reference) error {
		length, err := unix.Listxattr(r.path(), all)
		for name := range bytes.SplitAfterSeq(all[:max(length, 0)], []byte{0}) {
			if in.Uid == 0 || !bytes.HasPrefix(name, []byte("trusted.")) {
				shown = append(shown, name...)
			}
		}
		return err
	})
	if copy(list, shown) < len(shown) {
		code = fuse.ERANGE
	}
	return uint32(len(shown)), code
}

func (fs *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.changeXAttr(&in.InHeader, func(path string) error { return unix.Setxattr(path, name, value, int(in.Flags)) })
}

func (fs *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.changeXAttr(in, func(path string) error { return unix.Removexattr(path, name) })
}

func (fs *fileSystem) changeXAttr(in *fuse.InHeader, change func(path string) error) fuse.Status {
	f, n, err := fs.writable(in.NodeId)
	if err != nil {
		return status(err)
	}
	r, err := f.holdToChange(&in.Caller, n)
	if err != nil {
		return status(err)
	}
	defer r.drop()
	return status(f.alter(&in.Caller, r, func() error { return change(r.path()) }))
}
