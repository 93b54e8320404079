package fuse

import (
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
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
	// described counts the entries that were sent with attributes.
	described int
	fills     *listed    // until its first read, if the kernel emptied its cache for this handle
	watcher   *lazyTimer // while the kernel may list the directory from its cache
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
	l := new(listing)
	var seen sighting
	if l.dir, err = f.openDirectory(&in.Caller, n, &seen); err != nil {
		return status(err)
	}
	if l.release, err = descriptors.take(in.Uid, 1); err != nil {
		l.dir.drop()
		return status(err)
	}
	l.device = dir.IDOf(&seen.stat).Device
	f.opened(n, l.dir)
	f.opens.Add(1)
	out.OpenFlags = f.cacheListing(in.Pid, n, l, &seen)
	out.Fh = fs.handles.add(&handle{node: n, user: in.Uid, listing: l})
	return fuse.OK
}

// openDirectory opens a node with the caller's rights. It looks at it afterwards,
// when NFS has asked its server.
func (f *folder) openDirectory(caller *fuse.Caller, n *node, seen *sighting) (opened *reference, err error) {
	if fd, _, ok := f.openByPath(caller, n, unix.O_RDONLY|unix.O_DIRECTORY, seen); ok {
		f.endCall(caller.Pid)
		return &reference{fd: fd, opened: true}, nil
	}
	r, _, err := f.locate(caller, n)
	if err != nil {
		return nil, err
	}
	defer r.drop()
	defer f.endCall(caller.Pid)
	err = f.fs.users.as(caller, func() (err error) {
		opened, err = r.openDirectory()
		return err
	})
	if err == nil {
		err = f.look(opened.fd, "", seen)
	}
	if err != nil {
		opened.drop()
		return nil, err
	}
	return opened, nil
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) {
	if h := fs.handles.remove(in.Fh); h != nil && h.node != nil {
		h.node.source.opens.Add(-1)
		h.node.source.folder.closed(h.node)
		h.listing.close()
	}
}

func (l *listing) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.watcher != nil {
		l.watcher.Stop()
		l.watcher = nil
	}
	if l.buffer != nil {
		aligned.Put(l.buffer)
	}
	l.dir.drop()
	l.release()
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
	var wanted []plusEntry
	var listed *handle
	code := fs.list(in, func(h *handle, name fuse.DirEntry) bool {
		details := out.AddDirLookupEntry(name)
		if details != nil && h.node != nil && name.Name != "." && name.Name != ".." && h.listing.wantsAttributes(h.node.source.folder, in.Pid) {
			listed, wanted = h, append(wanted, plusEntry{name.Name, details})
		}
		return details != nil
	})
	if listed != nil {
		search{folder: listed.node.source.folder, caller: &in.Caller, lenient: true}.enterAll(listed.node, listed.listing.dir.fd, wanted)
	}
	return code
}

type plusEntry struct {
	name string
	out  *fuse.EntryOut
}

// enterAll takes the caller's rights once for each batch of names.
func (s search) enterAll(parent *node, fd int, wanted []plusEntry) {
	s.renames.RLock()
	defer s.renames.RUnlock()
	var entries [32]entry
	for batch := range slices.Chunk(wanted, len(entries)) {
		clear(entries[:])
		_ = s.fs.users.search(s.caller, func() error { // An entry with no link is left out.
			for i, w := range batch {
				if err := s.look(fd, w.name, &entries[i].sighting); err == nil {
					entries[i].at = link{parent, w.name}
				} else if errors.Is(err, unix.EACCES) {
					return err
				}
			}
			return nil
		})
		for i, w := range batch {
			if e := &entries[i]; e.at.parent != nil {
				s.checkHardLinks(e)
				_, _ = s.enter(e, w.out)
			}
		}
	}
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
	h.node.source.folder.noteRead(l)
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
		l.buffer = aligned.Get(32 * size.KiB)
	}
	n, err := unix.Getdents(l.dir.fd, l.buffer)
	l.unread = l.buffer[:max(n, 0)]
	return err
}
