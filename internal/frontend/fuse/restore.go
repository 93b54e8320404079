package fuse

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/frontend/fuse/session"
	"github.com/ballastcache/ballast/internal/handover"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// Inherited is another process's mount, to be adopted in place of a new one.
type Inherited struct {
	Offer
	Files *handover.Files
}

func (fs *fileSystem) adopt(in *Inherited) (_ *Mount, err error) {
	if fs.server, err = session.Adopt(interceptor{fs}, in.Session, in.Files, fs.mountOptions()); err != nil {
		return nil, fmt.Errorf("cannot take over the mount at %s: %w", in.Point, err)
	}
	fs.noteKernel()
	fs.device.Store(in.Device)
	return &Mount{fs: fs, point: in.Point}, nil
}

// restoring is one call of [Mount.Restore].
type restoring struct {
	*fileSystem
	files *handover.Files
}

// Restore gives an adopted mount, which has the same devices by now, the state of
// the paused one. Until start is called it does nothing that the kernel or the
// other process could notice.
func (m *Mount) Restore(snapshot Snapshot, files *handover.Files) (start func(), err error) {
	r := restoring{m.fs, files}
	r.modified = snapshot.Modified
	r.nodes.entries, r.nodes.last = map[uint64]*node{}, snapshot.LastNode
	r.handles.entries, r.handles.last = map[uint64]*handle{}, snapshot.LastHandle
	r.inodes.volumes = map[fileSystemID]uint64{}
	for _, saved := range snapshot.FileSystems {
		r.inodes.volumes[fileSystemID{saved.Source, saved.Device}] = saved.Index
	}
	for _, saved := range snapshot.Sources {
		if r.sources[saved.Name] == nil {
			return nil, fmt.Errorf("the mount has %s, which this process lacks", saved.Name)
		}
		r.restoreSource(r.sources[saved.Name], saved)
	}
	for _, saved := range snapshot.Handles {
		if err := r.restoreHandle(saved); err != nil {
			return nil, err
		}
	}
	for _, source := range snapshot.Sources {
		for i := range source.Nodes {
			r.restoreUse(&source.Nodes[i])
		}
	}
	return func() {
		for _, n := range r.nodes.all() {
			if n.opened != nil && n.hasPages.Load() {
				n.notePages(0) // which starts its watcher
			}
		}
		r.server.TakeOver(snapshot.Postponed)
	}, nil
}

func (r restoring) restoreSource(s *source, saved savedSource) {
	s.top.id, s.first = saved.Top, saved.First
	for i := range min(len(saved.Scanners), len(s.scanners)) {
		s.scanners[i].Store(saved.Scanners[i])
	}
	for i := range saved.Nodes {
		from, n := &saved.Nodes[i], s.top
		if from.ID != saved.Top {
			n = &node{source: s, id: from.ID, identity: from.Identity, generation: from.Generation, kind: from.Kind}
		}
		r.nodes.entries[n.id] = n
		n.hasPages.Store(from.HasPages)
		n.mappedOnSource.Store(from.MappedOnSource)
		n.pagesOf, n.told, n.end = dir.Unseal(from.PagesOf), from.Told, fileEnd{latest: from.End, known: from.EndKnown}
		if unseen := (byteRange{from.UnseenStart, from.UnseenEnd}); len(from.EarlierEnds) > 0 || !unseen.isEmpty() {
			n.end.doubt = &endDoubt{earlier: from.EarlierEnds, moved: time.Now(), unseen: unseen}
		}
	}
	if s.disk != nil {
		s.disk.locks.drop()
		s.disk.locks = newReference(r.files.Take(saved.Locks))
	}
	if s.folder != nil {
		r.restoreNames(s.folder, saved)
	}
}

func (r restoring) restoreNames(f *folder, saved savedSource) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.displacements, f.exported = saved.Displacements, saved.Exported
	now := clock()
	for i := range saved.Nodes {
		from := &saved.Nodes[i]
		n := r.nodes.entries[from.ID]
		if n.lookups = from.Lookups; n.lookups > 0 {
			n.age = f.age.PushBack(n)
		} else if n != f.top {
			n.age = f.forgotten.PushBack(n)
		}
		if from.Current {
			f.byID[n.identity] = n
		}
		if from.Displacement != 0 {
			n.displaced = &displacement{from.Displacement, now + from.DisplacedFor}
		}
		for _, name := range from.Names {
			b := binding{link: link{r.nodes.entries[name.Parent], name.Name}}
			if name.LeasedFor > 0 {
				b.leaseEnd = now + name.LeasedFor
			}
			f.bind(b, n)
		}
	}
	for _, from := range saved.Retries {
		again := &retry{displacements: from.Displacements, latest: r.nodes.entries[from.Latest]}
		again.timer = time.AfterFunc(retryTime, func() { f.endRetry(from.Thread, again) })
		if again.latest != nil {
			f.retrying[from.Thread] = again
		}
	}
}

