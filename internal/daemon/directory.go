package daemon

import (
	"errors"
	"os"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	// A directory remembers one closed file for each cachePerFile of the cache,
	// which holds its records to a few percent of that.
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
	var shared *transfer.Directory
	if d.peers != nil && dev.config.Shared {
		var err error
		if shared, err = d.peers.ShareDirectory(dev.config.Name, dev.config.Source, dev.partition, &dev.peerBytes); err != nil {
			return nil, err
		}
		dev.leaveCluster = shared.Close
	}
	files, err := dir.Open(dev.config.Source, dev.partition, dir.Options{
		ReadOnly: dev.config.ReadOnly,
		Wrap: func(file devices.Device, c dir.Contents) devices.Device {
			v := c.Version
			return sharedFile{dev.shape(file), shared.ShareFile(c.Path, v.Inode, v.Size, v.Mtime, v.Ctime, c.Pages, c.Current)}
		},
		MaxClosed: func() int { return max(minClosedFiles, int(d.cache.Stats().Size/cachePerFile)) },
	})
	if err != nil {
		shared.Close()
		return nil, err
	}
	return volume.NewDirectory(files), nil
}

// sharedFile is there to hear of the file's end.
type sharedFile struct {
	devices.Device
	release func()
}

func (f sharedFile) Close() error {
	f.release()
	return f.Device.Close()
}

func (f sharedFile) Zero(off, length int64, deallocate bool) error {
	if store, ok := f.Device.(devices.Zeroer); ok {
		return store.Zero(off, length, deallocate)
	}
	return errors.ErrUnsupported
}

func (f sharedFile) Extent(off, limit int64) (length int64, hole bool, err error) {
	if store, ok := f.Device.(devices.Mapper); ok {
		return store.Extent(off, limit)
	}
	return limit, false, nil
}
