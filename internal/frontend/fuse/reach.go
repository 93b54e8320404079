package fuse

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// node finds a node below the root.
func (fs *fileSystem) node(id uint64) (*node, error) {
	n := fs.nodes.get(id)
	switch {
	case id == fuse.FUSE_ROOT_ID:
		return nil, unix.EPERM
	case n == nil || n.source.isGone():
		return nil, unix.ESTALE
	}
	return n, nil
}

// writable finds a node of a folder that may be changed.
func (fs *fileSystem) writable(id uint64) (*folder, *node, error) {
	n, err := fs.node(id)
	switch {
	case err != nil:
		return nil, nil, err
	case n.source.folder == nil:
		return nil, nil, unix.EPERM
	case n.source.folder.dir.ReadOnly():
		return nil, nil, unix.EROFS
	}
	return n.source.folder, n, nil
}

// pathOf spells out a name from the top, if all its parents still have one.
func (f *folder) pathOf(at link) (string, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	names := []string{at.name}
	for at.parent != f.top {
		if len(at.parent.links) == 0 {
			return "", false
		}
		at = at.parent.links[0]
		names = append(names, at.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/"), true
}

// follow reaches a node by one of its names, and fails with ESTALE if none
// leads to it any more. The caller holds renames.
func (f *folder) follow(caller *fuse.Caller, n *node) (r *reference, path string, err error) {
	if n == f.top {
		r, err = f.reach(caller, ".", nil)
		return r, ".", err
	}
	f.mu.Lock()
	links := slices.Clone(n.links)
	f.mu.Unlock()
	err = unix.ESTALE
	for _, at := range slices.Backward(links) {
		if path, ok := f.pathOf(at); ok {
			if r, err = f.reach(caller, path, n); err == nil {
				return r, path, nil
			}
		}
	}
	return nil, "", err
}

func (f *folder) reach(caller *fuse.Caller, path string, want *node) (*reference, error) {
	var fd int
	err := f.fs.users.either(caller, func() (err error) {
		fd, err = f.dir.Reach(path)
		return err
	})
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) || errors.Is(err, unix.EXDEV) {
		return nil, unix.ESTALE
	} else if err != nil {
		return nil, err
	}
	r := newReference(fd)
	if want == nil {
		return r, nil
	}
	var stat unix.Statx_t
	err = unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO, &stat)
	if err == nil && (dir.IDOf(&stat) != want.identity || kindOf(&stat) != want.kind) {
		err = unix.ESTALE
	}
	if err != nil {
		r.drop()
		return nil, err
	}
	return r, nil
}

// locate is follow for a caller that does not hold renames. It also reaches a
// file that was removed while open, and one found by the caller's retry.
func (f *folder) locate(caller *fuse.Caller, n *node) (*reference, string, error) {
	f.renames.RLock()
	r, path, err := f.follow(caller, n)
	f.renames.RUnlock()
	if !errors.Is(err, unix.ESTALE) {
		return r, path, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if again := f.retrying[caller.Pid]; again != nil && again.node == n {
		return again.found.share(), again.path, nil
	}
	if n.removed && n.anchor != nil {
		return n.anchor.share(), "", nil
	}
	f.expectRetry(caller.Pid)
	return nil, "", err
}

// hold returns a descriptor for work on the file itself, which goes on working
// for an open file wherever that has been moved.
func (n *node) hold(caller *fuse.Caller) (*reference, error) {
	f := n.source.folder
	if f == nil {
		return n.source.disk.share(&n.source.disk.origin)
	}
	f.mu.Lock()
	if n.anchor != nil {
		defer f.mu.Unlock()
		return n.anchor.share(), nil
	}
	f.mu.Unlock()
	r, _, err := f.locate(caller, n)
	return r, err
}

// opened keeps r as the node's anchor until the last close.
func (f *folder) opened(n *node, r *reference) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if n.opens++; n.anchor == nil {
		n.anchor = r.share()
	}
}

// closed reports whether that was the last close.
func (f *folder) closed(n *node) bool {
	var anchor *reference
	f.mu.Lock()
	if n.opens--; n.opens == 0 {
		anchor, n.anchor = n.anchor, nil
	}
	f.mu.Unlock()
	anchor.drop()
	return anchor != nil
}

// retry is a system call that was answered with ESTALE. The kernel looks its
// path up again, but only once, so the file that it finds is kept open for a
// moment: one that is replaced over and over must not fail to open.
type retry struct {
	node  *node
	found *reference
	path  string
	timer *time.Timer
}

const retryTime = 2 * time.Second

// point runs under folder.mu.
func (r *retry) point(n *node) {
	if r.node != nil {
		r.node.retries--
	}
	if r.node = n; n != nil {
		n.retries++
	}
}

// expectRetry runs under mu. It reports false if the thread is retrying already.
func (f *folder) expectRetry(thread uint32) bool {
	if again := f.retrying[thread]; again != nil {
		again.timer.Reset(retryTime)
		return false
	}
	again := new(retry)
	again.timer = time.AfterFunc(retryTime, func() { f.endRetry(thread, again) })
	f.retrying[thread] = again
	return true
}

func (f *folder) retryOf(thread uint32) *retry {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.retrying[thread]
}

// keep gives a retry what it has found, to drop later.
func (f *folder) keep(thread uint32, n *node, found *reference, at link) {
	path, _ := f.pathOf(at)
	f.mu.Lock()
	if again := f.retrying[thread]; again != nil {
		again.point(n)
		again.path = path
		again.found, found = found, again.found
	}
	f.mu.Unlock()
	found.drop()
}

func (f *folder) endRetry(thread uint32, again *retry) {
	f.mu.Lock()
	if again == nil || f.retrying[thread] != again {
		f.mu.Unlock()
		return
	}
	delete(f.retrying, thread)
	again.point(nil)
	f.mu.Unlock()
	again.timer.Stop()
	again.found.drop()
}
