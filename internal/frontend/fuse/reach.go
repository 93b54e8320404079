package fuse

import (
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// errAmbiguous refuses a request for an open file or directory that has been
// displaced, since the request may have come by the lost name.
var errAmbiguous = fmt.Errorf("the name now belongs to another file: %w", unix.ESTALE)

// place is where a node was found.
type place struct {
	*reference
	// name is the path from the top, or empty if only a descriptor leads there.
	name string
}

// child spells out the path of a name in the directory, if that has a path.
func (p place) child(name string) string {
	if p.name == "" {
		return ""
	}
	return path.Join(p.name, name)
}

// search finds nodes on the source for one request. Its user holds folder.renames.
type search struct {
	*folder
	caller *fuse.Caller
	// lenient is for a request that changes nothing and opens nothing. It may be
	// answered for the file that a name had a second ago.
	lenient bool
}

// follow finds a node by its names, or failing that by a descriptor. Every name
// that the kernel may still use must lead to it.
func (s search) follow(n *node) (found place, err error) {
	if n == s.top {
		fd, err := s.openPath(".", nil)
		if err != nil {
			return place{}, err
		}
		return place{newReference(fd), "."}, nil
	}
	var few [2]binding
	s.mu.Lock()
	names := append(few[:0], n.names...)
	s.mu.Unlock()
	for _, b := range slices.Backward(names) {
		if found.reference != nil && !b.leased() {
			continue
		}
		p, err := s.through(b.link, n)
		switch {
		case err == nil && found.reference == nil:
			found = p
		case err == nil:
			p.drop()
		case !s.noteLost(b.link, n, err):
			found.drop()
			return s.byDescriptor(n, err)
		case b.leased():
			found.drop()
			return s.byDescriptor(n, unix.ESTALE)
		}
	}
	if found.reference == nil {
		return s.byDescriptor(n, unix.ESTALE)
	}
	return found, nil
}

// noteLost reports whether err says that a name leads to its node no more.
func (s search) noteLost(at link, n *node, err error) bool {
	if !errors.Is(err, unix.ESTALE) || errors.Is(err, errAmbiguous) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// With no other way to the node, the kernel's next lookup will settle it. Until
	// then the name stays, so that a working directory that is moved back works.
	if s.byName[at] == n && (n.anchor != nil || len(n.names) > 1) {
		s.lose(at, true)
	}
	return true
}

// byDescriptor finds a node whose names have failed with cause.
func (s search) byDescriptor(n *node, cause error) (place, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	again := s.retrying[s.caller.Pid]
	if kept := again.find(n); kept != nil {
		return place{kept.share(), kept.name}, nil
	}
	switch {
	case n.anchor == nil || errors.Is(cause, errAmbiguous) || !errors.Is(cause, unix.ESTALE):
		return place{}, cause
	case !s.lenient && n.displaced != nil && n.displaced.until > clock() && !again.follows(n.displaced):
		return place{}, errAmbiguous
	}
	return place{reference: n.anchor.share()}, nil
}

// through finds a node by one name. It tries the whole path at once, and then
// goes by way of the parent, which shows which name on the way has been lost.
func (s search) through(at link, n *node) (place, error) {
	if name, open, ok := s.route(at); ok {
		if fd, ok := s.openDirectly(name, open, pathFlags, func(fd int) bool { return checkAt(fd, "", n) == nil }); ok {
			return place{newReference(fd), name}, nil
		}
		fd, err := s.openPath(name, open)
		if err == nil {
			err = checkOrClose(fd, n)
		}
		if err == nil {
			return place{newReference(fd), name}, nil
		}
		if !errors.Is(err, unix.ESTALE) || at.parent == s.top {
			return place{}, err
		}
	}
	parent, err := s.follow(at.parent)
	if err != nil {
		return place{}, err
	}
	defer parent.drop()
	var fd int
	err = s.fs.users.either(s.caller, func() (err error) {
		fd, err = unix.Openat(parent.fd, at.name, pathFlags, 0)
		return staleIfAbsent(err)
	})
	if err == nil {
		err = checkOrClose(fd, n)
	}
	if err != nil {
		return place{}, err
	}
	return place{newReference(fd), parent.child(at.name)}, nil
}

// waypoint is an open directory on a path. A program may be naming files from
// there, so the path must still lead through that very directory.
type waypoint struct {
	identity dir.ID
	length   int // of its part of the path
}

// route spells out a name from the top, if all its parents still have one.
func (f *folder) route(at link) (name string, open []waypoint, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	length := len(at.name)
	for n := at.parent; n != f.top; n = n.names[0].parent {
		if len(n.names) == 0 {
			return "", nil, false
		}
		length += len(n.names[0].name) + 1
	}
	text := make([]byte, length)
	for {
		length -= len(at.name)
		copy(text[length:], at.name)
		if at.parent == f.top {
			return string(text), open, true
		}
		length--
		text[length] = '/'
		if at.parent.anchor != nil {
			open = append(open, waypoint{at.parent.identity, length})
		}
		at = at.parent.names[0].link
	}
}

// openPath returns an O_PATH descriptor for a path from the top.
func (s search) openPath(name string, open []waypoint) (fd int, err error) {
	err = s.fs.users.either(s.caller, func() error {
		return s.dir.AtTop(func(top int) error {
			if fd, err = dir.Beneath(top, name); err != nil {
				return staleIfAbsent(err)
			}
			return checkWaypoints(top, "", name, open, fd)
		})
	})
	return fd, err
}

// openDirectly is the quickest way to a file that is where it was. It gives no
// cause for a failure, so the caller then takes the long way.
func (f *folder) openDirectly(name string, open []waypoint, flags int, isExpected func(fd int) bool) (fd int, ok bool) {
	fd, whole, ok := f.dir.OpenDirectly(name, flags)
	if !ok {
		return -1, false
	}
	if !isExpected(fd) {
		unix.Close(fd)
		return -1, false
	}
	return fd, checkWaypoints(unix.AT_FDCWD, whole[:len(whole)-len(name)], name, open, fd) == nil
}

// checkWaypoints closes fd, which the path has led to, if it fails.
func checkWaypoints(top int, prefix, name string, open []waypoint, fd int) error {
	for _, w := range open {
		var stat unix.Statx_t
		if identify(top, prefix+name[:w.length], &stat) != nil || dir.IDOf(&stat) != w.identity {
			unix.Close(fd)
			return unix.ESTALE
		}
	}
	return nil
}

// openByPath is the quick way to open a file or directory that has one name, with
// the caller's rights. If anything is amiss it leaves that for locate to find.
func (f *folder) openByPath(caller *fuse.Caller, n *node, flags int, seen *sighting) (fd int, name string, ok bool) {
	f.renames.RLock()
	defer f.renames.RUnlock()
	var at link
	f.mu.Lock()
	if ok = len(n.names) == 1; ok {
		at = n.names[0].link
	}
	f.mu.Unlock()
	if !ok {
		return -1, "", false
	}
	name, open, ok := f.route(at)
	if !ok {
		return -1, "", false
	}
	isExpected := func(fd int) bool { return f.look(fd, "", seen) == nil && n.is(seen) }
	// The name may have become a FIFO's.
	openFlags := flags | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC
	who := f.fs.users.rightsOf(caller)
	opened := false
	if who == nil { // Another user may have no right to pass through the source's own path.
		fd, opened = f.openDirectly(name, open, openFlags, isExpected)
	}
	if !opened {
		if f.dir.AtTop(func(top int) error {
			if err := who.do(func() (err error) {
				fd, err = dir.OpenBeneath(top, name, openFlags)
				return err
			}); err != nil {
				return err
			}
			return checkWaypoints(top, "", name, open, fd)
		}) != nil {
			return -1, "", false
		}
		if !isExpected(fd) {
			unix.Close(fd)
			return -1, "", false
		}
	}
	if flags&unix.O_DIRECTORY == 0 {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags) // O_NONBLOCK does no harm on a regular file.
	}
	return fd, name, true
}

