package steer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/bypath"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

// pathHost is the steerer as the commands by path see it.
type pathHost struct{ *Steerer }

// startPaths starts the only work that reads files: pins, and the saved state.
func (s *Steerer) startPaths(c config.Config) error {
	if s.dryRun {
		return nil
	}
	s.paths.Start()
	return s.startState(c.State)
}

func (h pathHost) Trees() (trees []bypath.Tree) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, d := range h.devices {
		for _, m := range h.mountsOf(d) {
			trees = append(trees, bypath.Tree{Device: m, Tops: []string{m.point}})
		}
	}
	slices.SortFunc(trees, func(a, b bypath.Tree) int { return cmp.Compare(a.Tops[0], b.Tops[0]) })
	return trees
}

// Memory is what programs leave now, so pins give way when they take more.
func (h pathHost) Memory(c config.Config) int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stopped {
		return 0
	}
	left := max(pageBytes, h.domain.Free()+h.domain.Reclaimable()-h.budget.headroom)
	return min(left, cmp.Or(int64(c.Cache), left))
}

// mount is one place where a device's file system shows. It is a [bypath.Device].
type mount struct {
	steerer    *Steerer
	device     *device
	name       string
	point      string
	fileSystem uint32
	usable     bool
}

// mountsOf runs under the lock.
func (s *Steerer) mountsOf(d *device) (mounts []mount) {
	for _, point := range d.fileSystem.Mounts {
		mounts = append(mounts, mount{s, d, d.config.Name, point, d.fileSystem.Number, d.canDrop()})
	}
	return mounts
}

func (m mount) Name() string                   { return m.name }
func (mount) WarmTier() (room int64, _ func()) { return 0, func() {} }

// locked runs work under the lock, unless the file system has gone.
func (m mount) locked(work func(*model, *share)) error {
	m.steerer.mu.Lock()
	defer m.steerer.mu.Unlock()
	if m.steerer.byNumber[m.fileSystem] != m.device {
		return errNotSteered
	}
	work(m.steerer.model, m.device.share)
	return nil
}

// Cost also charges for the records of the file and its extents, at the rate
// that keeps a cache full of small pinned files within the model's memory.
func (m mount) Cost(bytes int64) int64 {
	limit := m.steerer.memoryAtStart
	perRecord := min(extentBytes, limit/((baseModelBytes+limit/modelShare)/bytesPerExtent/2))
	return max((bytes+pageBytes-1)/pageBytes*pageBytes, ((bytes+extentBytes-1)/extentBytes+1)*perRecord)
}

func (m mount) OthersReads() (pages int64) {
	_ = m.locked(func(*model, *share) { // Nobody reads a file system that has gone.
		m.steerer.updateCounts(m.device)
		pages = int64(m.device.totals.missed) - m.device.loadedPages
	})
	return pages
}

