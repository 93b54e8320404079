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

// settings returns the config to paste: the daemon's, or else a new one. pins,
// if not nil, holds each device's min.
func (w *workload) settings(pages int64, pins []int64) config.Config {
	c, names := w.newSettings()
	if w.Daemon != nil {
		c, names = w.Daemon.Clone(), w.summary.Devices
	}
	c.Cache, c.Page, c.Policy = size.Bytes(pages*w.page), size.Bytes(w.page), policy.Default
	c.Window, c.Threshold, c.Increment = 0, 0, 0
	for i := range c.Devices {
		d := &c.Devices[i]
		d.Min, d.Max, d.Weight = 0, 0, 0
	}
	for id, part := range pins {
		if d := c.Device(names[id]); d != nil {
			d.Min = size.Bytes(part * w.page)
		}
	}
	return c
}

var unfitForName = regexp.MustCompile(`[^\pL\pN_.-]+`)

// newSettings also returns the name that it gave each of the trace's devices.
func (w *workload) newSettings() (c config.Config, names []string) {
	const longest = 48 // runes, which fit in a name whatever their width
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
