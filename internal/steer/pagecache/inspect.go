package pagecache

import (
	"bytes"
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
	// Leased is set if a program holds a lease, which an open might break.
	Leased bool
	Dirty  bool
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
		Inode:       Inode(found.Inode),
		FileSystem:  found.Device,
		Path:        pathOf(found.Path[:found.PathBytes]),
		Named:       found.Named != 0,
		Regular:     found.Regular != 0,
		CachedPages: found.CachedPages,
		Leased:      found.Leased != 0,
		Dirty:       found.Dirty != 0,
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
