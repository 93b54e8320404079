package fuse

import (
	"io"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// listing is an open directory. Its offsets are the source's own.
type listing struct {
	root []fuse.DirEntry // if it is the mount's

	release func() // of its descriptor

	mu     sync.Mutex
	dir    *reference
	device uint64
	buffer []byte
	unread []byte // the entries from offset on that were read and not yet sent
	offset uint64
}

func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if fs.listsDevices(in.NodeId) {
		out.Fh = fs.handles.add(&handle{listing: new(listing)})
		return fuse.OK
	}
	n, err := fs.node(in.NodeId)
	if err != nil {
		return status(err)
	}
	f := n.source.folder
	r, _, err := f.locate(&in.Caller, n)
	if err != nil {
		return status(err)
	}
	defer r.drop()
	defer f.endCall(in.Pid)
	var stat unix.Statx_t
	if err := f.dir.Stat(r.fd, "", &stat); err != nil {
		return status(err)
	}
	release, err := descriptors.take(in.Uid, 1)
	if err != nil {
		return status(err)
	}
	return status(fs.users.as(&in.Caller, func() error {
		fd, err := unix.Open(r.path(), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			release()
			return err
		}
		l := &listing{release: release, dir: newReference(fd), device: dir.IDOf(&stat).Device}
		f.opened(n, l.dir)
		f.opens.Add(1)
		out.Fh = fs.handles.add(&handle{node: n, user: in.Uid, listing: l})
		return nil
	}))
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) {
	if h := fs.handles.remove(in.Fh); h != nil && h.node != nil {
		h.node.source.opens.Add(-1)
		h.node.source.folder.closed(h.node)
		h.listing.dir.drop()
		h.listing.release()
	}
}

func (fs *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	h, err := fs.handle(in.Fh)
	if err != nil || h.node == nil {
		return status(err)
	}
	return status(unix.Fsync(h.listing.dir.fd))
}

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, func(_ *handle, entry fuse.DirEntry) bool { return out.AddDirEntry(entry) })
}

// ReadDirPlus leaves out attributes that it cannot get, and those of sources,
// which may be stalled. The kernel looks them up when it needs them.
func (fs *fileSystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.list(in, func(h *handle, name fuse.DirEntry) bool {
		details := out.AddDirLookupEntry(name)
		if details != nil && h.node != nil && name.Name != "." && name.Name != ".." {
			f := h.node.source.folder
			f.renames.RLock()
			defer f.renames.RUnlock()
			s := search{folder: f, caller: &in.Caller, lenient: true}
			if s.enterName(h.listing.dir.fd, &entry{at: link{h.node, name.Name}}, details) == nil {
				out.FixMode(details.Mode)
			}
		}
		return details != nil
	})
}

// list calls add with the entries from the request's offset until one does not fit.
func (fs *fileSystem) list(in *fuse.ReadIn, add func(*handle, fuse.DirEntry) bool) fuse.Status {
	h, err := fs.handle(in.Fh)
	if err != nil {
		return status(err)
	}
	l := h.listing
	l.mu.Lock()
	defer l.mu.Unlock()
	if h.node == nil {
		if in.Offset == 0 {
			l.root = fs.rootEntries()
		}
		for i := in.Offset; i < uint64(len(l.root)) && add(h, l.root[i]); {
			i++
		}
		return fuse.OK
	}
	if in.Offset != l.offset {
		if _, err := unix.Seek(l.dir.fd, int64(in.Offset), io.SeekStart); err != nil {
			return status(err)
		}
		l.offset, l.unread = in.Offset, nil
	}
	if err := l.refill(); err != nil {
		return status(err)
	}
	for len(l.unread) > 0 {
		var entry fuse.DirEntry
		length := entry.Parse(l.unread)
		entry.Ino = fs.inodes.of(h.node.source, l.device, entry.Ino)
		if !add(h, entry) {
			break
		}
		l.offset, l.unread = entry.Off, l.unread[length:]
	}
	return fuse.OK
}

func (l *listing) refill() error {
	if len(l.unread) > 0 {
		return nil
	}
	if l.buffer == nil {
		l.buffer = make([]byte, 16*size.KiB)
	}
	n, err := unix.Getdents(l.dir.fd, l.buffer)
	l.unread = l.buffer[:max(n, 0)]
	return err
}
