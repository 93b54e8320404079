package topology

import (
	"math"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// Footprint is where the bytes of a file, a directory or a block device lie, at
// every layer of the host's storage.
type Footprint []region

// region is a range of a block device, or of a path within a file system.
type region struct {
	number     string // "major:minor" of the device or the file system
	path       string // from the file system's root; empty for a block device
	start, end int64
	// whole is set if all of the region is the source's. If not, the source lies
	// somewhere in it, as a file does on its disk.
	whole bool
}

// maxLayers ends the search if, say, a loop device's file has been covered by
// the loop device's own file system.
const maxLayers = 16

// Overlaps reports whether writing to one source can change the other's bytes.
func (f Footprint) Overlaps(other Footprint) bool {
	return slices.ContainsFunc(f, func(a region) bool {
		return slices.ContainsFunc(other, func(b region) bool { return a.covers(b) || b.covers(a) })
	})
}

func (r region) covers(other region) bool {
	if !r.whole || r.number != other.number || (r.path == "") != (other.path == "") {
		return false
	}
	if r.path == other.path {
		return r.start < other.end && other.start < r.end
	}
	return isUnder(other.path, r.path)
}

func isUnder(name, dir string) bool {
	return name == dir || strings.HasPrefix(name, strings.TrimSuffix(dir, "/")+"/")
}

// FootprintOf looks through links, bind mounts, overlays, partitions, loop
// devices, device-mapper and md. A directory's includes what is mounted under it.
func (h Host) FootprintOf(source string) Footprint {
	mounts, _ := h.mounts() // without the table, only block devices are followed
	walk := footprintWalk{Host: h, mounts: mounts}
	walk.path(source, region{end: math.MaxInt64, whole: true}, 0)
	return walk.found
}

type footprintWalk struct {
	Host
	mounts []*mountinfo.Info
	found  Footprint
}

// path adds the range r of whatever name leads to.
func (w *footprintWalk) path(name string, r region, depth int) {
	at, err := w.locate(name)
	if err != nil || depth > maxLayers {
		return
	}
	if at.isBlock {
		w.block(filepath.Join(w.Sys, "dev", "block", at.number), r, depth)
		return
	}
	name, err = filepath.Abs(resolveLinks(name))
	i := mountOf(at, w.mounts)
	if err != nil || i < 0 || !isUnder(name, w.mounts[i].Mountpoint) {
		return
	}
	w.file(w.mounts[i], strings.TrimPrefix(name, w.mounts[i].Mountpoint), r, depth)
	if depth == 0 {
		w.mountsUnder(w.mounts[i], name, r)
	}
}

func resolveLinks(name string) string {
	if resolved, err := filepath.EvalSymlinks(name); err == nil {
		return resolved
	}
	return name
}

func (w *footprintWalk) mountsUnder(parent *mountinfo.Info, dir string, r region) {
	for _, mount := range w.mounts {
		if mount.Parent == parent.ID && mount != parent && isUnder(mount.Mountpoint, dir) {
			w.file(mount, "", r, 0)
			w.mountsUnder(mount, dir, r)
		}
	}
}

// file adds a path within a mount, and the devices of its file system.
func (w *footprintWalk) file(mount *mountinfo.Info, name string, r region, depth int) {
	r.number, r.path = numberOf(mount), path.Join("/", mount.Root, name)
	w.found = append(w.found, r)
	somewhere := region{end: math.MaxInt64}
	switch mount.FSType {
	case "overlay":
		for _, layer := range overlayLayers(mount) {
			if filepath.IsAbs(layer) && !isUnder(layer, mount.Mountpoint) {
				// Overlays may share a lower layer, which none of them writes.
				below := r
				below.whole = r.whole && layer == option(mount, "upperdir")
				w.path(filepath.Join(layer, r.path), below, depth+1)
			}
		}
	case "btrfs", "fuseblk":
		w.path(mount.Source, somewhere, depth+1)
	default:
		w.block(filepath.Join(w.Sys, "dev", "block", r.number), somewhere, depth+1)
	}
}

// block adds a range of the device whose sysfs directory link leads to.
func (w *footprintWalk) block(link string, r region, depth int) {
	dir, err := filepath.EvalSymlinks(link)
	if err != nil || depth > maxLayers {
		return
	}
	text := func(name string) string {
		value, _ := os.ReadFile(filepath.Join(dir, name))
		return strings.TrimSuffix(string(value), "\n")
	}
	number := func(name string) int64 {
		value, _ := strconv.ParseInt(text(name), 10, 64)
		return value
	}
	r.number, r.path, r.end = text("dev"), "", min(r.end, number("size")*SectorBytes)
	w.found = append(w.found, r)
	shifted := func(by int64) region { return region{start: r.start + by, end: r.end + by, whole: r.whole} }
	if text("partition") != "" {
		w.block(filepath.Dir(dir), shifted(number("start")*SectorBytes), depth+1)
	} else if file := text("loop/backing_file"); file != "" {
		w.path(file, shifted(number("loop/offset")), depth+1)
	}
	slaves, _ := filepath.Glob(filepath.Join(dir, "slaves", "*"))
	for _, slave := range slaves {
		w.block(slave, region{end: math.MaxInt64}, depth+1)
	}
}
