package advise

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// settings returns the advised config, based on the daemon's if there is one.
// pins, if not nil, holds each device's min in pages. It has no devices if
// serve can front none of them.
func (w *workload) settings(pages int64, pins []int64) config.Config {
	c, names := w.newSettings()
	if w.Daemon != nil {
		c, names = w.Daemon.Clone(), w.summary.Devices
	}
	c.Cache, c.Page, c.Policy = size.Memory(pages*w.page), size.Memory(w.page), policy.Default
	c.Window, c.Threshold, c.Increment = 0, 0, 0
	for i := range c.Devices {
		d := &c.Devices[i]
		d.Min, d.Max, d.Weight = 0, 0, 0
	}
	for id, part := range pins {
		if d := c.Device(names[id]); d != nil {
			d.Min = size.Memory(part * w.page)
		}
	}
	if w.onFileSystems() {
		for i := range c.Devices {
			d := &c.Devices[i]
			d.InPlace = w.isMountPoint(d.Source)
		}
		// A mount cannot cover the root, and a disk that is mounted cannot be fronted.
		c.Devices = slices.DeleteFunc(c.Devices, func(d config.Device) bool { return !d.InPlace || d.Source == "/" })
		c.NBD, c.AllowOther = "", true
	}
	return c
}

func (w *workload) isMountPoint(path string) bool {
	for _, f := range w.summary.FileSystems {
		if f.MountPoint == path {
			return true
		}
	}
	return false
}

// steerSettings returns a config that steers the trace's file systems.
func (w *workload) steerSettings() config.Config {
	c, named := config.DefaultForSteer(), map[string]bool{}
	all, _ := w.newSettings()
	for _, d := range all.Devices {
		// The disks of one file system share its mount point.
		if w.isMountPoint(d.Source) && !named[d.Source] {
			c.Devices, named[d.Source] = append(c.Devices, d), true
		}
	}
	return c
}

var unfitForName = regexp.MustCompile(`[^\pL\pN_.-]+`)

// newSettings returns a config for the trace's devices, and the name that it gave each.
func (w *workload) newSettings() (c config.Config, names []string) {
	const longest = 48 // So many runes fit in a device's name, however wide they are.
	c, names = config.Default(), make([]string, len(w.devices))
	c.NBD = listen.Unix("ballast.sock")
	for _, id := range trace.NaturalOrder(w.summary.Devices) {
		traced := w.devices[id].name
		base := []rune(strings.Trim(unfitForName.ReplaceAllString(traced, "-"), "-."))
		stem := string(base[max(len(base)-longest, 0):])
		if stem == "" {
			stem = "disk"
		}
		names[id] = stem
		for n := 2; c.Device(names[id]) != nil; n++ {
			names[id] = fmt.Sprintf("%s-%d", stem, n)
		}
		source := "/path/to/" + names[id]
		if f, mounted := w.summary.FileSystems[traced]; mounted {
			source = f.MountPoint
		} else if w.summary.Layer == trace.LayerBlock && names[id] == traced {
			source = "/dev/" + traced
		}
		c.Devices = append(c.Devices, config.Device{Name: names[id], Source: source})
	}
	return c, names
}
