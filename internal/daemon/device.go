package daemon

import (
	"errors"
	"fmt"
	"hash/fnv"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster/lease"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/shadow"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/storage/inject"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/volume"
	"github.com/ballastcache/ballast/internal/volume/tier"
)

// device is one source with its partition.
type device struct {
	// config is as the device was opened, and settings as it is now.
	config config.Device
	source identity
	// sourcePath leads to the source while it is being opened. It is the config's,
	// unless an earlier process's mount hides that: then it leads to covered.
	sourcePath string
	covered    *os.File
	partition  *cache.Partition
	volume     *volume.Volume
	tier       atomic.Pointer[tier.Device] // nil without --tier, and during a restart
	pages      *cache.Object               // nil for a directory
	opened     devices.Device              // a disk's source, without model or faults; nil for a peer's
	mustReopen atomic.Bool
	health     *health.Monitor
	path       *diskPath // nil unless the source is a file or a block device
	// usesKernelCache lets the kernel keep the pages of the device's files in the mount.
	usesKernelCache bool
	ledger          *shadow.Ledger
	passthrough     passthroughJudge
	mount           atomic.Pointer[fuse.Mount] // nil unless a mount shows the device
	grownTo         atomic.Int64               // the source's size at the last look

	// For the commands by path: the absolute paths of the source, the loads so far, and the pins now.
	sourcePaths []string
	loads, pins atomic.Int64

	configuring sync.Mutex
	settings    config.Device
	suspensions suspension

	// The device's part in the cluster.
	home         *lease.Home       // nil unless other nodes may attach the device
	attachment   *lease.Attachment // nil unless another node is the home
	leaveCluster func()
	peerBytes    atomic.Uint64

	model    *inject.Queue // nil without model=
	expected time.Duration // the model's cost of a miss
	faults   inject.Injector
}

func (d *Daemon) openDevice(c config.Device, monitor *health.Monitor) (dev *device, err error) {
	dev = &device{config: c, settings: c, health: monitor, leaveCluster: func() {}}
	dev.passthrough.cache = d.cache
	dev.usesKernelCache = !c.NoKernelCache && d.cache.Stats().Policy != "none"
	dev.sourcePath = c.Source
	if c.InPlace && d.inherited != nil {
		dev.covered = d.inherited.source(c)
		dev.sourcePath = fmt.Sprintf("/proc/self/fd/%d", dev.covered.Fd())
	}
	if dev.source, err = identify(config.Device{Source: dev.sourcePath}); err != nil {
		return nil, err
	}
	dev.sourcePaths = pathsTo(c)
	if c.Model != "" {
		if err := dev.loadModel(d.cache.Stats().PageSize); err != nil {
			return nil, err
		}
	}
	if dev.partition, err = d.cache.AddPartition(dev.limits(c)); err != nil {
		return nil, err
	}
	if dev.volume, err = d.openVolume(dev); err != nil {
		dev.tier.Load().Close()
		return nil, errors.Join(err, dev.partition.Close())
	}
	dev.ledger = d.newLedger(dev)
	dev.volume.SetLedger(dev.ledger)
	return dev, nil
}

func (d *Daemon) openVolume(dev *device) (*volume.Volume, error) {
	if dev.source.isDirectory {
		return d.openDirectory(dev)
	}
	if name, attached := dev.config.HomeName(); attached {
		return d.attach(dev, name)
	}
	source, err := d.openSource(dev.config)
	if err != nil {
		return nil, err
	}
	if dev.opened = source; !dev.config.IsURI() {
		if dev.path, err = newDiskPath(dev, source); err != nil {
			return nil, errors.Join(err, source.Close())
		}
	}
	disk, pages, err := dev.openDisk(source)
	if err != nil {
		return nil, err
	}
	d.addToTier(dev)
	if err := d.shareDisk(dev, disk, pages, source); err != nil {
		return nil, errors.Join(err, disk.Close())
	}
	return disk, nil
}

