package daemon

import (
	"os"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

const (
	// A directory remembers one closed file for each cachePerFile of the cache,
	// which holds its records to a few percent of that.
	cachePerFile   = 32 * size.KiB
	minClosedFiles = 1 << 14
)

// directory is the content of a tree of files.
type directory struct {
	*dir.Directory
	shared *cluster.Directory // nil without peers
}

func isDirectory(c config.Device) bool {
	if c.IsURI() {
		return false
	}
	info, err := os.Stat(c.Source)
	return err == nil && info.IsDir()
}

func (d *Daemon) openDirectory(dev *device) (content, error) {
	shared, err := d.poolDirectory(dev)
	if err != nil {
		return nil, err
	}
	dir, err := dir.Open(dev.config.Source, dev.partition, dir.Options{
		ReadOnly:  dev.config.ReadOnly,
		Wrap:      func(file devices.Device, c dir.Contents) devices.Device { return shared.Wrap(dev.shape(file), c) },
		MaxClosed: func() int { return max(minClosedFiles, int(d.cache.Stats().Size/cachePerFile)) },
	})
	if err != nil {
		shared.Close()
		return nil, err
	}
	return directory{dir, shared}, nil
}

func (directory) Size() int64             { return 0 }
func (t directory) sync() error           { return t.Flush() }
func (t directory) peerReadBytes() uint64 { return t.shared.PeerReadBytes() }

func (t directory) close() error {
	t.shared.Close()
	return t.Close()
}
