package steer

import (
	"cmp"
	"math"
	"math/bits"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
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