func (d *Daemon) openSource(c config.Device) (devices.Device, error) {
	readOnly := c.ReadOnly || c.Shared
	if file := d.inherited.source(c); file != nil {
		return devices.FromFile(file, readOnly)
	}
	return devices.Open(c.Source, devices.Options{ReadOnly: readOnly})
}

// openDisk takes source over, even if it fails.
func (dev *device) openDisk(source devices.Device) (*volume.Volume, *cache.Object, error) {
	source = dev.shape(source, "")
	pages, err := dev.partition.Reopen(diskLabel(dev.config.Name, source.Size()), source, source.Size())
	if err != nil {
		return nil, nil, errors.Join(err, source.Close())
	}
	dev.pages = pages
	disk := volume.NewDisk(pages, source)
	disk.SetHealth(dev.health)
	return disk, pages, nil
}

func (dev *device) loadModel(pageSize int) error {
	kind, err := model.Parse(dev.config.Model)
	if err != nil {
		return err
	}
	dev.expected = kind.Expected(int64(pageSize))
	seed := fnv.New64a()
	seed.Write([]byte(dev.config.Name))
	dev.model = inject.NewQueue(kind, seed.Sum64())
	return nil
}

// shape puts a source behind the device's model, its faults and its monitor.
// path names a file of a directory device.
func (dev *device) shape(source devices.Device, path string) devices.Device {
	if dev.model != nil {
		source = dev.model.Wrap(source)
	}
	return dev.watch(dev.faults.Wrap(source, path))
}

func (dev *device) limits(c config.Device) cache.PartitionConfig {
	return cache.PartitionConfig{
		Min:          int64(c.Min),
		Max:          int64(c.Max),
		Weight:       c.Weight,
		ExpectedCost: dev.expected,
		WriteBack:    c.WriteBack && dev.suspensions == 0 && !dev.source.isDirectory, // A directory's source buffers its writes.
		NoReadAhead:  c.NoReadAhead,
	}
}

func (dev *device) configure(c config.Device) error {
	dev.configuring.Lock()
	defer dev.configuring.Unlock()
	err := dev.partition.Configure(dev.limits(c))
	if err == nil {
		dev.settings = c
		dev.tier.Load().SetWeight(c.Weight)
	}
	return err
}

// suspension is a set of reasons for a writeback device to write through.
type suspension uint8

const (
	whileDisplaced suspension = 1 << iota
	whileLeaving
	forGood
)

func (dev *device) suspendWriteBack(reason suspension, suspended bool) {
	dev.configuring.Lock()
	defer dev.configuring.Unlock()
	if dev.suspensions&forGood != 0 {
		return
	}
	if dev.suspensions &^= reason; suspended {
		dev.suspensions |= reason
	}
	if dev.settings.WriteBack {
		_ = dev.partition.Configure(dev.limits(dev.settings)) // it fails only once closed
	}
}

// flush makes the device's writes durable, and leaves any error for its clients
// to see as well.
func (dev *device) flush() error {
	if !dev.source.isDirectory {
		return dev.volume.Sync()
	}
	call := dev.health.Begin()
	err := dev.volume.Sync()
	call.End("flush", err)
	return err
}

func (dev *device) sync() error {
	if err := dev.flush(); err != nil {
		return fmt.Errorf("cannot flush %s: %w", dev.config.Name, err)
	}
	return nil
}

// close gives up whatever cannot be written, and says how much that is.
func (dev *device) close() error {
	dev.faults.Clear()
	err := dev.sync()
	if err == nil && dev.home != nil && dev.home.FlushError() != nil {
		err = fmt.Errorf("cannot flush %s: %w", dev.config.Name, dev.home.FlushError())
	}
	err = dev.withLoss(err)
	defer dev.health.Begin().Cancel() // to close a file on a hung source hangs too
	if err == nil {
		dev.tier.Load().Checkpoint()
	}
	defer dev.tier.Load().Close()
	if closeErr := dev.partition.Close(); err == nil {
		err = closeErr
	}
	dev.leaveCluster()
	if dev.covered != nil {
		dev.covered.Close()
	}
	return errors.Join(err, dev.volume.Close())
}
