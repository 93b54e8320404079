package policy

import (
	"math"
	"time"
)

const (
	// lookAheads is how many times the least stretch that a partition's curve is
	// judged over fits into the cache.
	lookAheads = 64
	// A page that has been idle for a time t is expected to earn idleHope/t
	// until ghosts say otherwise, and never above idleLimit/t.
	idleHope  = 3
	idleLimit = 10
	// usageCachefuls is how far back a partition's mean use is taken.
	usageCachefuls = 0.25
	// usageSlack lets that mean be low by chance without binding.
	usageSlack = 2
)

// usage measures how often a partition's average page is asked for.
type usage struct {
	hits     uint64  // PartitionConfig.Hits when it was last called
	accesses float64 // pages
	exposure float64 // resident pages, times how long they were resident
}

// appraise returns the wait that one more page would save pt in a unit of time.
// Ghosts tell that, but only of a partition that evicts. Two limits catch one
// that sits on pages which nobody wants any more.
func (p *Pool) appraise(pt *part, elapsed, keep float64) float64 {
	o := pt.outlook
	pages := max(pt.meanPages, 1)
	q, reach := o.probation, int(elapsed)
	idle := max(float64(q.idleAtHead(onProbation, reach)), float64(q.idleAtHead(fromMain, reach)), elapsed)
	best := o.curve.best(pages, float64(p.frames)/lookAheads, idleHope/idle)
	o.curve.age(elapsed, keep, best)
	rate := min(best.rate, idleLimit/idle)
	if pt.cfg.Hits != nil {
		u, hits := &o.usage, pt.cfg.Hits()
		keep := math.Exp(-elapsed / usageCachefuls / max(float64(p.frames), 16*elapsed))
		u.accesses = u.accesses*keep + float64(hits-u.hits) + float64(o.admitted)
		u.exposure = u.exposure*keep + float64(pt.resident)*elapsed
		u.hits = hits
		rate = min(rate, usageSlack*(u.accesses+pages)/(u.exposure+1))
	}
	return rate * pt.pageCost() * pt.congestion()
}

// congestion is the factor by which a read's cost to everyone exceeds its own
// wait, since it also delays the reads that queue behind it. It is 1 for a
// device that has one read at a time, or serves many without slowing.
func (m *meter) congestion() float64 {
	if m.leastWait == 0 {
		return 1
	}
	return max(1, min(m.meanWait/m.leastWait, m.depth))
}

// A habit is the usual cost of a partition's misses, and its spread, as logarithms.
type habit struct {
	mean, variance float64
	epochs         float64 // behind them
}

// brokenBy takes an epoch's cost, and reports whether the device has changed:
// the cost is at least doubled or halved, and beyond its usual swings.
func (h *habit) brokenBy(cost time.Duration) bool {
	const leastEpochs, memory, deviations = 16, 128, 5
	off := math.Log(float64(orAssumed(cost))) - h.mean
	broken := h.epochs >= leastEpochs && math.Abs(off) > max(math.Ln2, deviations*math.Sqrt(h.variance))
	h.epochs = min(h.epochs+1, memory)
	h.mean += off / h.epochs
	h.variance = (1 - 1/h.epochs) * (h.variance + off*off/h.epochs)
	return broken
}
