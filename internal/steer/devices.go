package steer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/steer/memory"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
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

// points returns each device's mount point, by name.
func (s *Steerer) points() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	points := map[string]string{}
	for _, d := range s.devices {
		points[d.config.Name] = d.point
	}
	return points
}

// locate finds the mount points of c's devices. It adds a device for each
// further file system under an overlay.
func (s *Steerer) locate(c *config.Config, mounted []topology.FileSystem) (map[string]string, error) {
	if s.everything {
		return discover(c, mounted), nil
	}
	points, owners := s.points(), map[uint32]string{}
	for _, d := range c.Devices {
		if points[d.Name] != "" {
			continue
		}
		found, err := mountPointsUnder(d.Source)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("%s: there is no %s: give a path on the file system to steer", d.Name, d.Source)
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", d.Name, err)
		}
		found = slices.DeleteFunc(found, func(point string) bool { return mountedAt(point, mounted).Mounts == nil })
		if len(found) == 0 {
			return nil, fmt.Errorf("%s: %s is on neither a disk nor a network file system, so it has no page cache to steer: 'ballast devices' lists those there are", d.Name, d.Source)
		}
		points[d.Name] = found[0]
		for _, point := range found[1:] {
			layer := config.Device{Name: unusedName(c, d.Name), Source: point, Weight: d.Weight}
			c.Devices, points[layer.Name] = append(c.Devices, layer), point
		}
	}
	for _, d := range c.Devices {
		f := mountedAt(points[d.Name], mounted)
		if other, taken := owners[f.Number]; taken && f.Mounts != nil {
			return nil, fmt.Errorf("%s and %s are on one file system, mounted at %s, and steer takes each as a whole: keep one", other, d.Name, f.Mounts[0])
		}
		owners[f.Number] = d.Name
	}
	return points, nil
}

// mountPointsUnder gives up on a path that hangs, which would hold up every
// later change.
func mountPointsUnder(path string) ([]string, error) {
	const timeout = 5 * time.Second
	var points []string
	done := make(chan error, 1)
	go func() {
		var err error
		points, err = topology.Local().MountPointsUnder(path)
		done <- err
	}()
	select {
	case err := <-done:
		return points, err
	case <-time.After(timeout):
		return nil, fmt.Errorf("%s has not answered in %v: check its server, or give its mount point", path, timeout)
	}
}

// discover makes c's devices one for each file system, named after its mount
// point. Those that c has already keep their names and options.
func discover(c *config.Config, mounted []topology.FileSystem) map[string]string {
	c.Devices = slices.DeleteFunc(c.Devices, func(d config.Device) bool { return mountedAt(d.Source, mounted).Mounts == nil })
	for _, f := range mounted {
		known := slices.ContainsFunc(c.Devices, func(d config.Device) bool { return slices.Contains(f.Mounts, d.Source) })
		// Packaged programs come as dozens of small images, which are left to the kernel.
		if known || f.Type == "squashfs" || len(c.Devices) == config.MaxDevices {
			continue
		}
		c.Devices = append(c.Devices, config.Device{Name: unusedName(c, nameFor(f.Mounts[0])), Source: f.Mounts[0]})
	}
	points := map[string]string{}
	for _, d := range c.Devices {
		points[d.Name] = d.Source
	}
	return points
}

// nameFor turns /srv/media into srv-media.
func nameFor(path string) string {
	const longest = 200
	name := strings.ReplaceAll(strings.Trim(printable.Line(path), "/"), "/", "-")
	return cmp.Or(strings.ToValidUTF8(name[max(0, len(name)-longest):], ""), "root")
}

func unusedName(c *config.Config, base string) string {
	name := base
	for n := 2; c.Device(name) != nil; n++ {
		name = fmt.Sprintf("%s-%d", base, n)
	}
	return name
}

// mountedAt returns the file system that shows at a mount point.
func mountedAt(point string, mounted []topology.FileSystem) topology.FileSystem {
	for _, f := range mounted {
		if slices.Contains(f.Mounts, point) {
			return f
		}
	}
	return topology.FileSystem{}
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
			earlier = requests{earlier.count + count, earlier.total + total}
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

// followHost notices mounts, unmounts and changes of the memory limit.
func (s *Steerer) followHost(mountTable int) {
	defer unix.Close(mountTable)
	mountChecks, limitChecks := time.Tick(500*time.Millisecond), time.Tick(3*time.Second)
	table := []unix.PollFd{{Fd: int32(mountTable), Events: unix.POLLPRI}}
	for {
		var err error
		select {
		case <-s.done:
			return
		case <-mountChecks:
			if changed, _ := unix.Poll(table, 0); changed > 0 {
				err = s.remount()
			}
		case <-limitChecks:
			err = s.findDomain()
		}
		if err != nil {
			s.log.Warn("cannot follow a change of the host", "error", err)
		}
	}
}

func (s *Steerer) remount() error {
	s.changing.Lock()
	defer s.changing.Unlock()
	mounted, err := topology.Local().FileSystems()
	if err != nil {
		return err
	}
	c, points := s.Config(), s.points()
	if s.everything {
		points = discover(&c, mounted)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.arrange(c, points, mounted)
}

func (s *Steerer) findDomain() error {
	domain, err := memory.Find()
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		domain.Close()
		return nil
	}
	if domain.Limit != s.domain.Limit || domain.Cgroup != s.domain.Cgroup {
		s.log.Info("the memory to steer has changed", "memory", size.Format(domain.Limit), "of", cmp.Or(domain.Cgroup, "the host"))
	}
	s.domain.Close()
	s.domain = domain
	return s.pages.Confine(domain.Levels)
}