func staleIfAbsent(err error) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.EXDEV) {
		return unix.ESTALE
	}
	return err
}

// identify asks only for what never changes, so that no server is asked.
func identify(fd int, name string, stat *unix.Statx_t) error {
	const flags = unix.AT_EMPTY_PATH | unix.AT_SYMLINK_NOFOLLOW | unix.AT_STATX_DONT_SYNC
	return unix.Statx(fd, name, flags, unix.STATX_TYPE|unix.STATX_INO, stat)
}

// checkAt fails with ESTALE unless name in the directory fd is the node's file.
func checkAt(fd int, name string, n *node) error {
	var seen sighting
	if err := identify(fd, name, &seen.stat); err != nil {
		return staleIfAbsent(err)
	}
	if seen.generation = dir.Generation(fd, name, &seen.stat); !n.is(&seen) {
		return unix.ESTALE
	}
	return nil
}

func checkOrClose(fd int, n *node) error {
	err := checkAt(fd, "", n)
	if err != nil {
		unix.Close(fd)
	}
	return err
}

// find is follow for a caller that does not hold renames.
func (s search) find(n *node) (place, error) {
	s.renames.RLock()
	defer s.renames.RUnlock()
	return s.follow(n)
}

// locate finds a node for a system call that named it by a path, and which the
// kernel therefore retries after ESTALE. It also returns the path from the top.
func (f *folder) locate(caller *fuse.Caller, n *node) (*reference, string, error) {
	p, err := search{folder: f, caller: caller}.find(n)
	// The kernel may have gone by a directory's old mode. In a retry the source checks
	// each lookup, so a caller who comes back has started below that directory.
	if err == nil && f.isBarred(caller, p.name) && f.askRetry(caller.Pid, n) {
		p.drop()
		return nil, "", unix.ESTALE
	}
	return p.reference, p.name, f.retryIfStale(caller, n, err)
}

