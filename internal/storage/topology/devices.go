package topology

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// SectorBytes is the unit of sizes in sysfs and diskstats, on every disk.
const SectorBytes = 512

// Device is a whole disk or a network mount.
type Device struct {
	// Name is the disk's name in /sys/block, or the mount's source.
	Name string `json:"name"`
	// Kind is hdd, ssd, a driver such as nvme or dm, or a file system's type.
	Kind string `json:"kind"`
	// Model is the drive's model, a mapped device's name or a loop's file.
	Model     string   `json:"model,omitempty"`
	SizeBytes int64    `json:"size_bytes"`
	Scheduler string   `json:"scheduler,omitempty"`
	Mounts    []string `json:"mounts"`
	// Below lists the disks at the bottom of the stack, if there is one.
	Below []string `json:"below,omitempty"`
	// Probe is what the probe sees of it: "requests", "bios" or "none".
	Probe string `json:"probe"`
	// Disks are those whose events, summed, are this device's.
	Disks []string `json:"-"`
	// Uncounted is set where the kernel keeps no statistics.
	Uncounted bool `json:"-"`

	number string // of a network mount
}

// IsNFS reports whether the device has an entry in mountstats.
func (d Device) IsNFS() bool { return d.Kind == "nfs" || d.Kind == "nfs4" }

// IsStacked reports whether the device passes its requests to other devices
// that are listed in their own right.
func (d Device) IsStacked() bool { return len(d.Below) > 0 && !slices.Equal(d.Below, d.Disks) }

// Likeness is equal for devices that should be equally fast, and empty for a
// device that has no like.
func (d Device) Likeness() string {
	switch {
	case d.IsStacked():
		return ""
	case d.Kind == "loop":
		return d.Kind
	}
	return d.Kind + " " + d.Model
}

var networkFileSystems = []string{
	"9p", "afs", "beegfs", "ceph", "cifs", "gpfs", "lustre", "nfs", "nfs4", "smb3", "virtiofs",
	"fuse.ceph-fuse", "fuse.gcsfuse", "fuse.glusterfs", "fuse.juicefs", "fuse.rclone", "fuse.s3fs", "fuse.sshfs",
}

// Devices returns every disk that has a medium, and then every network mount.
func (h Host) Devices() ([]Device, error) {
	mounts, err := h.mounts()
	if err != nil {
		return nil, err
	}
	names := slices.DeleteFunc(h.entries("block"), nvmePath.MatchString)
	slices.SortFunc(names, diskOrder)
	var devices []Device
	mounted := h.mountPoints(mounts)
	for _, name := range names {
		if disk := h.disk(name, mounted); disk.SizeBytes > 0 {
			devices = append(devices, disk)
		}
	}
	return append(devices, networkDevices(mounts)...), nil
}

// diskOrder puts loop9 before loop10, and sdz before sdaa.
func diskOrder(a, b string) int {
	family := func(name string) string { return name[:min(2, len(name))] }
	return cmp.Or(cmp.Compare(family(a), family(b)), cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}

// Select returns the devices that the arguments name, each once and in order.
// An argument is a path, a name in /sys/class/block, or a network mount's source.
func (h Host) Select(arguments []string) ([]Device, error) {
	mounts, err := h.mounts()
	if err != nil {
		return nil, err
	}
	mounted, network := h.mountPoints(mounts), networkDevices(mounts)
	var selected []Device
	add := func(d Device) {
		if !slices.ContainsFunc(selected, func(s Device) bool { return s.Name == d.Name && s.number == d.number }) {
			selected = append(selected, d)
		}
	}
	for _, argument := range arguments {
		if i := slices.IndexFunc(network, func(d Device) bool { return d.Name == argument }); i >= 0 {
			add(network[i])
			continue
		}
		var disks []string
		if filepath.Base(argument) == argument && !strings.HasPrefix(argument, ".") && argument != "/" {
			disks = h.wholeDisks([]string{argument})
		}
		if disks == nil {
			at, err := h.locate(argument)
			if os.IsNotExist(err) {
				return nil, fmt.Errorf("%s is neither a disk nor a path: 'ballast devices' lists the disks", argument)
			}
			if i := slices.IndexFunc(network, func(d Device) bool { return d.number == at.number }); i >= 0 {
				add(network[i])
				continue
			}
			if disks, err = h.DisksAt(argument); err != nil {
				return nil, err
			}
		}
		if len(disks) == 0 {
			return nil, fmt.Errorf("no disk or network mount holds %s: 'ballast devices' lists those there are", argument)
		}
		for _, name := range disks {
			add(h.disk(name, mounted))
		}
	}
	return selected, nil
}

func (h Host) mountPoints(mounts []*mountinfo.Info) map[string][]string {
	points := map[string][]string{}
	for _, mount := range mounts {
		for _, disk := range h.disksOfMount(mount) {
			points[disk] = append(points[disk], mount.Mountpoint)
		}
	}
	return points
}

func networkDevices(mounts []*mountinfo.Info) []Device {
	var devices []Device
	for _, mount := range mounts {
		if !slices.Contains(networkFileSystems, mount.FSType) {
			continue
		}
		// Mounts that share a superblock share their statistics.
		i := slices.IndexFunc(devices, func(d Device) bool { return d.number == numberOf(mount) })
		if i < 0 {
			i = len(devices)
			device := Device{Name: mount.Source, Kind: mount.FSType, Probe: "none", number: numberOf(mount)}
			device.Uncounted = !device.IsNFS()
			devices = append(devices, device)
		}
		devices[i].Mounts = append(devices[i].Mounts, mount.Mountpoint)
	}
	return devices
}

func (h Host) disk(name string, mounted map[string][]string) Device {
	sectors, _ := strconv.ParseInt(h.attribute(name, "size"), 10, 64)
	d := Device{
		Name:      name,
		Kind:      h.kind(name),
		Model:     cmp.Or(h.attribute(name, "device/model"), h.attribute(name, "dm/name"), h.attribute(name, "md/level"), h.attribute(name, "loop/backing_file")),
		SizeBytes: sectors * SectorBytes,
		Mounts:    sortedSet(append([]string{}, mounted[name]...)),
		Disks:     h.paths(name),
		Probe:     "bios",
	}
	if bottom := h.bottomOf(name); !slices.Equal(bottom, []string{name}) {
		d.Below = bottom
	}
	first := d.Disks[0]
	if _, err := os.Stat(filepath.Join(h.Sys, "block", first, "mq")); err == nil {
		d.Probe = "requests"
		d.Uncounted = h.attribute(first, "queue/iostats") == "0"
		d.Scheduler = h.attribute(first, "queue/scheduler")
		if _, chosen, found := strings.Cut(d.Scheduler, "["); found {
			d.Scheduler, _, _ = strings.Cut(chosen, "]")
		}
	}
	return d
}

func (h Host) kind(disk string) string {
	for _, driver := range []string{"bcache", "dm", "drbd", "loop", "md", "nbd", "nvme", "pmem", "ram", "rbd", "zram"} {
		if strings.HasPrefix(disk, driver) {
			return driver
		}
	}
	switch {
	case strings.HasPrefix(disk, "vd"), strings.HasPrefix(disk, "xvd"):
		return "virtual" // these claim to rotate, whatever is behind them
	case strings.HasPrefix(disk, "sr"):
		return "optical"
	case h.attribute(disk, "queue/rotational") == "1":
		return "hdd"
	}
	return "ssd"
}
