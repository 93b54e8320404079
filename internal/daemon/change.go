package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ballastcache/ballast/internal/daemon/config"
)

// Change edits the daemon's settings, and carries out all of the edit or none.
// Devices that the edit takes away must have no clients.
func (d *Daemon) Change(edit func(*config.Config) error) error { return d.change(edit, false) }

func (d *Daemon) change(edit func(*config.Config) error, disconnect bool) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return errors.New("the daemon is stopping")
	}
	before, next := d.Config(), d.Config()
	if err := edit(&next); err != nil {
		return err
	}
	if err := d.checkChange(before, next, disconnect); err != nil {
		return err
	}
	err := d.converge(next)
	if err == nil {
		return nil
	}
	if undoErr := d.converge(before); undoErr != nil {
		return fmt.Errorf("%w; and the old settings could not all be restored: %w", err, undoErr)
	}
	return err
}

func (d *Daemon) checkChange(before, next config.Config, disconnect bool) error {
	if err := next.Check(); err != nil {
		return err
	}
	if err := before.CheckChange(next); err != nil {
		return err
	}
	if next.Cache > before.Cache {
		if err := checkMemory(next); err != nil {
			return err
		}
	}
	staying := map[sourceID]string{}
	for _, dev := range d.devices {
		if next.Device(dev.config.Name) != nil {
			staying[dev.source] = dev.config.Name
		} else if n := d.clientsOf(dev); n > 0 && !disconnect {
			return fmt.Errorf("%s is in use (clients: %d): close them, or cut them off with `ballast remove --force`", dev.config.Name, n)
		}
	}
	return checkSources(next, func(c config.Device) bool { return before.Device(c.Name) == nil }, staying)
}

// converge brings the daemon from wherever it is to want. Devices leave first
// and mins rise last, so that every state on the way is valid.
func (d *Daemon) converge(want config.Config) error {
	for _, dev := range d.allDevices() {
		if want.Device(dev.config.Name) == nil {
			if err := d.remove(dev); err != nil {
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
		if err := d.cache.Resize(int64(want.Cache)); err != nil {
			return err
		}
		limitGarbage(want.Cache)
		d.update(func() { d.config.Cache = want.Cache })
		d.log.Info("resized the cache", "cache", want.Cache.String())
	}
	for _, c := range want.Devices {
		var err error
		if dev := d.deviceNamed(c.Name); dev != nil {
			err = d.configure(dev, c)
		} else {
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
	if err := dev.partition.Configure(dev.limits(c)); err != nil {
		return fmt.Errorf("%s: %w", c.Name, err)
	}
	d.update(func() { *d.config.Device(c.Name) = c })
	return nil
}

func (d *Daemon) add(c config.Device) error {
	dev, err := d.openDevice(c)
	if err != nil {
		return fmt.Errorf("%s: %w", c.Name, err)
	}
	if err = d.meter.add(dev); err == nil {
		err = d.offer(dev)
	}
	if err != nil {
		d.meter.remove(dev)
		return errors.Join(fmt.Errorf("%s: %w", c.Name, err), d.withdraw(dev), dev.close())
	}
	d.update(func() {
		d.devices = append(d.devices, dev)
		if d.config.Device(c.Name) == nil {
			d.config.Devices = append(d.config.Devices, c)
		}
	})
	return nil
}

// remove keeps a device whose writes cannot be flushed, so that none is lost.
func (d *Daemon) remove(dev *device) error {
	dev.faults.Clear()
	// The first flush finds a broken device while its clients still have it.
	if err := dev.sync(); err != nil && dev.partition.Stats().Dirty > 0 {
		return fmt.Errorf("%w; it stays until its dirty pages can be written", err)
	} else if err != nil {
		d.log.Warn("removing a device that cannot be flushed", "error", err)
	}
	if err := d.withdraw(dev); err != nil {
		return errors.Join(err, d.offer(dev))
	}
	if err := dev.sync(); err != nil && dev.partition.Stats().Dirty > 0 {
		return errors.Join(err, d.offer(dev))
	}
	d.update(func() {
		d.devices = slices.DeleteFunc(d.devices, func(other *device) bool { return other == dev })
		d.config.Devices = slices.DeleteFunc(d.config.Devices, func(c config.Device) bool { return c.Name == dev.config.Name })
	})
	d.meter.remove(dev)
	if err := dev.close(); err != nil {
		d.log.Warn("a removed device did not close cleanly", "device", dev.config.Name, "error", err)
	}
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

func (d *Daemon) withdraw(dev *device) error {
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	return inParallel(d.frontEnds, func(f frontEnd) error { return f.withdraw(ctx, dev) })
}

func (d *Daemon) clientsOf(dev *device) (n int) {
	for _, f := range d.frontEnds {
		n += f.clients(dev)
	}
	return n
}
