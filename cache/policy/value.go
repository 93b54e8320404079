package policy

import (
	"cmp"
	"math"
	"time"
)

const (
	// A partition's return curve is judged over at least 1/curveSteps of the cache.
	curveSteps = 64
	// A page that has been idle for a time t is expected to earn idlePrior/t
	// until ghosts say otherwise, and never above idleLimit/t.
	idlePrior = 3
	idleLimit = 10
	// usageCachefuls is how far back a partition's mean use is taken.
	usageCachefuls = 0.25
	// usageSlack loosens the cap from that mean, which may be low by chance.
	usageSlack = 2
)

// usage measures how often a partition's average page is asked for.
type usage struct {
	hits     uint64  // PartitionConfig.Hits when it was last called
	accesses float64 // pages
	exposure float64 // resident pages, times how long they were resident
}

// pageValue returns the wait that one more page would save pt in a unit of time.
// Ghosts measure that, but only for a partition that evicts. So the value is also
// capped by how long its pages have been idle and by how often they are hit.
func (a *autoPolicy) pageValue(pt *part, elapsed, keep float64) float64 {
	o := pt.auto
	pages := max(pt.meanPages, 1)
	q, reach := o.probation, int(elapsed)
	idle := max(float64(q.idleAtHead(onProbation, reach)), float64(q.idleAtHead(fromMain, reach)), elapsed)
	best := o.curve.best(pages, float64(a.pool.frames)/curveSteps, idlePrior/idle)
	o.curve.age(elapsed, keep, best)
	rate := min(best.rate, idleLimit/idle)
	if pt.cfg.Hits != nil {
		u, hits := &o.usage, pt.cfg.Hits()
		keep := math.Exp(-elapsed / usageCachefuls / max(float64(a.pool.frames), 16*elapsed))
		u.accesses = u.accesses*keep + float64(hits-u.hits) + float64(o.admitted)
		u.exposure = u.exposure*keep + float64(pt.resident)*elapsed
		q.shift.endEpoch(epochUse{
			began: a.began - uint32(elapsed), ended: a.began,
			hits: float64(hits - u.hits), admitted: float64(o.admitted), size: float64(pt.resident), pagesPerRead: pages,
			inMain: q.lists[fromMain].len,
		})
		u.hits = hits
		rate = min(rate, usageSlack*(u.accesses+pages)/(u.exposure+1))
	}
	return rate * pt.pageCost() * pt.congestion()
}

// congestion is the factor by which a read's cost to everyone exceeds its own
// wait, since it also delays the reads that queue behind it. It is 1 for a
// device that has one read at a time, or serves many without slowing.
func (m *meter) congestion() float64 {
	return max(1, min(m.meanWait/cmp.Or(m.minWait, 1), m.depth))
}

// A costHistory is the usual cost of a partition's misses, and its spread, as logarithms.
type costHistory struct {
	mean, variance float64
	epochs         float64 // how many epochs they cover
}

// changedTo takes an epoch's cost, and reports whether the device has changed:
// the cost is at least doubled or halved, and beyond its usual swings.
func (h *costHistory) changedTo(cost time.Duration) bool {
	const minEpochs, memory, deviations = 16, 128, 5
	off := math.Log(float64(orAssumed(cost))) - h.mean
	broken := h.epochs >= minEpochs && math.Abs(off) > max(math.Ln2, deviations*math.Sqrt(h.variance))
	h.epochs = min(h.epochs+1, memory)
	h.mean += off / h.epochs
	h.variance = (1 - 1/h.epochs) * (h.variance + off*off/h.epochs)
	return broken
}
