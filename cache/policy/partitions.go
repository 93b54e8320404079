package policy

import (
	"fmt"
	"math"
	"slices"

	"github.com/ballastcache/ballast/partition"
)

// A part is one partition's pages and accounts.
type part struct {
	id     int
	queue  queue
	ranked rankedQueue // the same queue, if it has ranks

	quota    int  // above this size it is in the lottery; equal to Target, except under auto
	resident int  // queued, waiting and held pages
	queued   int  // pages in queue
	waiting  int  // pages in the pool's ahead list
	entered  bool // it is in the lottery or the ranking, so it may lose a page
	trim     int  // the size that Surplus is bringing it down to, or 0

	cfg PartitionConfig
	partition.Partition
	meter
	auto *autoPart // nil under every other policy
}

func errMinimums(reserved, frames int) error {
	return fmt.Errorf("the devices' minimums add up to %d pages, but the cache has %d: lower a min or enlarge the cache", reserved, frames)
}

// AddPartition adds an empty partition. Ids are small, and are reused after
// RemovePartition.
func (p *Pool) AddPartition(cfg PartitionConfig) (id int, err error) {
	id = len(p.parts)
	if len(p.live) < id {
		id = slices.Index(p.parts, nil)
	}
	if id > math.MaxUint16 {
		return 0, fmt.Errorf("a cache can front at most %d devices: use a second one", math.MaxUint16+1)
	}
	pt := &part{id: id}
	if err := p.configure(pt, cfg); err != nil {
		return 0, err
	}
	pt.queue = p.queues.newQueue(pt)
	pt.ranked, _ = pt.queue.(rankedQueue)
	pt.Target = p.frames / max(len(p.live), 1) // an equal share, once divide has scaled them all
	if id == len(p.parts) {
		p.parts = append(p.parts, nil)
	}
	p.parts[id] = pt
	p.live = append(p.live, pt)
	p.divide()
	return id, nil
}

// SetPartition replaces a partition's configuration.
func (p *Pool) SetPartition(id int, cfg PartitionConfig) error {
	pt := p.parts[id]
	if err := p.configure(pt, cfg); err != nil {
		return err
	}
	pt.trim = 0
	p.trimTo(pt, cfg.Max)
	p.divide()
	return nil
}

func (p *Pool) configure(pt *part, cfg PartitionConfig) error {
	if err := cfg.check(); err != nil {
		return err
	}
	reserved := p.reserved - pt.cfg.Min + cfg.Min
	if cfg.Min > p.frames || reserved > p.frames {
		return errMinimums(max(reserved, cfg.Min), p.frames)
	}
	p.reserved = reserved
	pt.cfg, pt.Min, pt.Max = cfg, cfg.Min, cfg.Max
	return nil
}

// RemovePartition removes a partition that holds no frames, and shares out its target.
func (p *Pool) RemovePartition(id int) {
	pt := p.parts[id]
	if pt.resident > 0 {
		panic("policy: RemovePartition of a partition that holds frames")
	}
	p.reserved -= pt.cfg.Min
	p.parts[id] = nil
	p.live = slices.DeleteFunc(p.live, func(other *part) bool { return other == pt })
	p.divide()
}

// Adopt gives partitions, by id, the targets and states that another pool had
// found. The targets are scaled to fit.
func (p *Pool) Adopt(shares map[int]partition.Partition) {
	for id, share := range shares {
		p.parts[id].Target, p.parts[id].State = share.Target, share.State
	}
	p.epoch.resized = true
	p.divide()
}

// divide fits the targets to the cache after it or its partitions changed,
// keeping the proportions that epochs have found.
func (p *Pool) divide() {
	if p.design.sizing != noTargets {
		weights := make([]float64, len(p.live))
		for i, pt := range p.live {
			switch {
			case p.design.sizing == byExpectedCost:
				weights[i] = float64(orAssumed(pt.cfg.ExpectedCost)) * pt.cfg.weight()
			case p.epoch.resized:
				weights[i] = float64(pt.Target)
			default:
				weights[i] = 1
			}
		}
		partition.Divide(p.shares(), p.frames, weights)
	}
	p.adoptTargets()
}

func (p *Pool) shares() []*partition.Partition {
	shares := make([]*partition.Partition, len(p.live))
	for i, pt := range p.live {
		shares[i] = &pt.Partition
	}
	return shares
}

func (p *Pool) adoptTargets() {
	for _, pt := range p.live {
		p.setQuota(pt, pt.Target)
	}
}

// setQuota also brings the choice of victims up to date.
func (p *Pool) setQuota(pt *part, quota int) {
	pt.quota = quota
	if pt.entered && p.lottery != nil {
		p.lottery.Enter(pt.id, quota)
	}
	p.updateCandidate(pt)
}
