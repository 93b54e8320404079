package daemon

import (
	"errors"
	"fmt"
	"hash/fnv"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

// content is what a device holds: one run of bytes, or a tree of files.
type content interface {
	Size() int64
	ReadOnly() bool
	// sync makes every write that has returned durable. It does not use up an
	// error that a client's next flush should see.
	sync() error
	// close lets go of the source, once the partition is closed.
	close() error
}

// device is one source with its partition.
type device struct {
	// config is as the device was opened. Daemon.config has what can change.
	config    config.Device
	source    sourceID
	partition *cache.Partition
	content   content

	model    *devices.Model // nil without model=
	expected time.Duration  // the model's cost of a miss
	faults   devices.Injector
}

func (d *Daemon) openDevice(c config.Device) (dev *device, err error) {
	dev = &device{config: c}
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
	if dev.content, err = d.openContent(dev); err != nil {
		return nil, errors.Join(err, dev.partition.Close())
	}
	return dev, nil
}

func (d *Daemon) openContent(dev *device) (content, error) {
	if isDirectory(dev.config) {
		return d.openDirectory(dev)
	}
	if name, attached := dev.config.HomeName(); attached {
		return d.attach(dev, name)
	}
	store, err := devices.Open(dev.config.Source, devices.Options{ReadOnly: dev.config.ReadOnly || dev.config.Shared})
	if err != nil {
		return nil, err
	}
	k, err := openDisk(dev.partition, dev.shape(store))
	if err != nil {
		return nil, err
	}
	return d.poolDisk(dev, k, store)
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

// shape puts a store behind the device's model and its faults.
func (dev *device) shape(store devices.Device) devices.Device {
	if dev.model != nil {
		store = dev.model.Wrap(store)
	}
	return dev.faults.Wrap(store)
}

func (dev *device) limits(c config.Device) cache.PartitionConfig {
	return cache.PartitionConfig{
		Min:          int64(c.Min),
		Max:          int64(c.Max),
		Weight:       c.Weight,
		ExpectedCost: dev.expected,
		WriteBack:    c.WriteBack,
		NoReadAhead:  c.NoReadAhead,
	}
}

func (dev *device) sync() error {
	if err := dev.content.sync(); err != nil {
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
	return errors.Join(err, dev.content.close())
}
