package policy

import (
	"cmp"
	"time"

	"github.com/ballastcache/ballast/partition"
)

const (
	// paperWindow is the paper's W.
	paperWindow = 1000
	// assumedCost prices a miss on a device about which nothing is known.
	assumedCost = time.Millisecond
	// costMemory is how many reads a partition's mean cost looks back over.
	costMemory = 16
)

// epoch is the pool's progress through its epochs.
type epoch struct {
	ended    uint64        // epochs so far
	requests int           // device reads in this one
	pages    int           // and the pages that they fetched
	began    time.Duration // when this one began
	busy     int           // partitions that read in the last one
	resized  bool          // some epoch has moved pages
}

// A meter measures what a partition's misses cost.
type meter struct {
	reads     int           // in this epoch
	waited    float64       // nanoseconds in this epoch
	samples   int           // reads behind the means, up to costMemory
	meanWait  float64       // nanoseconds for a read
	minWait   float64       // the lowest meanWait so far: a read that did not queue
	meanPages float64       // pages in a read
	depth     float64       // the mean number of reads in flight
	probe     time.Duration // from SetProbeCost
}

func (m *meter) record(wait time.Duration, pages int) {
	m.reads++
	m.waited += float64(wait)
	m.samples = min(m.samples+1, int(costMemory))
	share := 1 / float64(m.samples)
	m.meanWait += (float64(wait) - m.meanWait) * share
	m.meanPages += (float64(pages) - m.meanPages) * share
	if m.minWait == 0 || m.meanWait < m.minWait {
		m.minWait = m.meanWait
	}
}

func (m *meter) endEpoch(length time.Duration) {
	if length > 0 {
		m.depth += (m.waited/float64(length) - m.depth) / 4
	}
	if m.reads == 0 {
		m.samples /= 2 // so that a rare read outweighs old ones
	}
	m.reads, m.waited = 0, 0
}

// cost is what a miss costs now, or 0 if nothing is known.
func (pt *part) cost() time.Duration {
	return cmp.Or(max(time.Duration(pt.meanWait), pt.probe), pt.cfg.ExpectedCost)
}

// pageCost is the weighted cost of a miss, spread over the pages that it fetches.
func (pt *part) pageCost() float64 {
	return float64(orAssumed(pt.cost())) * pt.cfg.weight() / max(pt.meanPages, 1)
}

func orAssumed(cost time.Duration) time.Duration { return cmp.Or(max(cost, 0), assumedCost) }

// Observe reports one finished device read: how long it took, queueing
// included, and how many pages it fetched. now is the time since the start.
// Writes are not reported, since more pages cannot shorten them.
func (p *Pool) Observe(part int, now, wait time.Duration, pages int) (epochEnded bool) {
	p.parts[part].record(max(wait, 1), max(pages, 1))
	if p.auto != nil {
		p.auto.run = run{}
	}
	p.epoch.requests++
	p.epoch.pages += max(pages, 1)
	if p.epoch.requests < p.window() {
		return false
	}
	p.endEpoch(now)
	return true
}

// SetProbeCost gives the mean read latency that a probe sees on a partition's
// device, or 0 for none. A miss costs the larger of it and what Observe reports.
func (p *Pool) SetProbeCost(part int, mean time.Duration) {
	p.parts[part].probe = max(mean, 0)
}

// Tick tells the pool the time since the start, about every 100 ms.
func (p *Pool) Tick(now time.Duration) (epochEnded bool) {
	if p.auto == nil || p.admissions == p.auto.began || now-p.epoch.began < longestEpoch {
		return false
	}
	p.endEpoch(now)
	return true
}

// Epochs returns how many epochs have ended.
func (p *Pool) Epochs() uint64 { return p.epoch.ended }

// Tune replaces the tuning.
func (p *Pool) Tune(t Tuning) error {
	if err := t.Check(len(p.live)); err != nil {
		return err
	}
	p.tuning = t
	return nil
}

// Tuning returns the values in force, whether pinned or derived.
func (p *Pool) Tuning() Tuning {
	a := cmp.Or(p.auto, &autoPolicy{})
	return Tuning{
		Window:    p.window(),
		Threshold: cmp.Or(p.tuning.Threshold, a.threshold, partition.DefaultThreshold(cmp.Or(p.epoch.busy, len(p.live)))),
		Increment: cmp.Or(p.tuning.Increment, a.increment, partition.DefaultIncrement(p.frames)),
	}
}

func (p *Pool) window() int {
	if p.tuning.Window == 0 && p.auto != nil {
		return p.auto.window()
	}
	return cmp.Or(p.tuning.Window, paperWindow)
}

func (p *Pool) endEpoch(now time.Duration) {
	reads, pages := p.epoch.requests, p.epoch.pages
	length := now - p.epoch.began
	p.epoch.began = now
	p.epoch.ended++
	p.epoch.requests, p.epoch.pages, p.epoch.busy = 0, 0, 0
	total := 0.0
	for _, pt := range p.live {
		pt.Wait = max(pt.waited, float64(pt.reads)*float64(pt.probe)) * pt.cfg.weight()
		total += pt.Wait
		p.epoch.busy += min(pt.reads, 1)
		pt.endEpoch(length)
	}
	if p.design.sizing != byWait {
		for _, pt := range p.live {
			pt.RelativeWait = pt.Wait * float64(p.epoch.busy) / max(total, 1)
		}
		if p.auto != nil {
			p.auto.endEpoch(reads, pages, total)
		}
		return
	}
	if partition.Rebalance(p.shares(), p.frames, p.tuning.Threshold, p.tuning.Increment) == 0 {
		return
	}
	p.epoch.resized = true
	p.adoptTargets()
	if p.design.victims == ownAndTrim {
		for _, pt := range p.live {
			p.trimTo(pt, max(pt.Target, 1))
		}
	}
}