// reach returns an O_PATH descriptor for a path that lies in this very mount.
func (m mount) reach(path string) (int, error) {
	if !m.usable {
		return -1, errors.New("steer opens no file of a FUSE file system, whose server could hold up the daemon's exit")
	}
	top, err := unix.Open(m.point, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if found, err := m.steerer.pages.InspectOpen(top); err != nil || found.FileSystem != m.fileSystem {
		unix.Close(top)
		return -1, cmp.Or(err, errNotSteered)
	} else if path == "." {
		return top, nil
	}
	defer unix.Close(top)
	how := unix.OpenHow{Flags: unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC, Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV}
	handle, err := unix.Openat2(top, path, &how)
	if errors.Is(err, unix.EXDEV) {
		err = errors.New("its file system is not steered: for an overlay, give the path in its layer")
	}
	return handle, err
}

func (m mount) Walk(ctx context.Context, path string, visit func(*bypath.Entry)) error {
	return bypath.Walk(ctx, path, m.reach, func(e *bypath.Entry) bool { return e.Stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT == 0 }, visit)
}

func (m mount) inspect(e *bypath.Entry) (pagecache.File, error) {
	if e.Name == "" {
		return m.steerer.pages.InspectOpen(e.Dir)
	}
	handle, err := unix.Openat(e.Dir, e.Name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return pagecache.File{}, err
	}
	defer unix.Close(handle)
	return m.steerer.pages.InspectOpen(handle)
}

func (m mount) Describe(e *bypath.Entry, into *admin.File) {
	if file, err := m.inspect(e); err == nil && file.CachedPages > 0 {
		m.describe(file, into)
	}
}

func (m mount) describe(file pagecache.File, into *admin.File) {
	into.SizeBytes, into.ResidentBytes = file.Size, min(int64(file.CachedPages)*pageBytes, file.Size)
	_ = m.locked(func(model *model, _ *share) { // The counts go with the file system.
		into.Hits, into.Misses = m.steerer.counts.of(file.Inode)
		into.Pinned = model.pins[file.Inode].count > 0
	})
}

// namer turns inodes into paths, by the first of a device's mounts that shows each.
type namer struct {
	mounts []mount
	roots  []string
}

func (m mount) namer() (n namer) {
	var mounts []mount
	_ = m.locked(func(*model, *share) { mounts = m.steerer.mountsOf(m.device) }) // Then there are no mounts.
	o := opener{probe: m.steerer.pages, fileSystem: m.fileSystem, roots: map[string]string{}}
	for _, other := range mounts {
		if !other.usable {
			break
		}
		if root, known := o.rootOf(other.point); known {
			if _, _, shown := n.place(root); !shown {
				n.mounts, n.roots = append(n.mounts, other), append(n.roots, root)
			}
		}
	}
	return n
}

// place takes a path from the file system's own root.
func (n namer) place(path string) (in mount, relative string, ok bool) {
	for i, root := range n.roots {
		if below, within := strings.CutPrefix(path, root); within && (below == "" || below[0] == '/') {
			return n.mounts[i], cmp.Or(strings.TrimPrefix(below, "/"), "."), true
		}
	}
	return mount{}, "", false
}

// name finds a regular file that has pages. It sends the file system no request.
func (n namer) name(inode pagecache.Inode) (file pagecache.File, in mount, relative string, ok bool) {
	if len(n.mounts) > 0 {
		file, _ = n.mounts[0].steerer.pages.Inspect(inode) // After an error it is not Regular.
		in, relative, ok = n.place(file.Path)
	}
	return file, in, relative, ok && file.Regular && file.Named && file.CachedPages > 0 && file.FileSystem == in.fileSystem
}

func (m mount) Known(ctx context.Context, visit func(*bypath.Entry, admin.File)) error {
	names := m.namer()
	if !slices.Contains(names.mounts, m) {
		return nil
	}
	var inodes []pagecache.Inode
	err := m.locked(func(model *model, share *share) {
		for _, e := range model.extents.all {
			if int(e.partition) == share.partition && (len(inodes) == 0 || inodes[len(inodes)-1] != e.inode) {
				inodes = append(inodes, e.inode)
			}
		}
	})
	slices.Sort(inodes)
	for _, inode := range slices.Compact(inodes) {
		if ctx.Err() != nil {
			break
		}
		if file, in, path, ok := names.name(inode); ok && in == m {
			listed := admin.File{Path: path}
			m.describe(file, &listed)
			visit(nil, listed)
		}
	}
	return err
}

var errDryRun = fmt.Errorf("a dry run changes nothing, so this is an %w: start steer without --dry-run", errors.ErrUnsupported)

func (m mount) Open(path string) (bypath.File, error) { return m.open(path) }

func (m mount) open(path string) (*openFile, error) {
	if m.steerer.dryRun {
		return nil, errDryRun
	}
	handle, err := m.reach(path)
	if err != nil {
		return nil, err
	}
	defer unix.Close(handle)
	file, err := m.steerer.pages.InspectOpen(handle)
	switch {
	case err != nil:
		return nil, err
	case !file.Regular:
		return nil, fs.ErrNotExist
	case file.Leased:
		return nil, errors.New("a program holds a lease on it, which an open might break")
	}
	descriptor, err := bypath.OpenAt(handle, "", unix.O_NONBLOCK)
	return &openFile{m, file, descriptor}, err
}

func (m mount) Drop(ctx context.Context, path string) error {
	if m.steerer.dryRun {
		return errDryRun
	}
	var failure error
	err := m.Walk(ctx, path, func(e *bypath.Entry) {
		if found, err := m.inspect(e); err != nil || found.CachedPages == 0 {
			return
		}
		file, err := m.open(e.Path)
		if err == nil {
			err = file.drop()
			file.Close()
		}
		if failure == nil && err != nil && !errors.Is(err, fs.ErrNotExist) {
			failure = &fs.PathError{Op: "drop", Path: e.Path, Err: err}
		}
	})
	return cmp.Or(err, failure)
}

func hashOf(text string) uint64 {
	hash := fnv.New64a()
	hash.Write([]byte(text))
	return hash.Sum64()
}
