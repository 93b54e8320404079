package steer

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

const (
	// A device yields only to one whose misses cost this many times as much, and
	// this much more. Between devices that are alike, the kernel knows best.
	leastCostRatio = 2
	leastCostGap   = 200 * time.Microsecond
	// The slower device must hold one frame in leastStake, or have been used lately.
	leastStake = 32
	missMemory = 10 * time.Second
	hitMemory  = 10 * time.Minute
)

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
		if cost == 0 || slow.weighted(slow.share.cost) < leastCostRatio*cost || slow.weighted(slow.price.usual())-cost < leastCostGap {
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
