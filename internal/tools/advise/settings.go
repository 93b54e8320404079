package advise

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// settings returns the advised config, based on the daemon's if there is one.
// pins, if not nil, holds each device's min in pages.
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
		if w.summary.Layer == trace.LayerBlock && names[id] == traced {
			source = "/dev/" + traced
		}
		c.Devices = append(c.Devices, config.Device{Name: names[id], Source: source})
	}
	return c, names
}
