package fuse

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// Lookup caches no absence, so that a new file is seen at once.
func (fs *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if name == "." || name == ".." {
		return status(fs.lookupHandle(in, name, out))
	}
	if fs.listsDevices(in.NodeId) {
		return fs.lookupSource(name, out)
	}
	parent, err := fs.node(in.NodeId)
	if err != nil {
		return status(err)
	}
	f := parent.source.folder
	f.lookers.note(in.Pid)
	return status(f.retryIfStale(&in.Caller, parent, f.lookup(&in.Caller, link{parent, name}, out)))
}

func (f *folder) lookup(caller *fuse.Caller, at link, out *fuse.EntryOut) error {
	f.renames.RLock()
	defer f.renames.RUnlock()
	s, e := search{folder: f, caller: caller}, entry{at: at}
	parent, err := s.follow(at.parent)
	if errors.Is(err, errAmbiguous) && f.named(at) != nil {
		// The kernel may only be checking a name that it has. It would take ESTALE
		// for a no, and ask again without looking up the parents. So it gets an
		// answer for this call alone, and the call's next request is refused.
		s.lenient, e.unleased = true, true
		parent, err = s.follow(at.parent)
	}
	if err != nil {
		return err
	}
	defer parent.drop()
	if s.lenient || !f.keepsLookups(caller.Pid) {
		return f.noteAbsent(at, s.enterName(parent.fd, &e, out))
	}

	var fd int
	if err := f.fs.users.search(caller, func() (err error) {
		fd, err = unix.Openat(parent.fd, at.name, pathFlags, 0)
		return err
	}); err != nil {
		return f.noteAbsent(at, err)
	}
	found := place{newReference(fd), parent.child(at.name)}
	e.unleased = true
	n, err := s.enterOpen(fd, &e, out)
	if err != nil {
		found.drop()
		return err
	}
	f.keep(caller.Pid, at, keptFile{found, n})
	return nil
}

func (f *folder) named(at link) *node {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.byName[at]
}

// noteAbsent returns err, which a lookup is about to give the kernel.
func (f *folder) noteAbsent(at link, err error) error {
	if errors.Is(err, unix.ENOENT) {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.lose(at, false)
	}
	return err
}

// enterName tells the kernel of an entry's name, in the directory parent.
func (s search) enterName(parent int, e *entry, out *fuse.EntryOut) error {
	if err := s.fs.users.search(s.caller, func() error { return s.look(parent, e.at.name, &e.sighting) }); err != nil {
		return err
	}
	s.checkHardLinks(e)
	_, err := s.enter(e, out)
	return err
}

// enterOpen tells the kernel of an entry whose file fd refers to.
func (s search) enterOpen(fd int, e *entry, out *fuse.EntryOut) (*node, error) {
	if err := s.look(fd, "", &e.sighting); err != nil {
		return nil, err
	}
	s.checkHardLinks(e)
	return s.enter(e, out)
}

// checkHardLinks lets the names of one file share a node, if they all still hold.
// The kernel would skip a rename from a lost name to another of the same node.
func (s search) checkHardLinks(e *entry) {
	if e.isNew || e.sameAs != nil || kindOf(&e.stat) == unix.S_IFDIR {
		return
	}
	s.mu.Lock()
	n := s.byName[e.at]
	mayHaveOthers := n.is(&e.sighting) && len(n.names) > 1
	if !n.is(&e.sighting) {
		n = s.byID[dir.IDOf(&e.stat)]
		mayHaveOthers = n.is(&e.sighting) && e.stat.Nlink > 1
	}
	s.mu.Unlock()
	if !mayHaveOthers {
		return
	}
	s.lenient = true
	if p, err := s.follow(n); err == nil {
		p.drop()
		s.mu.Lock()
		defer s.mu.Unlock()
		// A descriptor that a retry has kept says nothing of the names.
		if s.retrying[s.caller.Pid].find(n) == nil {
			e.sameAs = n
		}
	}
}
