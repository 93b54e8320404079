package daemon

import (
	"os"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	// Peers are served only from files that have a record. A shared directory keeps
	// one for each cachePerFile of the cache, which costs a few percent of that.
	cachePerFile   = 32 * size.KiB
	minClosedFiles = 1 << 14
)

func isDirectory(c config.Device) bool {
	if c.IsURI() {
		return false
	}
	info, err := os.Stat(c.Source)
	return err == nil && info.IsDir()
}

func (d *Daemon) openDirectory(dev *device) (*volume.Volume, error) {
	d.addToTier(dev)
	var shared *transfer.Directory
	if d.peers != nil && dev.config.Shared {
		var err error
		if shared, err = d.peers.ShareDirectory(dev.config.Name, dev.config.Source, dev.partition, d.tierForPeers(dev), &dev.peerBytes); err != nil {
			return nil, err
		}
		dev.leaveCluster = shared.Close
	}
	options := dir.Options{
		ReadOnly:        dev.config.ReadOnly,
		Covered:         dev.config.InPlace,
		IsTaken:         d.isDiskSource,
		Health:          dev.health,
		Shape:           dev.shape,
		UsesKernelCache: dev.usesKernelCache,
	}
	// A buffered write does not wait for a modelled disk. Its sync does.
	if dev.config.WriteBack {
		options.ShapeWrites = func(file devices.Device, _ string) devices.Device { return dev.watch(file) }
		options.ShapeDeferred = dev.shape
	} else if options.UsesKernelCache && dev.model != nil {
		options.ShapeDeferred = func(file devices.Device, _ string) devices.Device { return dev.model.Wrap(file) }
		options.ShapeWrites = func(file devices.Device, path string) devices.Device { return dev.watch(dev.faults.Wrap(file, path)) }
	}
	if shared != nil {
		options.MaxClosed = func() int { return max(minClosedFiles, int(d.cache.Stats().Size/cachePerFile)) }
	}
	if shared != nil || d.Config().Tier != "" {
		options.OnVersion = func(c dir.Contents) (release func()) {
			if c.Path == "" {
				return func() {}
			}
			file := tierFileOf(c)
			leaveTier := dev.tier.Load().AddFile(file, c.Pages, c.Current)
			leavePeers := shared.ShareFile(file.Name.High, file.Name.Low, c.Pages, c.Current)
			return func() {
				leavePeers()
				leaveTier()
			}
		}
	}
	if d.Config().Tier != "" {
		options.BeforeWrite = func(c dir.Contents, fd int) (func(), error) { return d.beginWrite(dev, tierFileOf(c), fd) }
	}
	files, err := dir.Open(dev.sourcePath, dev.partition, options)
	if err != nil {
		shared.Close()
		return nil, err
	}
	return volume.NewDirectory(files), nil
}
