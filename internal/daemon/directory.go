package daemon

import (
	"os"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/config"
	"github.com/ballastcache/ballast/internal/dirdev"
	"github.com/ballastcache/ballast/internal/size"
)

const (
	// A directory remembers one closed file for each cachePerFile of the cache,
	// which holds its records to a few percent of that.
	cachePerFile   = 32 * size.KiB
	minClosedFiles = 1 << 14
)

// directory is the content of a tree of files.
type directory struct{ *dirdev.Directory }

func isDirectory(c config.Device) bool {
	if c.IsURI() {
		return false
	}
	info, err := os.Stat(c.Source)
	return err == nil && info.IsDir()
}

func (d *Daemon) openDirectory(dev *device) (content, error) {
	dir, err := dirdev.Open(dev.config.Source, dev.partition, dirdev.Options{
		ReadOnly:  dev.config.ReadOnly,
		Wrap:      func(file devices.Device, _ dirdev.Contents) devices.Device { return dev.shape(file) },
		MaxClosed: func() int { return max(minClosedFiles, int(d.cache.Stats().Size/cachePerFile)) },
	})
	if err != nil {
		return nil, err
	}
	return directory{dir}, nil
}

func (directory) Size() int64    { return 0 }
func (t directory) sync() error  { return t.Flush() }
func (t directory) close() error { return t.Close() }
