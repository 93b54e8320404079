package steer

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

// device is one file system with its partition.
type device struct {
	config config.Device
	// point is where its file system is mounted. The device follows whichever is
	// there, and never the one that shows when none is.
	point      string
	fileSystem topology.FileSystem // empty while none is mounted

	share    *share
	settings partitionSettings
	evictor  *evictor
	yields   bool
	// listed is how far the listing of its cached files has come.
	listed pagecache.Inode
	// answered is when its disks were last seen idle, or finishing a request.
	answered time.Duration

	pricedBy string
	price    price
	// counts are the probe's for this mount, and totals run across mounts.
	counts pagecache.Counts
	totals totals
	// loadedPages counts those that warm, pins and the saved state have read.
	loadedPages      int64
	lastDrop         time.Duration
	saved, wouldSave time.Duration
	// writes follows the disks' writes as price does their reads.
	writes price
}

func (d *device) isMounted() bool { return d.fileSystem.Mounts != nil }

// Change edits the settings. Either every change is made, or none.
func (s *Steerer) Change(edit func(*config.Config) error) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	old := s.Config()
	next := old.Clone()
	if err := edit(&next); err != nil {
		return err
	}
	if err := errors.Join(next.CheckForSteer(), old.CheckChange(next)); err != nil {
		return err
	}
	if err := s.paths.Check(s.working, old, next); err != nil {
		return err
	}
	mounted, err := topology.Local().FileSystems()
	if err != nil {
		return fmt.Errorf("cannot read the mount table: %w", err)
	}
	if s.everything && len(next.Devices) != len(old.Devices) {
		return errors.New("this daemon steers every file system: to choose them, restart it with their names")
	}
	points, err := s.locate(&next, mounted)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	tuning := policy.Tuning{Window: next.Window, Threshold: next.Threshold, Increment: (next.Increment + extentPages - 1) / extentPages}
	if err := s.model.pool.Tune(tuning); err != nil {
		return err
	}
	return s.arrange(next, points, mounted)
}

// Config returns the settings in force.
func (s *Steerer) Config() config.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.config.Clone()
}

// arrange makes the devices those of c, each watching what is mounted at its point.
func (s *Steerer) arrange(c config.Config, points map[string]string, mounted []topology.FileSystem) (err error) {
	if s.stopped {
		return errors.New("the daemon is stopping")
	}
	s.config = c
	s.devices = slices.DeleteFunc(s.devices, func(d *device) bool {
		kept, now := c.Device(d.config.Name) != nil, mountedAt(points[d.config.Name], mounted)
		if !kept || now.Number != d.fileSystem.Number || !slices.Equal(now.Disks, d.fileSystem.Disks) {
			s.unwatch(d)
		}
		if !kept {
			s.model.removeShare(d.share)
		}
		return !kept
	})
	for _, wanted := range c.Devices {
		d := s.deviceNamed(wanted.Name)
		if d == nil {
			d = new(device)
			if d.share, err = s.model.addShare(); err != nil {
				return err
			}
			s.devices = append(s.devices, d)
		}
		d.config, d.point = wanted, points[wanted.Name]
		switch now := mountedAt(d.point, mounted); {
		case d.isMounted():
			d.fileSystem = now
		case now.Mounts != nil && s.byNumber[now.Number] == nil:
			err = errors.Join(err, s.watch(d, now))
		}
	}
	s.plan()
	return err
}

func (s *Steerer) deviceNamed(name string) *device {
	if i := slices.IndexFunc(s.devices, func(d *device) bool { return d.config.Name == name }); i >= 0 {
		return s.devices[i]
	}
	return nil
}

func (s *Steerer) watch(d *device, f topology.FileSystem) error {
	var earlier requests
	d.pricedBy = byOwnTiming
	switch {
	case f.IsNFS():
		d.pricedBy = byMountstats
	case f.Disks != nil && s.probeDisks(f.Disks):
		d.pricedBy = byProbe
		for _, disk := range f.Disks {
			count, total := topology.Local().LifetimeReads(disk)
			earlier = requests{count: earlier.count + count, total: earlier.total + total}
		}
	}
	if err := s.pages.Watch(f.Number, d.pricedBy == byOwnTiming); err != nil {
		s.releaseDisks(d.pricedBy, f.Disks)
		return fmt.Errorf("cannot follow %s: %w", d.point, err)
	}
	d.fileSystem, d.evictor, d.counts = f, startEvictor(s.pages, f), pagecache.Counts{}
	s.byNumber[f.Number], d.listed, d.answered = d, 0, s.model.now
	// Another device may have had the probe on the same disks for a while.
	reads, writes := s.requestsOf(d, mountStats())
	d.price = price{seen: d.price.seen, last: reads, lastExtents: d.share.missedExtents}
	d.writes = price{seen: d.writes.seen, last: writes}
	if d.pricedBy == byMountstats {
		earlier = reads
	}
	d.price.assume(earlier)
	return nil
}

// probeDisks puts the latency probe on all of the disks, or on none.
func (s *Steerer) probeDisks(disks []string) bool {
	for i, disk := range disks {
		if err := s.disks.Add(disk); err != nil {
			s.log.Warn("cannot probe a disk, so its misses are priced by their readers' waits", "disk", disk, "why", err)
			s.releaseDisks(byProbe, disks[:i])
			return false
		}
	}
	return true
}

func (s *Steerer) releaseDisks(pricedBy string, disks []string) {
	if pricedBy != byProbe {
		return
	}
	for _, disk := range disks {
		_ = s.disks.Remove(disk) // it fails only for a disk that was never added
	}
}

func (s *Steerer) unwatch(d *device) {
	if !d.isMounted() {
		return
	}
	s.updateCounts(d)
	s.pages.Forget(d.fileSystem.Number)
	s.releaseDisks(d.pricedBy, d.fileSystem.Disks)
	s.model.empty(d.share)
	d.evictor.stop()
	delete(s.byNumber, d.fileSystem.Number)
	d.fileSystem, d.yields, d.share.cost = topology.FileSystem{}, false, 0
}
