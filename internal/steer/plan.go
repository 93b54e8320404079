package steer

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/partition"
)

const (
	leastFrames = 16
	// The model takes about bytesPerExtent for each, and at most baseModelBytes
	// plus one part in modelShare of the memory.
	bytesPerExtent = 140
	baseModelBytes = 4 * size.MiB
	modelShare     = 400

	// A device yields only to one whose misses cost this many times as much, and
	// this much more. Between devices that are alike, the kernel knows best.
	leastCostRatio = 2
	leastCostGap   = 200 * time.Microsecond
	// The slower device must hold one frame in leastStake, or have been used lately.
	leastStake = 32
	missMemory = 10 * time.Second
	hitMemory  = 10 * time.Minute

	// stallTime is how long an eviction may take before its device is passed over.
	stallTime = 250 * time.Millisecond

	idleAfter        = 400 * time.Millisecond
	idleDropInterval = 3 * time.Second
)

// planned is the model's running totals at the last plan.
type planned struct {
	at                                 time.Duration
	admitted, admittedPages, lostPages int64
}

// plan brings prices, the budget and the partitions up to date.
func (s *Steerer) plan() {
	m, last := s.model, s.planned
	s.planned = planned{m.now, m.admitted, m.admittedPages, m.lostPages}
	s.updatePrices()
	for _, d := range s.devices {
		d.share.recent.fade(m.now - last.at)
	}
	s.chooseWhoYields()

	var present, wanted, protected, ahead int64
	inUse := 0
	for _, d := range s.devices {
		present, wanted, inUse = present+d.share.present, wanted+d.share.wanted, inUse+d.share.frames
		if d.yields {
			ahead += min(d.share.streams.pagesAhead(m.now), d.share.victimPages)
		} else {
			protected += d.share.wanted
		}
	}
	free, reclaimable := s.domain.Free(), s.domain.Reclaimable()
	s.budget.learn(traffic{
		interval: m.now - last.at,
		lost:     (m.lostPages - last.lostPages) * pageBytes,
		unknown:  reclaimable - present*pageBytes,
	})
	s.budget.measure(s.domain.Limit, free+reclaimable, protected*pageBytes, int64(s.config.Cache))
	s.kernel.Resize((free+reclaimable-int64(s.budget.conceded)+ownMemory)/pageBytes, pageBytes)
	m.mostExtents = int((baseModelBytes + (s.budget.bytes+int64(s.budget.conceded))/modelShare) / bytesPerExtent)

	// Frames differ in how full they are. Spare memory is counted at the size of
	// those that are coming in, and a shortage at the largest, so neither overshoots.
	ahead = min(ahead, max(0, s.budget.bytes/pageBytes-protected)/2)
	spare := s.budget.bytes - s.budget.bytes/256 - (wanted+ahead)*pageBytes
	each := extentBytes
	if n := m.admitted - last.admitted; spare > 0 && n > 0 && m.pool.Free() < m.frames/8 {
		each = max(pageBytes, (m.admittedPages-last.admittedPages)*pageBytes/n)
	}
	frames := max(m.leastFrames(), min(inUse+int(spare/each), m.mostExtents-m.mostExtents/8))
	if change := frames - m.frames; max(change, -change) < max(2, m.frames/512) {
		frames = m.frames
	}
	// Minimums must fit the smaller of the two sizes.
	s.fitPartitions(min(frames, m.frames))
	if frames != m.frames {
		s.takeFromCheapest(inUse - frames)
		if err := m.resize(frames); err != nil {
			s.log.Debug("cannot resize the policy", "error", err)
		}
	}
	s.recheck()
	s.log.Debug("planned", "budget", size.Format(s.budget.bytes), "headroom", size.Format(s.budget.headroom), "free", size.Format(free),
		"conceded", size.Format(int64(s.budget.conceded)), "lost", size.Format((m.lostPages-last.lostPages)*pageBytes), "frames", m.frames)
}

// takeFromCheapest frees frames before a shrink, which by itself would take
// from every partition in proportion, even from one whose pages never go.
func (s *Steerer) takeFromCheapest(frames int) {
	for _, d := range s.devices {
		if frames <= 0 || !d.yields || s.model.pool.Status(d.share.partition).State != partition.Cool {
			continue
		}
		squeezed, before := d.settings, d.share.frames
		squeezed.max = max(before-frames, before/4, squeezed.min, 1)
		if s.configure(d, squeezed) {
			s.model.shed()
			s.configure(d, d.settings)
		}
		frames -= before - d.share.frames
	}
}

// isOverfull reports whether the frames have filled faster than was planned.
func (s *Steerer) isOverfull() bool {
	var wanted int64
	for _, d := range s.devices {
		wanted += d.share.wanted * pageBytes
	}
	return wanted > s.budget.bytes+s.budget.headroom/4
}

