package daemon

import (
	"errors"
	"fmt"

	"github.com/ballastcache/ballast/internal/cluster/member"
)

// Refresh is the part of a reload that is not in the config file: it reads the
// cluster's key again, and serves disks that have grown at their new size.
func (d *Daemon) Refresh() error {
	return errors.Join(d.reloadKeys(), inParallel(d.allDevices(), d.grow))
}

func (d *Daemon) reloadKeys() error {
	if d.peers == nil {
		return nil
	}
	keys, err := member.ReadKeys(d.Config().Key)
	if err != nil {
		return err
	}
	return d.peers.SetKeys(keys[0], keys[1:])
}

// grow serves a disk at its source's size, if that has become larger.
func (d *Daemon) grow(dev *device) error {
	source, ok := dev.opened.(interface{ Grow() error })
	if !ok || dev.path.refusal() != nil {
		return nil
	}
	err := d.awaitDevice(dev, func() error {
		defer dev.health.Begin().Cancel()
		return source.Grow()
	})
	if err != nil { // which is no reason to fail the reload of the others
		d.log.Warn("cannot tell whether the source has grown", "device", dev.config.Name, "error", err)
		return nil
	}
	before, after := dev.volume.Size(), dev.opened.Size()
	switch {
	case after <= before:
		return nil
	case d.peers != nil:
		// Peers know a disk by its size, so it has to be opened anew.
		if dev.mustReopen.Store(true); !d.follow(dev.config.Name) || d.deviceNamed(dev.config.Name) == dev {
			return fmt.Errorf("%s has grown, and in a cluster that takes effect only once it has no clients: close them", dev.config.Name)
		}
		return nil
	}
	if err := d.awaitDevice(dev, func() error { return dev.pages.Grow(after) }); err != nil {
		return fmt.Errorf("%s cannot grow: %w", dev.config.Name, err)
	}
	if dev.path != nil {
		dev.path.size.Store(after)
	}
	dev.volume.Grown(before)
	d.log.Info("serving a larger disk; NBD clients see that once they connect again", "device", dev.config.Name, "bytes", after)
	return nil
}
