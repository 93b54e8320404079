package topology

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// DisksUnder returns the disks at the bottom of the stack that holds path.
func (h Host) DisksUnder(path string) ([]string, error) {
	tops, err := h.DisksAt(path)
	var bottom []string
	for _, disk := range tops {
		bottom = append(bottom, h.bottomOf(disk)...)
	}
	return sortedSet(bottom), err
}

// DisksAt returns the whole disks that hold path directly: a logical volume,
// say, and not the drives below it.
func (h Host) DisksAt(path string) ([]string, error) {
	at, err := h.locate(path)
	if err != nil {
		return nil, err
	}
	if at.isBlock {
		disks := h.wholeDisk("dev", "block", at.number)
		if disks == nil {
			return nil, fmt.Errorf("%s is device %s, which %s does not list: check that the device exists and sysfs is mounted", path, at.number, h.Sys)
		}
		return disks, nil
	}
	mounts, err := h.mounts()
	if err != nil {
		return nil, err
	}
	return sortedSet(h.disksOfFile(at, mounts)), nil
}

func mountOf(at location, mounts []*mountinfo.Info) int {
	return slices.IndexFunc(mounts, func(m *mountinfo.Info) bool { return m.ID == at.mountID })
}

func (h Host) disksOfFile(at location, mounts []*mountinfo.Info) []string {
	i := mountOf(at, mounts)
	if i < 0 {
		return h.wholeDisk("dev", "block", at.number)
	}
	if mounts[i].FSType != "overlay" {
		return h.disksOfMount(mounts[i])
	}
	// A layer's path may lead back into the overlay, which hides it.
	others := slices.Delete(slices.Clone(mounts), i, i+1)
	var disks []string
	for _, layer := range overlayLayers(mounts[i]) {
		// A container cannot see the layers of its own root.
		if below, err := h.locate(layer); err == nil && filepath.IsAbs(layer) {
			disks = append(disks, h.disksOfFile(below, others)...)
		}
	}
	return disks
}

var (
	lowerLayer   = regexp.MustCompile(`(\\.|[^:\\])+`)
	escapedColon = strings.NewReplacer(`\:`, ":", `\,`, ",", `\\`, `\`)
)

func overlayLayers(mount *mountinfo.Info) []string {
	layers := []string{option(mount, "upperdir"), option(mount, "lowerdir+")}
	for _, lower := range lowerLayer.FindAllString(option(mount, "lowerdir"), -1) {
		layers = append(layers, escapedColon.Replace(lower))
	}
	return layers
}

// disksOfMount handles every file system but an overlay.
func (h Host) disksOfMount(mount *mountinfo.Info) []string {
	if mount.FSType != "btrfs" {
		return h.wholeDisk("dev", "block", numberOf(mount))
	}
	// btrfs has major 0, and names only one of its devices as the source.
	source := mount.Source
	member := filepath.Base(source)
	if at, err := h.locate(source); err == nil && at.isBlock {
		if dir, err := filepath.EvalSymlinks(filepath.Join(h.Sys, "dev", "block", at.number)); err == nil {
			member = filepath.Base(dir)
		}
	}
	members := []string{member}
	for _, uuid := range h.entries("fs", "btrfs") {
		if all := h.entries("fs", "btrfs", uuid, "devices"); slices.Contains(all, member) {
			members = all
		}
	}
	return h.wholeDisks(members)
}

// wholeDisk follows a sysfs link to a disk or to one of its partitions, and
// returns that disk, or nothing.
func (h Host) wholeDisk(link ...string) []string {
	dir, err := filepath.EvalSymlinks(filepath.Join(h.Sys, filepath.Join(link...)))
	if err != nil {
		return nil
	}
	if _, err := os.Stat(filepath.Join(dir, "partition")); err == nil {
		dir = filepath.Dir(dir)
	}
	return []string{filepath.Base(dir)}
}

func (h Host) wholeDisks(devices []string) []string {
	var disks []string
	for _, device := range devices {
		disks = append(disks, h.wholeDisk("class", "block", device)...)
	}
	return sortedSet(disks)
}

func (h Host) bottomOf(disk string) []string {
	slaves := h.wholeDisks(h.entries("block", disk, "slaves"))
	if len(slaves) == 0 {
		return h.paths(disk)
	}
	var bottom []string
	for _, slave := range slaves {
		bottom = append(bottom, h.bottomOf(slave)...)
	}
	return sortedSet(bottom)
}

var nvmePath = regexp.MustCompile(`^(nvme\d+)c\d+(n\d+)$`)

// paths returns the disks on which a disk's requests show: its hidden paths if
// it is a multipath NVMe namespace, and otherwise itself.
func (h Host) paths(disk string) []string {
	var paths []string
	for _, name := range h.entries("block") {
		if m := nvmePath.FindStringSubmatch(name); m != nil && m[1]+m[2] == disk {
			paths = append(paths, name)
		}
	}
	if paths == nil {
		return []string{disk}
	}
	return paths
}
