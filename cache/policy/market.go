package policy

import (
	"cmp"
	"math"

	"github.com/ballastcache/ballast/partition"
)

const (
	// A busy partition keeps 1/floorsPerCache of the cache however little its
	// pages are worth, so that a page just read is still there a moment later.
	floorsPerCache = 256
	// maxGrowth is how many times its last epoch's misses a consumer may take.
	maxGrowth = 2
	// evenSupply is the part of a supplier's offer that does not depend on its
	// size, so that a small one still shrinks.
	evenSupply = 0.25
	// A partition's gain scales how many pages it trades in an epoch. It grows slowly
	// and is cut fast, or similar devices would trade pages back and forth. At maxGain,
	// a partition with twice another's value wins a page for every miss.
	gainGrowth = 1.01
	gainCut    = 0.33
	minGain    = 0.25
	maxGain    = 8
	// After a device has changed, no gain is below alertGain for alertEpochs.
	alertGain   = 4
	alertEpochs = 32
	// steadyBand is how far a value may drift in an epoch and count as constant.
	steadyBand = 0.05
)

// A bid says how many pages a partition would take or give at each price.
type bid struct {
	value, lastValue float64 // from pageValue
	// demand and supply are the pages that it takes or gives for each multiple
	// by which its value and the price differ. room and spare are the most.
	demand, supply float64
	room, spare    float64
	misses         float64 // pages that it missed in a recent epoch
	gain           float64 // multiplies demand and supply
	above          bool    // its value was above the price in the last epoch
	floor          int     // the size below which it gives nothing
}

func (a *autoPolicy) makeBid(pt *part, value, elapsed float64) {
	b, size := &pt.auto.bid, float64(pt.resident-pt.waiting)
	b.value, b.lastValue = value, b.value
	b.floor, b.gain = pt.Min, cmp.Or(b.gain, 1)
	if a.pool.epoch.ended < a.alertUntil {
		b.gain = max(b.gain, alertGain)
	}
	if pt.auto.admitted > 0 {
		b.floor = max(pt.Min, a.busyFloor())
	}
	// A partition grows only by missing, so more than this would lie unused.
	b.misses = max(float64(pt.auto.admitted), b.misses/2)
	b.demand = b.misses + max(pt.meanPages, 1)
	b.room = cmp.Or(float64(a.pool.tuning.Increment), maxGrowth*b.demand)
	if pt.Max > 0 {
		b.room = min(b.room, max(0, float64(pt.Max)-size))
	}
	b.supply = elapsed * (size/float64(a.pool.frames) + evenSupply/float64(len(a.pool.live)))
	b.spare = max(0, size-float64(b.floor))
}

// busyFloor returns the pages that a partition keeps for as long as it misses.
func (a *autoPolicy) busyFloor() int { return a.pool.frames / max(floorsPerCache, 4*len(a.pool.live)) }

// order returns the pages that b takes at a price, or gives if negative.
func (b *bid) order(price float64) float64 {
	if b.value >= price {
		return min(b.room, b.demand*b.gain*(b.value/price-1))
	}
	return -min(b.spare, b.supply*b.gain*(price/b.value-1))
}

// orders sums what consumers would take and suppliers give at a price.
func (a *autoPolicy) orders(price float64) (taken, given float64) {
	for _, pt := range a.pool.live {
		n := pt.auto.order(price)
		taken, given = taken+max(n, 0), given-min(n, 0)
	}
	return taken, given
}

// clearingPrice finds the price at which suppliers give what consumers take.
func (a *autoPolicy) clearingPrice() float64 {
	low, high := math.Inf(1), 0.0
	for _, pt := range a.pool.live {
		low, high = min(low, pt.auto.value), max(high, pt.auto.value)
	}
	for range 24 {
		price := math.Sqrt(low) * math.Sqrt(high)
		if taken, given := a.orders(price); taken > given {
			low = price
		} else {
			high = price
		}
	}
	return high
}

// meanValue returns the mean value of the partitions that are in use, or 0 if none is.
func (a *autoPolicy) meanValue() float64 {
	sum, n := 0.0, 0.0
	for _, pt := range a.pool.live {
		if pt.resident > 0 || pt.auto.misses >= 1 {
			sum, n = sum+pt.auto.value, n+1
		}
	}
	return sum / max(n, 1)
}

// trade moves quota from the partitions whose pages are worth less than the
// price to those whose pages are worth more.
func (a *autoPolicy) trade() {
	mean := a.meanValue()
	if mean == 0 {
		return
	}
	price := a.pool.tuning.Threshold * mean
	if price == 0 {
		price = a.clearingPrice()
	}
	a.price, a.threshold, a.increment = price, price/mean, 1
	a.cheapest = nil
	taken, given := a.orders(price)
	moved := min(taken, given)
	weights := make([]float64, len(a.pool.live))
	total, rounded := 0.0, 0 // rounding the running total keeps the sum at zero
	for i, pt := range a.pool.live {
		b := &pt.auto.bid
		if n := b.order(price); n > 0 {
			total += n * moved / taken
		} else if n < 0 {
			total += n * moved / given
		}
		n := int(math.Round(total)) - rounded
		rounded += n
		a.increment = max(a.increment, n)
		b.adapt(price, pt.congestion())
		pt.State = b.state(price)
		a.pool.setQuota(pt, max(pt.resident-pt.waiting+n, b.floor))
		weights[i] = float64(pt.quota)
		if c := a.cheapest; pt.queued > 1 && (c == nil || b.value < c.auto.value) {
			a.cheapest = pt
		}
	}
	partition.Divide(a.pool.shares(), a.pool.frames, weights)
	a.pool.epoch.resized = true
}

// state returns one of the paper's four states, with a page's value in place of the device's wait.
func (b *bid) state(price float64) partition.State {
	switch {
	case b.value <= price*(1+steadyBand):
		return partition.Cool
	case math.Abs(b.value-b.lastValue) <= steadyBand*b.lastValue:
		return partition.Warm
	case b.value < b.lastValue:
		return partition.Cooling
	}
	return partition.Warming
}

// adapt tunes the gain. A value that stays on one side of the price calls for
// larger steps, and one that crosses it has overshot. A queue makes a device's
// value swing with a few pages, so the longer it is, the smaller the steps may get.
func (b *bid) adapt(price, congestion float64) {
	if above := b.value > price; above != b.above {
		b.above, b.gain = above, max(b.gain*gainCut, min(b.gain, minGain/(congestion*congestion)))
	} else {
		b.gain = min(b.gain*gainGrowth, maxGain)
	}
}
