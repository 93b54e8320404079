package daemon

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
)

// mountFrontEnd shows every device as a file or a folder.
type mountFrontEnd struct {
	*fuse.Mount
	stopping atomic.Bool
	uncached bool
}

// checkMountable comes before any other look at a source, which could be a
// request to this very daemon.
func checkMountable(c config.Config, dev config.Device) error {
	switch {
	case dev.IsURI():
		return nil
	case c.Mount != "":
		return fuse.CheckSource(dev.Source, c.Mount)
	case isDirectory(dev):
		return fmt.Errorf("%s is a directory, which only a mount can show: start the daemon with --mount DIR", dev.Source)
	}
	return nil
}

func (d *Daemon) startMount() error {
	if d.config.Mount == "" {
		return nil
	}
	m, err := fuse.New(d.config.Mount, fuse.Options{AllowOther: d.config.AllowOther, Log: d.log})
	if err != nil {
		return err
	}
	d.endpoints = append(d.endpoints, "mount", m.Point())
	f := &mountFrontEnd{Mount: m, uncached: d.config.Policy == "none"}
	onlyWayIn := d.config.NBD == "" && d.config.PeerListen == ""
	go func() {
		if <-m.Ended(); f.stopping.Load() {
			return
		}
		d.log.Warn("the mount was unmounted", "mount", m.Point())
		if onlyWayIn {
			d.fail(nil) // umount is the usual way to end a FUSE daemon
		}
	}()
	return d.addFrontEnd(f)
}

func (f *mountFrontEnd) offer(dev *device) error {
	if err := f.add(dev); err != nil {
		return err
	}
	dev.mount.Store(f.Mount)
	f.SetCaching(dev.config.Name, dev.caching)
	f.SetIntercept(dev.config.Name, dev.intercept(f.uncached))
	return nil
}

// caching keeps a leased disk out of the kernel's cache, which cannot check the lease.
func (dev *device) caching() fuse.Caching {
	if !dev.usesKernelCache || dev.volume.NeedsLease() {
		return fuse.NoKernelCache
	}
	return fuse.KernelCache
}

func (f *mountFrontEnd) add(dev *device) error {
	if dev.source.device == f.Device() && dev.source.inode != 0 {
		return fmt.Errorf("%s lies under the mount, by way of a bind mount: give the real source", dev.config.Source)
	}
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
