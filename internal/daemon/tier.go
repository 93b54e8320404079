package daemon

import (
	"cmp"
	"fmt"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
	"github.com/ballastcache/ballast/internal/volume/tier"
)

// tierIndexShare is how many times a tier is larger than its index in memory, at least.
const tierIndexShare = 333

func checkTier(c config.Config) error {
	if c.Tier == "" {
		return nil
	}
	if _, _, err := tier.Shape(int64(c.TierSize), int64(c.Page)); err != nil {
		return err
	}
	if limit, holder := size.MemoryLimit(); int64(c.Cache)+int64(c.TierSize)/tierIndexShare > limit {
		return fmt.Errorf("the cache and the tier's index of up to %s do not fit in %s of %s: lower --cache or --tier-size",
			size.Format(int64(c.TierSize)/tierIndexShare), holder, size.Format(limit))
	}
	// The test is of a file in the tier, whose directory may well hold a mount point.
	points := []string{c.Mount}
	for _, dev := range c.Devices {
		points = append(points, dev.OwnMount())
	}
	for _, point := range points {
		if point != "" && fuse.CheckSource(c.Tier+"/file", point) != nil {
			return fmt.Errorf("the tier, %s, cannot lie under the daemon's own mount at %s: give --tier another directory", c.Tier, point)
		}
	}
	return tier.Check(c.Tier)
}

// checkTierOutside refuses a directory that holds the tier. Its clients could read
// other devices' bytes there, and the tier would store copies of itself.
func checkTierOutside(c config.Config, dev config.Device) error {
	if c.Tier == "" || dev.IsURI() {
		return nil
	}
	if held, err := tier.IsWithin(c.Tier, dev.Source); err == nil && held { // Whoever opens them reports an error.
		return fmt.Errorf("the tier, %s, lies inside the source %s, whose clients could read and change it: give --tier a directory outside every source", c.Tier, dev.Source)
	}
	return nil
}

// startTier leaves the tier to a running daemon that this one is to replace.
func (d *Daemon) startTier() error {
	c := d.config
	if c.Tier == "" {
		return nil
	}
	d.closers = append(d.closers, func() { d.tier.Swap(nil).Close() })
	d.endpoints = append(d.endpoints, "tier", c.Tier, "tier-size", c.TierSize.String())
	if d.inherited != nil {
		return nil
	}
	return d.openTier()
}

// openTier adds the devices that are open, which must be idle.
func (d *Daemon) openTier() error {
	if d.config.Tier == "" {
		return nil
	}
	t, err := tier.Open(d.tierConfig())
	if err == nil {
		d.useTier(t)
	}
	return err
}

func (d *Daemon) tierConfig() tier.Config {
	c := d.config
	return tier.Config{Dir: c.Tier, Size: int64(c.TierSize), Budget: int64(c.TierWrites), PageSize: int(c.Page), Policy: c.Policy, Log: d.log}
}

func (d *Daemon) useTier(t *tier.Tier) {
	d.tier.Store(t)
	for _, dev := range d.devices {
		d.addToTier(dev)
	}
}

// reopenTier follows a failed restart. Clients are paused, so it does not wait for
// a disk that hangs.
func (d *Daemon) reopenTier() {
	t, lost := tier.Reopen(d.tierConfig(), d.running.Done())
	d.lostTier.Store(lost)
	d.useTier(t)
	for _, dev := range d.devices {
		if dev.source.isDirectory { // Its cached files are still bound to the closed tier.
			go dev.volume.Directory().AnnounceAgain()
		}
	}
}

// addToTier comes before the device's part in the cluster, so that the tier is
// asked before the peers.
func (d *Daemon) addToTier(dev *device) {
	t, c := d.tier.Load(), dev.config
	if dev.source.isDirectory {
		dev.tier.Store(t.AddDirectory(c.Name, c.Source, func(fileSystem uint64) error { return dev.volume.Directory().Sync(fileSystem) }))
	} else {
		_, leased := c.HomeName()
		disk := tier.Disk{Name: c.Name, Source: cmp.Or(dev.source.remote, c.Source), Inode: dev.source.inode, Exclusive: c.Exclusive, Leased: leased, Pages: dev.pages}
		dev.tier.Store(t.AddDisk(disk))
		d.lostTier.Load().Guard(disk)
	}
	dev.tier.Load().SetWeight(dev.settings.Weight)
}

// tierFileOf gives a file the same name in the tier as among the peers, so that a
// peer can ask for a file that this node has not opened.
func tierFileOf(c dir.Contents) tier.File {
	v := c.Version
	file := tier.File{FileSystem: c.Device, Inode: v.Inode, InImage: c.InImage, Size: v.Size, Changed: time.Unix(0, v.Ctime)}
	file.Name.High, file.Name.Low = transfer.NameFile(c.Path, v.Inode, v.Size, v.Mtime, v.Ctime)
	return file
}

// beginWrite is a directory's [dir.Options.BeforeWrite].
func (d *Daemon) beginWrite(dev *device, file tier.File, fd int) (end func(), err error) {
	end, saved := dev.tier.Load().BeginWrite(file)
	if !saved || file.Size > 0 && !d.lostTier.Load().IsErased() {
		if err := tier.Outdate(fd); err != nil {
			end()
			return nil, err
		}
	}
	return end, nil
}

// releaseTier saves and unlocks the tier for the new process. Clients are paused.
func (r *restart) releaseTier() error {
	if r.tier.Load() == nil {
		return nil
	}
	err := inParallel(r.devices, func(dev *device) error {
		return r.awaitDevice(dev, func() error {
			if !dev.source.isDirectory { // Clients would wait for a sync of its whole file system.
				dev.tier.Load().Checkpoint()
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	for _, dev := range r.devices {
		dev.tier.Swap(nil).Close()
	}
	r.tier.Swap(nil).Close()
	r.undo = append(r.undo, r.reopenTier)
	return nil
}

// tierForPeers returns nil without a tier.
func (d *Daemon) tierForPeers(dev *device) transfer.TierReader {
	if d.Config().Tier == "" {
		return nil
	}
	return func(id, version uint64, p []byte, off int64) bool {
		return dev.tier.Load().Read(tier.Name{High: id, Low: version}, p, off)
	}
}

func (d *Daemon) tierStatus() *admin.TierStatus {
	t := d.tier.Load()
	var s tier.Status
	switch lost := d.lostTier.Load(); {
	case t != nil:
		s = t.Status()
	case lost != nil:
		s = lost.Status()
	default:
		return nil
	}
	return &admin.TierStatus{
		Dir: d.Config().Tier, State: s.State, Problems: s.Problems,
		SizeBytes: s.Size, CapacityBytes: s.Capacity, UsedBytes: s.Used, LatencyUS: s.Latency.Seconds() * 1e6,
		WrittenBytes: s.Written, BudgetBytes: s.Budget, DamagedBlocks: s.DamagedBlocks,
	}
}
