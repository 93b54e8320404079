package daemon

import (
	"errors"
	"fmt"
	"hash/fnv"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster/lease"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume"
)

// device is one source with its partition.
type device struct {
	// config is as the device was opened. Daemon.config has what can change.
	config      config.Device
	source      sourceID
	isDirectory bool
	partition   *cache.Partition
	volume      *volume.Volume

	// The device's part in the cluster.
	home         *lease.Home // nil unless other nodes may attach the device
	leaveCluster func()
	peerBytes    atomic.Uint64

	model    *devices.Model // nil without model=
	expected time.Duration  // the model's cost of a miss
	faults   devices.Injector
}

func (d *Daemon) openDevice(c config.Device) (dev *device, err error) {
	dev = &device{config: c, isDirectory: isDirectory(c), leaveCluster: func() {}}
	if dev.source, err = identify(c); err != nil {
		return nil, err
	}
	if c.Model != "" {
		if err := dev.loadModel(d.cache.Stats().PageSize); err != nil {
			return nil, err
		}
	}
	if dev.partition, err = d.cache.AddPartition(dev.limits(c)); err != nil {
		return nil, err
	}
	if dev.volume, err = d.openVolume(dev); err != nil {
		return nil, errors.Join(err, dev.partition.Close())
	}
	return dev, nil
}

func (d *Daemon) openVolume(dev *device) (*volume.Volume, error) {
	if dev.isDirectory {
		return d.openDirectory(dev)
	}
	if name, attached := dev.config.HomeName(); attached {
		return d.attach(dev, name)
	}
	source, err := devices.Open(dev.config.Source, devices.Options{ReadOnly: dev.config.ReadOnly || dev.config.Shared})
	if err != nil {
		return nil, err
	}
	disk, pages, err := dev.openDisk(source)
	if err != nil {
		return nil, err
	}
	if err := d.shareDisk(dev, disk, pages, source); err != nil {
		return nil, errors.Join(err, disk.Close())
	}
	return disk, nil
}

// openDisk takes source over, even if it fails.
func (dev *device) openDisk(source devices.Device) (*volume.Volume, *cache.Object, error) {
	source = dev.shape(source)
	pages, err := dev.partition.Open(source, source.Size())
	if err != nil {
		return nil, nil, errors.Join(err, source.Close())
	}
	return volume.NewDisk(pages, source), pages, nil
}

func (dev *device) loadModel(pageSize int) error {
	kind, err := model.Parse(dev.config.Model)
	if err != nil {
		return err
	}
	dev.expected = kind.Expected(int64(pageSize))
	seed := fnv.New64a()
	seed.Write([]byte(dev.config.Name))
	dev.model, err = devices.NewModel(dev.config.Model, seed.Sum64())
	return err
}

// shape puts a source behind the device's model and its faults.
func (dev *device) shape(source devices.Device) devices.Device {
	if dev.model != nil {
		source = dev.model.Wrap(source)
	}
	return dev.faults.Wrap(source)
}

func (dev *device) limits(c config.Device) cache.PartitionConfig {
	return cache.PartitionConfig{
		Min:          int64(c.Min),
		Max:          int64(c.Max),
		Weight:       c.Weight,
		ExpectedCost: dev.expected,
		WriteBack:    c.WriteBack && !dev.isDirectory, // A directory's source buffers its writes.
		NoReadAhead:  c.NoReadAhead,
	}
}

func (dev *device) sync() error {
	if err := dev.volume.Sync(); err != nil {
		return fmt.Errorf("cannot flush %s: %w", dev.config.Name, err)
	}
	return nil
}

// close gives up whatever cannot be written, and says how much that is.
func (dev *device) close() error {
	dev.faults.Clear()
	err := dev.sync()
	if dirty := dev.partition.Stats().Dirty; err != nil && dirty > 0 {
		err = fmt.Errorf("%w; %s of unflushed writes are lost", err, size.Format(dirty))
	}
	if closeErr := dev.partition.Close(); err == nil {
		err = closeErr
	}
	dev.leaveCluster()
	return errors.Join(err, dev.volume.Close())
}