func (r restoring) restoreHandle(saved savedHandle) (err error) {
	h := &handle{
		node: r.nodes.entries[saved.Node], user: saved.User, thread: saved.Thread, opener: r.restoreRights(saved.Opener), release: func() {},
		writes: saved.Writes, readWrite: saved.ReadWrite, cached: saved.Cached, passes: saved.Passes, unflushed: saved.Unflushed,
	}
	r.handles.entries[saved.ID] = h
	n := h.node
	switch {
	case saved.Node == 0:
		h.listing = &listing{root: r.rootEntries()}
		return nil
	case saved.IsDisk:
		client := n.source.disk.ForClient()
		client.SetUntold(saved.Untold)
		h.contents = openDisk{n.source.disk, client}
	case saved.File != nil:
		if h.file, err = n.source.folder.dir.Restore(saved.File, r.files); err != nil {
			return fmt.Errorf("cannot take over the open file %s of %s: %w", saved.File.Path, n.source.name, err)
		}
		h.file.SetView(n.id)
		h.contents, h.release = h.file, descriptors.charge(saved.User, descriptorsPerFile)
	default:
		// No request has this offset, so the first one seeks.
		h.listing = &listing{dir: newReference(r.files.Take(saved.Directory)), device: saved.Device, offset: math.MaxUint64, release: descriptors.charge(saved.User, 1)}
		h.listing.watch(n) // The kernel may be caching its entries.
	}
	n.source.opens.Add(1)
	if n.source.folder != nil {
		n.opens++
	}
	if h.contents != nil {
		if n.opened == nil {
			n.opened = new(openedFile)
		}
		n.opened.handles = append(n.opened.handles, h)
	}
	return nil
}

func (r restoring) restoreRights(saved *savedRights) *rights {
	if saved == nil {
		return nil
	}
	return &rights{daemon: r.users, owner: saved.Owner, groups: saved.Groups, effective: saved.Effective}
}

// restoreUse restores the parts of a node that need its handles.
func (r restoring) restoreUse(saved *savedNode) {
	n := r.nodes.entries[saved.ID]
	if n.opens > 0 && saved.Anchor != 0 {
		if n.anchor = newReference(r.files.Take(saved.Anchor)); n.kind == unix.S_IFDIR {
			n.source.folder.openDirs[n] = struct{}{}
		}
	}
	if opened, from := n.opened, saved.Opened; opened != nil && from != nil {
		if opened.wanted = from.Wanted; from.Backing != 0 {
			opened.backing = &backing{id: from.Backing, rights: r.restoreRights(from.BackingRights)}
			if file := opened.handles[0].file; file != nil { // The new ledger counts only the writes of new handles.
				opened.backing.countedSize.Store(file.Version().Size)
			}
		}
	}
	if n.opened != nil && n.opened.handles[0].file != nil {
		// The sealed stamp would not outlast the first write.
		if now, unchanged := n.opened.handles[0].file.Since(n.pagesOf); unchanged {
			n.pagesOf = now
		}
	}
	if saved.Locks == nil {
		return
	}
	t := n.lockTable()
	t.hasRanges.Store(saved.Locks.HasRanges)
	t.holdsIndex.Store(saved.Locks.HoldsIndex)
	t.hasIndex.Store(saved.Locks.HasIndex)
	if database := r.nodes.entries[saved.Locks.Database]; database != nil {
		t.database = database.lockTable()
	}
	for _, from := range saved.Locks.Holders {
		t.holders[lockOwner{id: from.Owner, flock: from.Flock, mount: from.Mount}] = &holder{
			file: newReference(r.files.Take(from.File)), through: r.handles.entries[from.Through], user: from.User,
			writeLocked: byteRange{from.LockedStart, from.LockedEnd}, release: descriptors.charge(from.User, 1),
		}
	}
}
