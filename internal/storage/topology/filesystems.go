package topology

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
)

// FileSystem is a mounted file system that keeps its files in the page cache.
type FileSystem struct {
	// Number is its device number, packed as the kernel does for itself.
	Number uint32
	Type   string
	// Mounts are the places where it shows, with its own root first if that is mounted.
	Mounts []string
	// Disks are those at the bottom of its stack. A network file system has none.
	Disks []string
}

// IsNFS reports whether the file system has an entry in mountstats.
func (f FileSystem) IsNFS() bool { return Device{Kind: f.Type}.IsNFS() }

// FileSystems returns every file system that lies on a disk or on the network.
// It leaves out mounts that others cover, and sends no request to any.
func (h Host) FileSystems() ([]FileSystem, error) {
	mounts, err := h.mounts()
	if err != nil {
		return nil, err
	}
	type place struct {
		parent int
		point  string
	}
	covered := map[place]bool{}
	for _, mount := range mounts {
		covered[place{mount.Parent, mount.Mountpoint}] = mount.Parent != mount.ID
	}
	mounts = slices.DeleteFunc(mounts, func(m *mountinfo.Info) bool { return covered[place{m.ID, m.Mountpoint}] })
	slices.SortStableFunc(mounts, func(a, b *mountinfo.Info) int { return len(a.Root) - len(b.Root) })
	var all []FileSystem
	for _, mount := range mounts {
		number := uint32(mount.Major<<20 | mount.Minor)
		if i := slices.IndexFunc(all, func(f FileSystem) bool { return f.Number == number }); i >= 0 {
			all[i].Mounts = append(all[i].Mounts, mount.Mountpoint)
			continue
		}
		var disks []string
		for _, disk := range h.disksOfMount(mount) {
			disks = append(disks, h.bottomOf(disk)...)
		}
		if disks != nil || slices.Contains(networkFileSystems, mount.FSType) {
			all = append(all, FileSystem{number, mount.FSType, []string{mount.Mountpoint}, sortedSet(disks)})
		}
	}
	return all, nil
}

// MountPointsUnder returns where the file systems that cache the files at path
// are mounted: one place, or for an overlay one for each file system among its
// layers. If path is a block device, it is the file system on that.
func (h Host) MountPointsUnder(path string) ([]string, error) {
	at, err := h.locate(path)
	if err != nil {
		return nil, err
	}
	mounts, err := h.mounts()
	if err != nil {
		return nil, err
	}
	i := mountOf(at, mounts)
	if at.isBlock {
		device, _ := filepath.EvalSymlinks(path)
		i = slices.IndexFunc(mounts, func(m *mountinfo.Info) bool { return numberOf(m) == at.number || m.Source == device })
	}
	if i < 0 {
		return nil, fmt.Errorf("no mounted file system holds %s: mount it first", path)
	}
	if mounts[i].FSType != "overlay" {
		return []string{mounts[i].Mountpoint}, nil
	}
	var points []string
	for _, layer := range overlayLayers(mounts[i]) {
		below, err := h.locate(layer)
		if j := mountOf(below, mounts); err == nil && filepath.IsAbs(layer) && j >= 0 && j != i && !slices.Contains(points, mounts[j].Mountpoint) {
			points = append(points, mounts[j].Mountpoint)
		}
	}
	if points == nil {
		return nil, fmt.Errorf("%s is on an overlay whose layers cannot be reached from here: run on the host, and name the layers", path)
	}
	return points, nil
}

// LifetimeReads returns how many reads a disk has served since it appeared, and
// how long they took together.
func (h Host) LifetimeReads(disk string) (count uint64, total time.Duration) {
	if fields := strings.Fields(h.attribute(disk, "stat")); len(fields) > 3 {
		count, _ = strconv.ParseUint(fields[0], 10, 64)
		total, _ = time.ParseDuration(fields[3] + "ms")
	}
	return count, total
}

// IsBusy reports whether a disk has requests in flight.
func (h Host) IsBusy(disk string) bool {
	return strings.Trim(h.attribute(disk, "inflight"), " 0") != ""
}
