package daemon

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"sync/atomic"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/text/size"
)

// cachePerNode holds the records of a directory's inodes to a few percent of the cache.
const cachePerNode = 64 * size.KiB

// mountFrontEnd shows every device as a file or a folder.
type mountFrontEnd struct {
	*fuse.Mount
	stopping atomic.Bool
	uncached bool
}

// checkMountable comes before any other look at a source, which could be a
// request to this very daemon.
func checkMountable(c config.Config, dev config.Device) error {
	if dev.IsURI() {
		return nil
	}
	if err := checkInPlace(c, dev); err != nil {
		return err
	}
	switch {
	case c.Mount != "":
		return fuse.CheckSource(dev.Source, c.Mount)
	case dev.OwnMount() == "" && isDirectory(dev):
		return fmt.Errorf("%s is a directory, which only a mount can show: start the daemon with --mount DIR, or give it the option inplace", dev.Source)
	}
	return nil
}

// checkOutside finds what checkMountable cannot tell from the path.
func checkOutside(dev *device, m *fuse.Mount) error {
	if dev.source.device == m.Device() && dev.source.inode != 0 {
		return fmt.Errorf("%s lies under the mount, by way of a bind mount: give the real source", dev.config.Source)
	}
	return nil
}

// mountOptions takes a key of [Daemon.mountsByKey].
func (d *Daemon) mountOptions(key string) fuse.Options {
	maxNodes := max(fuse.DefaultMaxNodes, int(d.config.Cache/cachePerNode))
	return fuse.Options{
		AllowOther: d.config.AllowOther, MaxNodes: maxNodes, KernelLacksRoom: d.kernelLacksRoom, Log: d.log, Inherited: d.inherited.mount(key),
	}
}

// watchMount stops the daemon if the user unmounts its last way in, which is the
// usual way to end a FUSE daemon. byUser reports whether the daemon did not.
func (d *Daemon) watchMount(m *fuse.Mount, byUser func() bool) {
	onlyMounts := d.config.NBD == "" && d.config.PeerListen == ""
	d.mounts.Add(1)
	go func() {
		<-m.Ended()
		if left := d.mounts.Add(-1); byUser() {
			d.log.Warn("the mount was unmounted", "mount", m.Point())
			if onlyMounts && left == 0 {
				d.fail(nil)
			}
		}
	}()
}

func (d *Daemon) startMount() error {
	if d.config.Mount == "" {
		return nil
	}
	m, err := fuse.New(d.config.Mount, d.mountOptions(""))
	if err != nil {
		return err
	}
	d.mount = m
	d.endpoints = append(d.endpoints, "mount", m.Point())
	f := &mountFrontEnd{Mount: m, uncached: d.config.Policy == "none"}
	d.watchMount(m, func() bool { return !f.stopping.Load() })
	return d.addFrontEnd(f)
}

func (f *mountFrontEnd) offer(dev *device) error {
	if err := checkOutside(dev, f.Mount); err != nil {
		return err
	}
	if point := dev.config.OwnMount(); point != "" {
		target, err := filepath.Abs(point)
		return cmp.Or(err, f.AddLink(dev.config.Name, target))
	}
	if err := f.add(dev); err != nil {
		return err
	}
	dev.showIn(f.Mount, f.uncached)
	return nil
}

// showIn records which mount has the device's files.
func (dev *device) showIn(m *fuse.Mount, uncached bool) {
	dev.mount.Store(m)
	m.SetCaching(dev.config.Name, dev.caching)
	m.SetIntercept(dev.config.Name, dev.intercept(uncached))
}

// caching keeps a leased disk out of the kernel's cache, which cannot check the lease.
func (dev *device) caching() fuse.Caching {
	if !dev.usesKernelCache || dev.volume.NeedsLease() {
		return fuse.NoKernelCache
	}
	// A model, faults, peers and pins all need the reads to come to the daemon.
	plain := dev.source.isDirectory && dev.pins.Load() == 0 && dev.model == nil && !dev.config.Shared && len(dev.faults.Active()) == 0
	switch {
	case !plain:
		return fuse.KernelCache
	case dev.passthrough.passes(dev.partition):
		return fuse.Passthrough
	}
	return fuse.PassWrites
}

func (f *mountFrontEnd) add(dev *device) error {
	if files := dev.volume.Directory(); files != nil {
		return f.AddDirectory(dev.config.Name, files)
	}
	if dev.config.IsURI() {
		return f.AddDisk(dev.config.Name, dev.volume, "")
	}
	return f.AddDisk(dev.config.Name, dev.volume, dev.config.Source)
}

func (f *mountFrontEnd) clients(dev *device) int { return f.Opens(dev.config.Name) }

func (f *mountFrontEnd) withdraw(_ context.Context, dev *device) error {
	f.Remove(dev.config.Name)
	return nil
}

func (f *mountFrontEnd) stop(context.Context) error {
	f.stopping.Store(true)
	return f.Close()
}
