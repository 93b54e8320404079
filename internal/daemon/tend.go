package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/health"
)

const (
	// lookInterval is how often a disk's path is looked at, and so how long hits
	// may go on after it has come to hold something else.
	lookInterval = 250 * time.Millisecond
	// retryInterval is how often an absent source is tried.
	retryInterval = time.Second
	// connectWait is how long a new client waits for a look at its disk's path.
	connectWait = 2 * time.Second

	opening = "open the source"
)

// monitorOf returns the monitor of a configured device, which outlives any one
// opening of its source. The first call starts to tend the device.
func (d *Daemon) monitorOf(name string) *health.Monitor {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.monitors[name] == nil {
		d.monitors[name] = health.New(d.log.With("device", name))
		go d.tend(name, d.monitors[name])
	}
	return d.monitors[name]
}

// currentMonitor returns nil for a device that is not configured.
func (d *Daemon) currentMonitor(name string) *health.Monitor {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.monitors[name]
}

// tend follows a device's path until the device is removed. Each has a goroutine
// of its own, since a look at a hung source does not return.
func (d *Daemon) tend(name string, monitor *health.Monitor) {
	for pause := lookInterval; ; {
		select {
		case <-d.running.Done():
			return
		case <-time.After(pause):
		}
		if d.currentMonitor(name) != monitor {
			return
		}
		if pause = lookInterval; !d.follow(name) {
			pause = retryInterval
		}
	}
}

// followBeforeConnecting lets a new client have what the path holds now.
func (d *Daemon) followBeforeConnecting(name string) {
	ctx, cancel := context.WithTimeout(d.running, connectWait)
	defer cancel()
	if monitor := d.currentMonitor(name); monitor == nil || monitor.Tick() >= connectWait {
		return // there is no such device, or another look would only hang too
	}
	_ = await(ctx, func() error { d.follow(name); return nil }, nil) // the client then gets what there is
}

// follow serves an absent source if it has appeared, and opens a disk anew if its
// path holds another one and it has no clients. It reports false if it should
// have done either and could not.
func (d *Daemon) follow(name string) bool {
	dev := d.deviceNamed(name)
	if dev != nil && !d.isOutdated(dev) {
		return true
	}
	c := d.Config()
	want := c.Device(name)
	if want == nil {
		return true
	}
	// The slow part comes before the lock. The device stays if nothing can replace it.
	others := map[string]identity{}
	for _, other := range d.allDevices() {
		if other != dev {
			others[other.config.Name] = other.source
		}
	}
	call := d.currentMonitor(name).Begin()
	_, err := checkSource(c, *want, others, d.reach)
	call.Cancel()
	if dev != nil && (err != nil || d.flushToLeave(dev, false) != nil) {
		return false
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	if want = d.config.Device(name); d.running.Err() != nil || want == nil || d.deviceNamed(name) != dev || dev != nil && d.clientsOf(dev) > 0 {
		return true
	}
	if dev != nil && d.retire(dev, false) != nil {
		return false
	}
	if err == nil {
		err = d.open(*want)
	}
	if err != nil {
		d.noteAbsent(*want, err)
		return false
	}
	d.log.Info("opened the source", "device", name, "source", want.Source, "bytes", d.deviceNamed(name).volume.Size())
	return true
}

// isOutdated looks at a disk's path, and reports whether to open it anew.
func (d *Daemon) isOutdated(dev *device) bool {
	if dev.mustReopen.Load() && d.clientsOf(dev) == 0 {
		return true
	}
	if dev.path == nil {
		return false
	}
	call := dev.health.Begin()
	size := dev.path.look(0)
	call.Cancel()
	grown := size > dev.path.size.Load()
	if before := dev.grownTo.Swap(size); grown && size != before && before <= dev.path.size.Load() {
		d.log.Info("the source has grown; `ballast reload` serves its new size", "device", dev.config.Name, "bytes", size)
	}
	// A file that is still being copied into place grows before anyone has read it.
	return (dev.path.refusal() != nil || grown && dev.partition.Stats().Resident == 0) && d.clientsOf(dev) == 0
}

func (d *Daemon) noteAbsent(c config.Device, err error) {
	if !errors.Is(err, errStopping) {
		d.monitorOf(c.Name).Fail(opening, health.WithCure(err, "Ballast serves it once it can"))
	}
}
