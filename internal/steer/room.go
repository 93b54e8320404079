package steer

import (
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// stallTime is how long an eviction may take before its device is passed over.
	stallTime = 250 * time.Millisecond

	idleAfter        = 400 * time.Millisecond
	idleDropInterval = 3 * time.Second
)

// makeRoom drops victims while memory is short, those of the fastest device
// first. It returns how many more bytes may come in before it must look again,
// or 0 if there is no need to.
func (s *Steerer) makeRoom() (slack int64) {
	if !slices.ContainsFunc(s.devices, func(d *device) bool { return d.yields || d.config.Max > 0 }) {
		return 0
	}
	free, present := s.domain.Free(), int64(0)
	for _, d := range s.devices {
		present += d.share.present * pageBytes
		if d.isMounted() && d.evictor.busyFor() < stallTime {
			free += d.evictor.pending.Load() * pageBytes
		}
	}
	short := s.budget.headroom - free
	if s.config.Cache > 0 {
		short = max(short, present-int64(s.config.Cache))
	}
	// Waking costs more than dropping, so a small headroom is used up further.
	slack = max(-short/2, s.budget.headroom/3, min(s.budget.headroom/2, 2*size.MiB))
	for _, d := range s.devices {
		var excess int64
		if d.yields {
			excess = short
		}
		if limit := int64(d.config.Max); limit > 0 && d.canDrop() {
			excess, slack = max(excess, d.share.present*pageBytes-limit), min(slack, max(limit/16, size.MiB))
		}
		short -= s.drop(d, (excess+pageBytes-1)/pageBytes) * pageBytes
	}
	return min(slack, size.GiB)
}

// recheck lets a few victims of the slowest device go when it has stopped
// missing. Otherwise nobody would learn that it has become fast again.
func (s *Steerer) recheck() {
	if s.dryRun || !s.anyYields() || s.domain.Free() > 2*s.budget.headroom {
		return
	}
	for _, d := range s.devices {
		onlyHits := s.model.now-d.share.lastMiss > time.Second && s.model.now-d.share.lastAccess <= idleAfter
		if onlyHits && !d.yields && d.canDrop() && !d.isRemote() {
			s.drop(d, 1)
		}
	}
}

// drop hands so many pages of a device's victims to its evictor, and returns how
// many there were.
func (s *Steerer) drop(d *device, pages int64) int64 {
	if pages <= 0 || !d.evictor.hasRoom() || d.evictor.busyFor() > stallTime {
		return 0
	}
	// An open file makes umount fail. So a file system that is not in use gives
	// much at a time, and seldom, and a second try always finds it free.
	if s.model.now-d.share.lastAccess > idleAfter {
		if s.model.now-d.lastDrop < idleDropInterval {
			return 0
		}
		pages = max(pages, s.budget.bytes/8/pageBytes)
	}
	runs, taken := s.model.takeVictims(d.share, pages)
	if len(runs) > 0 || d.evictor.hasDirty.Load() {
		d.evictor.submit(batch{runs, taken, d.fileSystem.Mounts})
		d.lastDrop, s.lastDrop = s.model.now, s.model.now
	}
	return taken
}
