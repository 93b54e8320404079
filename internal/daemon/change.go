package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/ballastcache/ballast/internal/daemon/config"
)

// Change edits the daemon's settings, and carries out all of the edit or none.
// Devices that the edit takes away must have no clients.
func (d *Daemon) Change(edit func(*config.Config) error) error { return d.change(edit, false) }

func (d *Daemon) change(edit func(*config.Config) error, force bool) error {
	d.takingOver.Wait()
	return d.changeNow(edit, force)
}

// changeNow may call edit twice.
func (d *Daemon) changeNow(edit func(*config.Config) error, force bool) error {
	if err := d.prepareChange(edit, force); err != nil {
		return err
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	before, next, err := d.planChange(edit, force)
	if err != nil {
		return err
	}
	if err = d.converge(next, force); err == nil || d.running.Err() != nil {
		return err
	}
	if undoErr := d.converge(before, true); undoErr != nil {
		return fmt.Errorf("%w; and the old settings could not all be restored: %w", err, undoErr)
	}
	return err
}

// planChange makes the checks that call no source.
func (d *Daemon) planChange(edit func(*config.Config) error, force bool) (before, next config.Config, err error) {
	before = d.Config()
	next = before.Clone()
	if err := cmp.Or(context.Cause(d.running), edit(&next), next.Check(), before.CheckChange(next)); err != nil {
		return before, next, err
	}
	for _, dev := range d.allDevices() {
		if n := d.clientsOf(dev); next.Device(dev.config.Name) == nil && n > 0 && !force {
			return before, next, fmt.Errorf("%s is in use (clients: %d): close them, or cut them off with `ballast remove --force`", dev.config.Name, n)
		}
	}
	if next.Key != before.Key {
		err = checkKey(next)
	}
	if err == nil && next.Cache > before.Cache {
		err = checkMemory(next)
	}
	return before, next, err
}

// prepareChange calls each source that a change will need, without the lock. So
// the wait for a hung one holds up no other change.
func (d *Daemon) prepareChange(edit func(*config.Config) error, force bool) error {
	before, next, err := d.planChange(edit, force)
	if err != nil {
		return err
	}
	if err := d.paths.Check(d.running, before, next); err != nil {
		return err
	}
	var dirty int64
	staying := map[string]identity{}
	for _, dev := range d.allDevices() {
		if dirty += dev.partition.Stats().Dirty; next.Device(dev.config.Name) != nil {
			staying[dev.config.Name] = dev.source
		}
	}
	added := next.DevicesBeyond(before)
	if err := checkSources(d.running, next, added, staying, d.reach); err != nil {
		return err
	}
	return inParallel(d.allDevices(), func(dev *device) error {
		if next.Device(dev.config.Name) == nil {
			return d.flushToLeave(dev, force)
		}
		// The cache keeps half of its pages clean.
		if next.Cache < before.Cache && dirty > int64(next.Cache)/2 && dev.partition.Stats().Dirty > 0 {
			if err := d.awaitDevice(dev, dev.volume.WriteBack); err != nil {
				return fmt.Errorf("cannot shrink until the dirty pages of %s can be written: %w", dev.config.Name, err)
			}
		}
		return nil
	})
}

// reach waits for a new source to answer, and does not claim it.
func (d *Daemon) reach(c config.Device, id identity) error {
	if _, attached := c.HomeName(); attached {
		return nil
	}
	if !c.IsURI() {
		if id.inode != 0 { // to open a block device may have effects
			if file, err := os.OpenFile(c.Source, os.O_RDONLY|syscall.O_NONBLOCK, 0); err == nil {
				file.Close()
			}
		}
		return nil
	}
	// A server that takes one client at a time may have this daemon already.
	if slices.ContainsFunc(d.allDevices(), func(dev *device) bool { return dev.source.sourceID == id.sourceID }) {
		return nil
	}
	return probeRemote(c.Source)
}

// converge brings the daemon from wherever it is to want. Devices leave first
// and mins rise last, so that every state on the way is valid.
func (d *Daemon) converge(want config.Config, force bool) error {
	for _, c := range d.Config().Devices {
		if want.Device(c.Name) == nil {
			if err := d.remove(c.Name, force); err != nil {
				return err
			}
		}
	}
	for _, dev := range d.devices {
		old, lowered := *d.config.Device(dev.config.Name), *want.Device(dev.config.Name)
		if lowered.Min < old.Min {
			if err := d.configure(dev, lowered); err != nil {
				return err
			}
		}
	}
	if want.Cache != d.config.Cache {
		if err := await(d.running, func() error { return d.cache.Resize(int64(want.Cache)) }, nil); err != nil {
			d.noteAbandoned(err)
			return err
		}
		d.limitOverhead(want)
		d.update(func() { d.config.Cache = want.Cache })
		d.log.Info("resized the cache", "cache", want.Cache.String())
	}
	for _, c := range want.Devices {
		var err error
		if dev := d.deviceNamed(c.Name); dev != nil {
			err = d.configure(dev, c)
		} else if d.config.Device(c.Name) == nil {
			err = d.add(c)
		}
		if err != nil {
			return err
		}
	}
	if tuningOf(want) != tuningOf(d.config) {
		if err := d.cache.Tune(tuningOf(want)); err != nil {
			return err
		}
	}
	d.update(func() { d.config = want.Clone() })
	return nil
}

func (d *Daemon) update(write func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	write()
}

func (d *Daemon) configure(dev *device, c config.Device) error {
	if c == *d.config.Device(c.Name) {
		return nil
	}
	if err := dev.configure(c); err != nil {
		return fmt.Errorf("%s: %w", c.Name, err)
	}
	d.update(func() { *d.config.Device(c.Name) = c })
	return nil
}

// add puts a device in the config. An optional one need not open.
func (d *Daemon) add(c config.Device) error {
	if err := d.open(c); err != nil && (!c.Optional || errors.Is(err, errStopping)) {
		d.update(func() { delete(d.monitors, c.Name) })
		return fmt.Errorf("%s: %w", c.Name, err)
	} else if err != nil {
		d.noteAbsent(c, err)
	}
	d.update(func() {
		if d.config.Device(c.Name) == nil {
			d.config.Devices = append(d.config.Devices, c)
		}
	})
	return nil
}

// open opens a device's source, and offers it to the front ends.
func (d *Daemon) open(c config.Device) error {
	var dev *device
	monitor := d.monitorOf(c.Name)
	err := awaitNewSource(d.running, c, func() (err error) {
		dev, err = d.openDevice(c, monitor)
		return err
	}, func() { _ = dev.close() }) // it has no writes to lose
	if err != nil {
		d.noteAbandoned(err)
		return err
	}
	for _, other := range d.devices {
		err = cmp.Or(err, checkOverlap(c, dev.source, other.config.Name, other.source))
	}
	if err == nil {
		err = d.meter.add(dev)
	}
	if err == nil {
		err = d.offer(dev)
	}
	if err != nil {
		d.meter.remove(dev)
		return errors.Join(err, d.withdraw(d.running, dev), dev.close())
	}
	monitor.Recover(opening)
	monitor.Recover(reaching)
	d.update(func() { d.devices = append(d.devices, dev) })
	return nil
}

func (d *Daemon) offer(dev *device) error {
	for _, f := range d.frontEnds {
		if err := f.offer(dev); err != nil {
			return err
		}
	}
	return nil
}

func (d *Daemon) clientsOf(dev *device) (n int) {
	for _, f := range d.frontEnds {
		n += f.clients(dev)
	}
	return n
}
