// Package memory measures how much room the page cache has: on the host, or in
// this process's cgroup if that has the lower limit.
package memory

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// controller names the files of one version of cgroups.
type controller struct {
	limits []string
	usage  string
	// reclaimable are the keys of memory.stat that the kernel can take back.
	reclaimable []string
	// kernel counts kernel memory, where memory.stat does not. Most of it is
	// names and inodes, which the kernel can take back too.
	kernel string
}

var (
	version1 = controller{
		[]string{"memory.limit_in_bytes"}, "memory.usage_in_bytes",
		[]string{"total_active_file", "total_inactive_file"}, "memory.kmem.usage_in_bytes",
	}
	version2 = controller{
		[]string{"memory.max", "memory.high"}, "memory.current",
		[]string{"active_file", "inactive_file", "slab_reclaimable"}, "",
	}
)

// Domain is the memory in which programs compete with this process.
type Domain struct {
	// Limit is its size in bytes.
	Limit int64
	// Cgroup is the directory of the cgroup that sets the limit, or "" for the host.
	Cgroup string
	// Levels is how far that cgroup is above this process's own memory cgroup, or -1.
	Levels int

	controller controller
	usage      *os.File
	// reserved is the host's free memory that the kernel keeps for itself.
	reserved int64
	// elsewhere is the cache outside the cgroup, which the kernel evicts to let that grow.
	elsewhere int64
}

// Find returns the domain as it is now. Limits can change, so ask again from time to time.
func Find() (*Domain, error) {
	var host unix.Sysinfo_t
	if err := unix.Sysinfo(&host); err != nil {
		return nil, err
	}
	d := &Domain{Limit: int64(host.Totalram) * int64(host.Unit), Levels: -1, reserved: reservedByKernel()}
	var top, own string
	top, own, d.controller = ownCgroup()
	for levels, dir := 0, own; top != "" && len(dir) >= len(top); dir = filepath.Dir(dir) {
		if _, controlled := numberIn(filepath.Join(dir, d.controller.usage)); !controlled {
			continue
		}
		for _, name := range d.controller.limits {
			if limit, ok := numberIn(filepath.Join(dir, name)); ok && limit < d.Limit {
				d.Limit, d.Cgroup, d.Levels = limit, dir, levels
			}
		}
		levels++
	}
	if d.Cgroup != "" {
		var err error
		if d.usage, err = os.Open(filepath.Join(d.Cgroup, d.controller.usage)); err != nil {
			return nil, fmt.Errorf("cannot follow the cgroup's memory: %w", err)
		}
		d.Reclaimable() // which Free relies on
	}
	return d, nil
}

// ownCgroup returns where the memory controller is mounted, and this process's
// directory in it. Both are empty if it is not mounted.
func ownCgroup() (top, own string, c controller) {
	self, err := procfs.Self()
	if err != nil {
		return "", "", c
	}
	groups, _ := self.Cgroups()
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	for _, group := range groups {
		isVersion1 := slices.Contains(group.Controllers, "memory")
		for _, mount := range mounts {
			below, err := filepath.Rel(mount.Root, group.Path)
			switch {
			case err != nil || !filepath.IsLocal(below):
			case isVersion1 && slices.Contains(strings.Split(mount.VFSOptions, ","), "memory"):
				return mount.Mountpoint, filepath.Join(mount.Mountpoint, below), version1
			case group.HierarchyID == 0 && mount.FSType == "cgroup2":
				top, own, c = mount.Mountpoint, filepath.Join(mount.Mountpoint, below), version2
			}
		}
	}
	return top, own, c
}

// reservedByKernel is the free memory down to which the kernel reclaims, with
// what it keeps in low zones for allocations that can use no other.
func reservedByKernel() (total int64) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return 0
	}
	zones, _ := proc.Zoneinfo()
	for _, zone := range zones {
		if zone.High == nil || zone.Managed == nil {
			continue
		}
		var kept int64
		for _, pages := range zone.Protection {
			if pages != nil {
				kept = max(kept, *pages)
			}
		}
		total += min(*zone.High+kept, *zone.Managed) * int64(os.Getpagesize())
	}
	return total
}

func numberIn(path string) (int64, bool) {
	text, _ := os.ReadFile(path)
	return parse(text)
}

func parse(text []byte) (int64, bool) {
	n, err := strconv.ParseInt(string(bytes.TrimSpace(text)), 10, 64)
	return n, err == nil
}

// Free returns how many bytes can be taken before the kernel starts to evict.
// It costs a few microseconds.
func (d *Domain) Free() int64 {
	var host unix.Sysinfo_t
	_ = unix.Sysinfo(&host) // it worked in Find
	free := int64(host.Freeram)*int64(host.Unit) - d.reserved
	if d.usage != nil {
		var text [24]byte
		n, _ := d.usage.ReadAt(text[:], 0)
		if used, ok := parse(text[:n]); ok {
			free = min(max(free, 0)+d.elsewhere, d.Limit-used)
		}
	}
	return max(free, 0)
}

// Reclaimable returns the bytes of cached files, names and inodes.
func (d *Domain) Reclaimable() int64 {
	onHost := 1024 * sumOf("/proc/meminfo", "Active(file):", "Inactive(file):", "SReclaimable:")
	if d.Cgroup == "" {
		return onHost
	}
	total := sumOf(filepath.Join(d.Cgroup, "memory.stat"), d.controller.reclaimable...)
	if d.controller.kernel != "" {
		kernel, _ := numberIn(filepath.Join(d.Cgroup, d.controller.kernel))
		total += kernel
	}
	d.elsewhere = max(0, onHost-total)
	return total
}

// sumOf adds up the numbers that follow some keys in a file of statistics.
func sumOf(path string, keys ...string) (total int64) {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if key, rest, _ := strings.Cut(line, " "); slices.Contains(keys, key) {
			n, _ := strconv.ParseInt(strings.Trim(rest, " kB\n"), 10, 64)
			total += n
		}
	}
	return total
}

// HeldBy returns the memory of a process that the kernel cannot take back, or 0 if
// it cannot tell.
func HeldBy(pid int) int64 {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return 0
	}
	status, _ := process.NewStatus()
	return int64(status.RssAnon + status.RssShmem)
}

// Close frees the domain's descriptor.
func (d *Domain) Close() {
	if d.usage != nil {
		d.usage.Close()
	}
}
