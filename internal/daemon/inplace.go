package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
)

// inPlaceFrontEnd gives a directory a mount of its own: over its source with
// inplace, or elsewhere with at.
type inPlaceFrontEnd struct {
	daemon *Daemon

	mu      sync.Mutex
	mounts  map[*device]*fuse.Mount
	stopped bool
}

// checkInPlace refuses a source that an inplace device's mount would hide. It
// brings back the source of one whose daemon was killed.
func checkInPlace(c config.Config, dev config.Device) error {
	for _, other := range c.Devices {
		if other.At != "" {
			if err := fuse.CheckSource(dev.Source, other.At); err != nil {
				return err
			}
		}
		if other.InPlace && other.Name != dev.Name && fuse.CheckSource(dev.Source, other.Source) != nil {
			return fmt.Errorf("%s overlaps the source of %s, which is served in place: serve only one of them", dev.Source, other.Name)
		}
	}
	if !dev.InPlace {
		return nil
	}
	return fuse.Uncover(dev.Source)
}

func (d *Daemon) startInPlace() error {
	return d.addFrontEnd(&inPlaceFrontEnd{daemon: d, mounts: map[*device]*fuse.Mount{}})
}

func (f *inPlaceFrontEnd) offer(dev *device) error {
	for _, m := range f.all() {
		if err := checkOutside(dev, m); err != nil {
			return err
		}
	}
	if dev.config.OwnMount() == "" || f.mountOf(dev) != nil {
		return nil
	}
	d := f.daemon
	m, err := fuse.NewInPlace(dev.config.Name, dev.config.OwnMount(), dev.volume.Directory(), d.mountOptions(dev.config.Name))
	if err != nil {
		return err
	}
	f.mu.Lock()
	stopped := f.stopped
	if !stopped {
		f.mounts[dev] = m
	}
	f.mu.Unlock()
	if stopped {
		return m.Close()
	}
	if dev.config.At != "" {
		dev.volume.Directory().Avoid(m.Device())
	}
	dev.showIn(m, d.config.Policy == "none")
	d.log.Info("serving in place", "device", dev.config.Name, "mount", m.Point())
	d.watchMount(m, func() bool { return f.take(dev, m) })
	return nil
}

func (f *inPlaceFrontEnd) all() []*fuse.Mount {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Collect(maps.Values(f.mounts))
}

func (f *inPlaceFrontEnd) mountOf(dev *device) *fuse.Mount {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mounts[dev]
}

// take reports whether m was the device's mount, which it then is no more.
func (f *inPlaceFrontEnd) take(dev *device, m *fuse.Mount) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if m == nil || f.mounts[dev] != m {
		return false
	}
	delete(f.mounts, dev)
	return true
}

func (f *inPlaceFrontEnd) clients(dev *device) int {
	if m := f.mountOf(dev); m != nil {
		return m.Opens(dev.config.Name)
	}
	return 0
}

func (f *inPlaceFrontEnd) withdraw(_ context.Context, dev *device) error {
	if m := f.mountOf(dev); f.take(dev, m) {
		return m.Close()
	}
	return nil
}

func (f *inPlaceFrontEnd) stop(context.Context) error {
	f.mu.Lock()
	mounts := slices.Collect(maps.Values(f.mounts))
	f.stopped = true
	clear(f.mounts)
	f.mu.Unlock()
	return inParallel(mounts, (*fuse.Mount).Close)
}
