package pagecache

import (
	"bytes"
	"math/bits"
	"slices"

	"github.com/cilium/ebpf"
)

// File is what the kernel's memory says about an inode. Asking sends no request
// to its file system, and holds nothing.
//
// An [Inode] may have been freed or reused since its event, and then the answer
// is about another file or is nonsense. So open Path, and check with
// [Probe.InspectOpen] that it leads to the same Inode.
type File struct {
	Inode      Inode
	FileSystem uint32
	// Path starts at the file system's own root, which is "". Named is false if
	// the kernel has forgotten the name, or it is too long or too deep.
	Path  string
	Named bool

	Regular     bool
	CachedPages uint64
	// Leased is set if a program holds a lease, or has asked for one, which an open might break.
	Leased bool
	Dirty  bool
	// OpenForWriting is set if some program has it so.
	OpenForWriting bool
	Size           int64
	// Mappings are a few of those that programs have of the file's data.
	Mappings []Mapping
}

// Mapping is a range of a process's addresses that shows a file.
type Mapping struct {
	Process    int
	Start, End uint64
	FirstPage  uint64
}

// Inspect describes the file at an address that an event gave.
func (p *Probe) Inspect(inode Inode) (File, error) { return p.inspect([2]uint64{uint64(inode), 0}) }

// InspectOpen describes the file behind a descriptor, which may be O_PATH.
func (p *Probe) InspectOpen(descriptor int) (File, error) {
	return p.inspect([2]uint64{0, uint64(descriptor)})
}

func (p *Probe) inspect(arguments [2]uint64) (File, error) {
	p.inspecting.Lock()
	defer p.inspecting.Unlock()
	if _, err := p.objects.Programs[probeProgInspect].Run(&ebpf.RunOptions{Context: &arguments}); err != nil {
		return File{}, err
	}
	found := &p.inspection
	if err := p.objects.Variables[probeVarInspection].Get(found); err != nil {
		return File{}, err
	}
	file := File{
		Inode:          Inode(found.Inode),
		FileSystem:     found.Device,
		Path:           pathOf(found.Path[:found.PathBytes]),
		Named:          found.Named != 0,
		Regular:        found.Regular != 0,
		CachedPages:    found.CachedPages,
		Leased:         found.Leased != 0,
		OpenForWriting: found.Writers > 0,
		Size:           int64(found.Size),
		Dirty:          found.Dirty != 0,
	}
	for _, m := range found.Mappings {
		if m.Process != 0 && p.sharesProcessIDs {
			file.Mappings = append(file.Mappings, Mapping{int(m.Process), m.Start, m.End, m.FirstPage})
		}
	}
	return file, nil
}

// pathOf joins names that run from a file up to the root, each ended by a zero.
func pathOf(upward []byte) string {
	names := bytes.Split(upward, []byte{0})
	slices.Reverse(names)
	return string(bytes.Join(names, []byte{'/'}))
}

// Survey reports some of the folios that a file has in the cache, from a page
// on. It returns the page to go on from, or 0 at the file's end. Like
// [Probe.Inspect], it reads only the kernel's memory, without any lock.
func (p *Probe) Survey(fileSystem uint32, inode Inode, from uint64, found func(first uint64, order uint8)) (next uint64) {
	var node probeNode
	p.inspecting.Lock()
	height, err := p.objects.Programs[probeProgCopyNode].Run(&ebpf.RunOptions{Context: &[2]uint64{uint64(inode), from}})
	if err == nil {
		err = p.objects.Variables[probeVarNode].Get(&node)
	}
	p.inspecting.Unlock()
	const slots, largestOrder = uint64(len(node.Slots)), 13
	if err != nil || height == 0 || node.Device != fileSystem || node.Shift > 48 {
		return 0
	}
	// An entry's low bits are 00 for a folio and x1 for the trace of an evicted one.
	// 10 is a lower node, or if the entry is small, the rest of a large folio.
	isSibling := func(slot uint64) bool { return slot < slots && node.Slots[slot]&3 == 2 && node.Slots[slot] < 256 }
	base := from >> node.Shift &^ (slots - 1)
	for slot := from >> node.Shift % slots; slot < slots; slot++ {
		first, span := (base+slot)<<node.Shift, uint64(1)
		for isSibling(slot + span) {
			span++
		}
		switch entry, order := node.Slots[slot], uint8(node.Shift)+uint8(bits.Len64(span)-1); {
		case entry&3 == 2 && !isSibling(slot) && first > from:
			return first
		case entry != 0 && entry&3 == 0 && order <= largestOrder:
			found(first, order)
		}
		slot += span - 1
	}
	return (base + slots) << node.Shift
}

// ListCached reports some of a file system's files that have pages in the cache:
// those that follow an inode, or with fromStart the first of the inode's file
// system. It returns the inode to go on from, or 0 at the end. The list is read
// without a lock, so it may end early.
func (p *Probe) ListCached(inode Inode, fromStart bool, found func(Inode)) (next Inode) {
	arguments := [2]uint64{uint64(inode), 0}
	if fromStart {
		arguments[1] = 1
	}
	var listing probeListing
	p.inspecting.Lock()
	n, err := p.objects.Programs[probeProgListFiles].Run(&ebpf.RunOptions{Context: &arguments})
	if err == nil {
		err = p.objects.Variables[probeVarListing].Get(&listing)
	}
	p.inspecting.Unlock()
	if err != nil {
		return 0
	}
	for _, file := range listing.Files[:n] {
		if file.CachedPages > 0 {
			found(Inode(file.Inode))
		}
	}
	return Inode(listing.Last)
}
