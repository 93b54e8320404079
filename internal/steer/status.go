package steer

import (
	"cmp"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/release"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/storage/bpfload"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/partition"
)

// totals counts a device's pages and events since it was added.
type totals struct {
	used, missed, written, reclaimed, dropped, lost uint64
	// hits never falls, though read-ahead counts pages as missed before their use.
	hits uint64
}

func (s *Steerer) updateCounts(d *device) {
	now, err := s.pages.Counts(d.fileSystem.Number)
	if err != nil {
		return
	}
	t, last := &d.totals, d.counts
	t.used += now.Used - last.Used
	t.missed += now.Missed - last.Missed
	t.written += now.Written - last.Written
	t.dropped += now.Dropped - last.Dropped
	t.reclaimed += now.Reclaimed - last.Reclaimed
	t.lost += now.Lost - last.Lost
	t.hits = max(t.hits, t.used-min(t.used, t.missed))
	d.counts = now
}

// Status describes the daemon. It never waits for a device.
func (s *Steerer) Status() admin.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	tuning := s.model.pool.Tuning()
	status := admin.Status{
		Mode:          admin.ModeSteer,
		Version:       release.Version(),
		UptimeSeconds: time.Since(s.started).Seconds(),
		Policy:        s.config.Policy,
		CacheBytes:    int64(s.config.Cache),
		PageBytes:     int(pageBytes),
		Epochs:        s.model.pool.Epochs(),
		Window:        tuning.Window,
		Threshold:     tuning.Threshold,
		Increment:     cmp.Or(s.config.Increment, tuning.Increment*extentPages),
		MemoryBytes:   s.domain.Limit,
		DryRun:        s.dryRun,
		Notes:         s.notes(),
		Devices:       []admin.DeviceStatus{},
	}
	// The policy counts frames, which differ in size from one device to the next.
	var promised float64
	var present int64
	for _, d := range s.devices {
		promised, present = promised+s.targetPages(d), present+d.share.present*pageBytes
	}
	status.CacheBytes = cmp.Or(status.CacheBytes, max(s.budget.bytes, present))
	for _, c := range s.config.Devices {
		if d := s.deviceNamed(c.Name); d != nil {
			target := s.targetPages(d) * min(float64(pageBytes), float64(s.budget.bytes)/max(promised, 1))
			status.Devices = append(status.Devices, s.deviceStatus(d, int64(target)))
		}
	}
	s.paths.Describe(&status)
	return status
}

func (s *Steerer) targetPages(d *device) float64 {
	return float64(s.model.pool.Status(d.share.partition).Target) * d.share.fill()
}

func (s *Steerer) notes() (notes []string) {
	if s.domain.Cgroup != "" {
		notes = append(notes, fmt.Sprintf("Only the programs in %s are steered, since it limits the daemon's memory.", s.domain.Cgroup))
	}
	if !s.dryRun && !bpfload.HasCapability(unix.CAP_DAC_READ_SEARCH) && !bpfload.HasCapability(unix.CAP_DAC_OVERRIDE) {
		notes = append(notes, "Without CAP_DAC_READ_SEARCH only the files that this user may read are steered: run as root, or as ballast-steer.service.")
	}
	switch s.pages.Sight() {
	case pagecache.ReadHits:
		notes = append(notes, "This kernel shows the hits of read calls, but not those through mappings.")
	case pagecache.NoHits:
		notes = append(notes, "This kernel shows no hits, so pages are ranked by their misses alone.")
	}
	return notes
}

