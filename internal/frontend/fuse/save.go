package fuse

import (
	"context"
	"maps"
	"slices"

	"github.com/ballastcache/ballast/internal/handover"
)

// Offer may be called while the mount serves.
func (m *Mount) Offer(files *handover.Files) Offer {
	return Offer{m.fs.server.Offer(files), m.point, m.Device()}
}

// Pause returns nil once no request is being answered. Programs only see a delay.
func (m *Mount) Pause(ctx context.Context) error { return m.fs.server.Pause(ctx) }

// Resume undoes Pause.
func (m *Mount) Resume() { m.fs.server.Resume() }

// saving is one call of [Mount.Save].
type saving struct {
	files   *handover.Files
	handles map[*handle]uint64
	tables  map[*lockTable]uint64 // to their nodes
}

// Save describes a paused mount.
func (m *Mount) Save(files *handover.Files) Snapshot {
	fs := m.fs
	s := saving{files, map[*handle]uint64{}, map[*lockTable]uint64{}}
	fs.mu.RLock()
	snapshot := Snapshot{Postponed: fs.server.Postponed(), LastNode: fs.nodes.last, LastHandle: fs.handles.last, Modified: fs.modified}
	sources := slices.Collect(maps.Values(fs.sources))
	fs.mu.RUnlock()
	fs.inodes.mu.Lock()
	for id, index := range fs.inodes.volumes {
		snapshot.FileSystems = append(snapshot.FileSystems, savedFileSystem{id.source, id.device, index})
	}
	fs.inodes.mu.Unlock()

	// What belongs to a device that was removed is left out, and stays stale.
	for id, h := range fs.handles.entries {
		if h.node == nil || !h.node.source.isGone() {
			s.handles[h] = id
			snapshot.Handles = append(snapshot.Handles, s.handle(id, h))
		}
	}
	nodes := map[*source][]*node{}
	for _, n := range fs.nodes.all() {
		nodes[n.source] = append(nodes[n.source], n)
		if t := n.locks.Load(); t != nil {
			s.tables[t] = n.id
		}
	}
	for _, source := range sources {
		snapshot.Sources = append(snapshot.Sources, s.source(source, nodes[source]))
	}
	return snapshot
}

func (s saving) handle(id uint64, h *handle) savedHandle {
	saved := savedHandle{ID: id, User: h.user, Writes: h.writes, Cached: h.cached, Passes: h.passes, Unflushed: h.unflushed, Opener: saveRights(h.opener)}
	saved.ReadWrite, saved.Thread = h.readWrite, h.thread
	if h.node == nil {
		return saved
	}
	saved.Node = h.node.id
	switch disk, isDisk := h.contents.(openDisk); {
	case isDisk:
		saved.IsDisk, saved.Untold = true, disk.client.Untold()
	case h.file != nil:
		saved.File = h.file.Save(s.files)
	default:
		saved.Directory, saved.Device = s.files.Add(h.listing.dir.fd), h.listing.device
	}
	return saved
}

func saveRights(r *rights) *savedRights {
	if r == nil {
		return nil
	}
	return &savedRights{r.owner, r.groups, r.effective}
}

func (s saving) source(source *source, nodes []*node) savedSource {
	saved := savedSource{Name: source.name, Top: source.top.id, First: source.first, Nodes: make([]savedNode, len(nodes))}
	for i := range source.scanners {
		saved.Scanners = append(saved.Scanners, source.scanners[i].Load())
	}
	for i, n := range nodes {
		saved.Nodes[i] = savedNode{ID: n.id, Identity: n.identity, Generation: n.generation, Kind: n.kind, Locks: s.locks(n.locks.Load())}
		n.saveKernelFile(&saved.Nodes[i])
	}
	if source.disk != nil {
		saved.Locks = s.files.Add(source.disk.locks.fd)
	}
	f := source.folder
	if f == nil {
		return saved
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	saved.Displacements, saved.Exported = f.displacements, f.exported
	for thread, again := range f.retrying {
		saved.Retries = append(saved.Retries, savedRetry{thread, again.latest.id, again.displacements})
	}
	now := clock()
	for i, n := range nodes {
		into := &saved.Nodes[i]
		into.Lookups, into.Current = n.lookups, f.byID[n.identity] == n
		for _, b := range n.names {
			into.Names = append(into.Names, savedName{b.parent.id, b.name, max(b.leaseEnd-now, 0)})
		}
		if n.anchor != nil {
			into.Anchor = s.files.Add(n.anchor.fd)
		}
		if n.displaced != nil {
			into.Displacement, into.DisplacedFor = n.displaced.number, n.displaced.until-now
		}
	}
	return saved
}

func (n *node) saveKernelFile(into *savedNode) {
	var file *handle
	n.kernelMu.Lock()
	into.HasPages, into.Told, into.End, into.EndKnown = n.hasPages.Load(), n.told, n.end.latest, n.end.known
	into.MappedOnSource = n.mappedOnSource.Load()
	if n.end.doubt != nil {
		into.EarlierEnds = slices.Clone(n.end.doubt.earlier)
		into.UnseenStart, into.UnseenEnd = n.end.doubt.unseen.start, n.end.doubt.unseen.end
	}
	if opened := n.opened; opened != nil {
		into.Opened, file = &savedOpening{Wanted: opened.wanted}, opened.handles[0]
		if b := opened.backing; b != nil {
			into.Opened.Backing, into.Opened.BackingRights = b.id, saveRights(b.rights)
		}
	}
	n.kernelMu.Unlock()
	// Whoever has this lock may be waiting for a request. With no stamp, the kernel's pages count as old.
	if n.dropping.TryLock() {
		defer n.dropping.Unlock()
		stamp := n.pagesOf
		if file != nil && file.file != nil {
			stamp = file.file.Seal(stamp)
		}
		into.PagesOf = stamp.Sealed()
	}
}

// locks takes a table that may be nil.
func (s saving) locks(t *lockTable) *savedLocks {
	if t == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	saved := &savedLocks{HasRanges: t.hasRanges.Load(), HoldsIndex: t.holdsIndex.Load(), HasIndex: t.hasIndex.Load(), Database: s.tables[t.database]}
	for owner, h := range t.holders {
		saved.Holders = append(saved.Holders, savedHolder{
			Owner: owner.id, Flock: owner.flock, Mount: owner.mount, User: h.user, File: s.files.Add(h.file.fd),
			Through: s.handles[h.through], LockedStart: h.writeLocked.start, LockedEnd: h.writeLocked.end,
		})
	}
	return saved
}

// Abandon is for a paused mount that another process has taken over. It stops
// looking at the sources, and lets go of the locks without unlocking them.
func (m *Mount) Abandon() {
	for _, n := range m.fs.nodes.all() {
		n.source.end()
		n.kernelMu.Lock()
		if n.opened != nil && n.opened.watcher != nil {
			n.opened.watcher.Stop()
		}
		n.kernelMu.Unlock()
		if t := n.locks.Load(); t != nil {
			t.mu.Lock()
			for _, h := range t.holders {
				h.file.drop() // A flock lasts until the last descriptor is closed.
			}
			clear(t.holders)
			t.mu.Unlock()
		}
	}
}
