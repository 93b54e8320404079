package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/health"
)

// remove takes a device out of the config, whether or not its source is open.
func (d *Daemon) remove(name string, force bool) error {
	if dev := d.deviceNamed(name); dev != nil {
		if err := d.retire(dev, force); err != nil {
			return err
		}
	}
	d.update(func() {
		delete(d.monitors, name)
		d.config.Devices = slices.DeleteFunc(d.config.Devices, func(c config.Device) bool { return c.Name == name })
	})
	return nil
}

// retire ends a device's clients and closes its source. It keeps a device whose
// dirty pages cannot be written, so that none is lost.
func (d *Daemon) retire(dev *device, force bool) error {
	dev.suspendWriteBack(whileLeaving, true)
	defer dev.suspendWriteBack(whileLeaving, false)
	// The first flush finds a broken device while its clients still have it.
	if err := d.flushToLeave(dev, force); err != nil {
		return err
	}
	if err := d.withdraw(d.running, dev); err != nil && !force {
		return errors.Join(err, d.offer(dev))
	}
	if err := d.flushToLeave(dev, force); err != nil {
		return errors.Join(err, d.offer(dev))
	}
	d.update(func() {
		d.devices = slices.DeleteFunc(d.devices, func(other *device) bool { return other == dev })
	})
	d.meter.remove(dev)
	dev.path.release(true)
	err := d.awaitDevice(dev, dev.close)
	if isAbandoned(err) {
		// The partition lasts until the source answers, and needs no memory meanwhile.
		d.leftRunning.Store(true)
		dev.suspendWriteBack(forGood, true)
		_ = dev.partition.Configure(cache.PartitionConfig{Max: int64(d.config.Page)}) // it fails only once closed
		dev.partition.Drop()
	}
	if err != nil {
		d.log.Warn("a removed device did not close cleanly", "device", dev.config.Name, "error", err)
	}
	return nil
}

// flushToLeave returns an error if the device must stay.
func (d *Daemon) flushToLeave(dev *device, force bool) error {
	dev.faults.Clear()
	dev.path.release(true)
	defer dev.path.release(false)
	err := d.awaitDevice(dev, dev.flush)
	switch {
	case err == nil:
	case errors.Is(err, errStopping):
		return err
	case dev.partition.Stats().Dirty > 0:
		return fmt.Errorf("cannot flush %s: %w; it stays until its dirty pages can be written", dev.config.Name, err)
	case isAbandoned(err) && !force:
		return fmt.Errorf("cannot flush %s: %w, or give it up with `ballast remove --force`", dev.config.Name, err)
	default:
		d.log.Warn("removing a device that cannot be flushed", "device", dev.config.Name, "error", err)
	}
	return nil
}

// withdraw waits for as long as the source answers. Only clients, which may have
// stopped reading, have a deadline.
func (d *Daemon) withdraw(parent context.Context, dev *device) error {
	answering, stop := untilStalled(parent, health.StallTime, minDrainTime, dev)
	defer stop()
	clients, cancel := context.WithTimeout(answering, sourceTimeout)
	defer cancel()
	return inParallel(d.frontEnds, func(f frontEnd) error {
		return await(answering, func() error { return f.withdraw(clients, dev) }, nil)
	})
}