func (s *Steerer) deviceStatus(d *device, target int64) admin.DeviceStatus {
	if d.isMounted() {
		s.updateCounts(d)
	}
	part := s.model.pool.Status(d.share.partition)
	if d.config.Max > 0 {
		target = min(target, int64(d.config.Max))
	}
	status := admin.DeviceStatus{
		Name:   d.config.Name,
		Source: d.config.Source,

		State:         part.State.String(),
		Reason:        s.reason(d, part),
		TargetBytes:   max(target, min(int64(d.config.Min), s.budget.bytes)),
		ResidentBytes: d.share.present * pageBytes,
		MinBytes:      int64(d.config.Min),
		MaxBytes:      int64(d.config.Max),
		Weight:        cmp.Or(d.config.Weight, 1),

		Hits:              d.totals.hits,
		Misses:            d.totals.missed,
		OriginReads:       d.price.seen.count,
		OriginReadBytes:   d.totals.missed * uint64(pageBytes),
		OriginReadSeconds: d.price.seen.total.Seconds(),

		OriginWrites:       d.writes.seen.count,
		OriginWrittenBytes: d.writes.seen.bytes,
		// A write to a cached page raises no event, and shows only when it reaches the disk.
		WrittenBytes:   max(d.totals.written*uint64(pageBytes), d.writes.seen.bytes),
		WriteLatencyUS: float64(d.writes.latency()) / float64(time.Microsecond),
		SavedSeconds:   d.saved.Seconds(),

		LatencySource: cmp.Or(d.pricedBy, byOwnTiming),
		Disks:         d.fileSystem.Disks,
		MeanLatencyUS: float64(d.price.latency()) / float64(time.Microsecond),

		Steering: &admin.Steering{
			Yields:           d.yields,
			DroppedBytes:     d.totals.dropped * uint64(pageBytes),
			ReclaimedBytes:   d.totals.reclaimed * uint64(pageBytes),
			WouldSaveSeconds: d.wouldSave.Seconds(),
			LostEvents:       d.totals.lost,
			Note:             s.noteOn(d),
		},
	}
	if waited := s.model.now - d.answered; d.isMounted() && waited >= health.StallTime {
		status.Health, status.StalledSeconds = health.Stalled, waited.Seconds()
		status.Problems = []string{fmt.Sprintf("its disk has finished no request for %v; check the disk and its link", waited.Round(time.Second))}
	}
	if d.pricedBy == byProbe {
		status.ProbeLatencyUS = status.MeanLatencyUS
	} else {
		status.OwnLatencyUS = status.MeanLatencyUS
	}
	return status
}

// reason stands in for the policy's own, which counts in frames of unlike sizes.
func (s *Steerer) reason(d *device, status policy.PartitionStatus) string {
	cost := "A miss costs " + admin.FormatLatency(float64(d.share.cost)/float64(time.Microsecond))
	switch {
	case d.settings.max > 0 && status.Target >= d.settings.max:
		return "Held at its max."
	case d.settings.min > 0 && status.Target <= d.settings.min:
		return "Held at its min."
	case d.share.lastAccess == 0:
		return "Has not been used since the start."
	case d.share.cost == 0:
		return "Has had no miss to price."
	case s.model.pool.Free() > s.model.frames/16 || len(s.devices) == 1:
		return cost + ", and it need not compete for memory."
	case status.State == partition.Cool:
		return cost + ", and more memory would save it no more waiting than it saves others."
	}
	return cost + ", and its pages save more waiting than others'."
}

func (s *Steerer) noteOn(d *device) string {
	switch {
	case !d.isMounted():
		return fmt.Sprintf("Nothing is mounted at %s. It is steered again when something is.", d.point)
	case s.dryRun && d.yields:
		return "Would give up the pages beyond its target when memory is short."
	case d.evictor.busyFor() > time.Second:
		return fmt.Sprintf("Has not answered for %s, so its pages are left to the kernel.", d.evictor.busyFor().Round(time.Second))
	case d.evictor.trouble.Load() != nil:
		return fmt.Sprintf("Not steered in full: %v.", *d.evictor.trouble.Load())
	case d.canDrop() && (d.config.Max > 0 || s.config.Cache > 0):
		return "Gives up the pages beyond its limit, even with memory to spare."
	case d.yields:
		return "Gives up the pages beyond its target when memory is short."
	case d.canDrop() && d.isRemote():
		return "Faster devices make room for it. Its own pages are left to the kernel, since to drop them Ballast would have to ask its server."
	case !d.canDrop():
		return "Faster devices make room for it, but Ballast drops no pages of a FUSE file system."
	}
	return "Its pages are left to the kernel, since no much slower device has a use for the memory."
}