// isBarred reports whether a directory on a path keeps the caller out.
func (f *folder) isBarred(caller *fuse.Caller, name string) bool {
	who := f.fs.users.rightsOf(caller)
	if who == nil || name == "" || name == "." {
		return false
	}
	return errors.Is(f.dir.AtTop(func(top int) error {
		return who.do(func() error {
			fd, err := dir.Beneath(top, name)
			if err == nil {
				unix.Close(fd)
			}
			return err
		})
	}), unix.EACCES)
}

// hold returns a descriptor with which to look at a file. It goes on working for
// an open file, wherever that has been moved.
func (n *node) hold(caller *fuse.Caller) (*reference, error) {
	f := n.source.folder
	if n.source.target != "" {
		return nil, unix.EOPNOTSUPP
	}
	if f == nil {
		return n.source.disk.share(&n.source.disk.origin)
	}
	if r := f.anchorOf(n); r != nil {
		return r, nil
	}
	p, err := search{folder: f, caller: caller, lenient: true}.find(n)
	return p.reference, f.retryIfStale(caller, n, err)
}

// holdToChange is hold for a change of attributes. Requests look the same for
// chmod and fchmod, but only the first must fail once the name is another file's,
// and only the first would be retried.
func (f *folder) holdToChange(caller *fuse.Caller, n *node) (*reference, error) {
	p, err := search{folder: f, caller: caller}.find(n)
	if err != nil {
		if r := f.anchorOf(n); r != nil {
			if !namesAPath(caller.Pid) {
				return r, nil
			}
			r.drop()
		}
	}
	return p.reference, f.retryIfStale(caller, n, err)
}

// anchorOf returns an open node's descriptor, for the caller to drop.
func (f *folder) anchorOf(n *node) *reference {
	f.mu.Lock()
	defer f.mu.Unlock()
	if n.anchor == nil {
		return nil
	}
	return n.anchor.share()
}