// isExact reports whether the user has asked for a division of their own. Then
// the policy's victims go on every device, however alike the devices are.
func (s *Steerer) isExact() bool {
	return s.config.Cache > 0 || s.config.Policy != policy.Default ||
		slices.ContainsFunc(s.devices, func(d *device) bool { return d.config.Min > 0 })
}

func (s *Steerer) chooseWhoYields() {
	slices.SortStableFunc(s.devices, func(a, b *device) int { return cmp.Compare(a.weighted(a.share.cost), b.weighted(b.share.cost)) })
	exact := s.isExact()
	for _, d := range s.devices {
		d.yields = d.canDrop() && (exact || !d.isRemote() && (s.model.pinnedFrames > 0 || s.helpsAnother(d)))
	}
	engaged := s.anyYields()
	for _, d := range s.devices {
		if engaged && s.dryRun {
			d.wouldSave += time.Duration(d.share.needlessMisses) * d.share.cost
			if d.yields {
				d.wouldSave -= time.Duration(d.share.luckyHits) * d.share.cost
			}
		}
		d.share.needlessMisses, d.share.luckyHits = 0, 0
	}
}

// helpsAnother reports whether a slower device has a use for d's memory.
func (s *Steerer) helpsAnother(d *device) (helps bool) {
	cost := d.weighted(d.share.cost)
	for _, slow := range s.devices {
		if cost == 0 || slow.weighted(slow.share.cost) < leastCostRatio*cost || slow.weighted(slow.price.latency())-cost < leastCostGap {
			continue
		}
		if slow.share.isUnproven(s.model.frames) && d.share.hasHotPages() {
			return false
		}
		helps = helps || s.needsRoom(slow.share)
	}
	return helps
}

// needsRoom reports whether a device has anything at stake. If none has, there
// is no reason to second-guess the kernel.
func (s *Steerer) needsRoom(of *share) bool {
	within := func(then, span time.Duration) bool { return then > 0 && s.model.now-then < span }
	return of.frames > s.model.frames/leastStake || within(of.lastMiss, missMemory) || of.frames > 0 && within(of.lastHit, hitMemory)
}

func (s *Steerer) anyYields() bool {
	return slices.ContainsFunc(s.devices, func(d *device) bool { return d.yields })
}

func (d *device) weighted(cost time.Duration) time.Duration {
	return time.Duration(min(float64(cost)*cmp.Or(d.config.Weight, 1), float64(math.MaxInt64/4)))
}

// canDrop is false for FUSE, whose server could hold up an open, and so the
// daemon's exit, beyond the reach of any signal.
func (d *device) canDrop() bool { return d.isMounted() && !isFUSE(d.fileSystem) }

func isFUSE(f topology.FileSystem) bool {
	return strings.HasPrefix(f.Type, "fuse") || f.Type == "virtiofs"
}

// isRemote devices yield only if the user asks for it. To open a file there may
// recall another host's lease, and turns its deletion into a rename.
func (d *device) isRemote() bool { return d.fileSystem.Disks == nil }

// partitionSettings is a [policy.PartitionConfig] that can be compared.
type partitionSettings struct {
	min, max int
	weight   float64
	seesHits bool
}

// fitPartitions turns each device's limits from bytes into frames.
func (s *Steerer) fitPartitions(frames int) {
	// The minimums give way when programs take the memory.
	unpromised := max(0, frames-frames/16-s.model.pinnedFrames)
	for _, d := range s.devices {
		fill := d.share.fill()
		inFrames := func(bytes size.Memory) int { return int(math.Ceil(float64(bytes) / float64(pageBytes) / fill)) }
		next := partitionSettings{
			min: min(inFrames(d.config.Min), unpromised),
			max: inFrames(d.config.Max),
			// A frame that is a quarter full buys its hits with a quarter of the memory.
			weight: cmp.Or(d.config.Weight, 1) * float64(uint(1)<<(bits.Len(uint(extentPages/fill))-1)),
			// A page that is already mapped is used without any event.
			seesHits: s.pages.Sight() != pagecache.NoHits && d.share.mappedPages <= d.share.present/4,
		}
		unpromised -= next.min
		// If another device has yet to lower its minimum, the next plan succeeds.
		if next != d.settings && s.configure(d, next) {
			d.settings = next
		}
	}
	s.model.shed()
}

func (s *Steerer) configure(d *device, settings partitionSettings) bool {
	config := policy.PartitionConfig{Min: settings.min, Max: settings.max, Weight: settings.weight}
	if settings.seesHits {
		config.Hits = func() uint64 { return d.share.hits }
	}
	return s.model.pool.SetPartition(d.share.partition, config) == nil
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
