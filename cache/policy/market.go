package policy

import (
	"cmp"
	"math"

	"github.com/ballastcache/ballast/partition"
)

const (
	// floorsPerCache sets the pages that a busy partition keeps however little
	// they are worth, so that a page just read is still there a moment later.
	floorsPerCache = 256
	// mostGrowth is how many times its last epoch's misses a consumer may take.
	mostGrowth = 2
	// evenSupply is the part of a supplier's offer that does not depend on its
	// size, so that a small one still shrinks.
	evenSupply = 0.25
	// The gain grows slowly and is cut fast, or alike devices trade pages back
	// and forth. At topGain, twice another's value wins a page for every miss.
	gainGrowth = 1.01
	gainCut    = 0.33
	leastGain  = 0.25
	topGain    = 8
	// After a device has changed, no gain is below alertGain for alertEpochs.
	alertGain   = 4
	alertEpochs = 32
	// steadyBand is how far a value may drift in an epoch and count as constant.
	steadyBand = 0.05
)

// A bid is a partition's side of an epoch's trade.
type bid struct {
	value, lastValue float64 // from appraise
	// demand and supply are the pages that it takes or gives for each multiple
	// by which its value and the price differ. room and spare are the most.
	demand, supply float64
	room, spare    float64
	misses         float64 // pages in a recent epoch
	gain           float64 // multiplies demand and supply
	above          bool    // the price, in the last epoch
	floor          int
}

func (p *Pool) makeBid(pt *part, value, elapsed float64) {
	b, size := &pt.outlook.bid, float64(pt.resident-pt.waiting)
	b.value, b.lastValue = value, b.value
	b.floor, b.gain = pt.Min, cmp.Or(b.gain, 1)
	if p.epoch.ended < p.auto.alertUntil {
		b.gain = max(b.gain, alertGain)
	}
	if pt.outlook.admitted > 0 {
		b.floor = max(pt.Min, p.frames/max(floorsPerCache, 4*len(p.live)))
	}
	// A partition grows only by missing, so more than this would lie unused.
	b.misses = max(float64(pt.outlook.admitted), b.misses/2)
	b.demand = b.misses + max(pt.meanPages, 1)
	b.room = cmp.Or(float64(p.tuning.Increment), mostGrowth*b.demand)
	if pt.Max > 0 {
		b.room = min(b.room, max(0, float64(pt.Max)-size))
	}
	b.supply = elapsed * (size/float64(p.frames) + evenSupply/float64(len(p.live)))
	b.spare = max(0, size-float64(b.floor))
}

// order returns the pages that b takes at a price, or gives if negative.
func (b *bid) order(price float64) float64 {
	if b.value >= price {
		return min(b.room, b.demand*b.gain*(b.value/price-1))
	}
	return -min(b.spare, b.supply*b.gain*(price/b.value-1))
}

// orders sums what consumers would take and suppliers give at a price.
func (p *Pool) orders(price float64) (taken, given float64) {
	for _, pt := range p.live {
		n := pt.outlook.order(price)
		taken, given = taken+max(n, 0), given-min(n, 0)
	}
	return taken, given
}

// clearingPrice finds the price at which suppliers give what consumers take.
func (p *Pool) clearingPrice() float64 {
	low, high := math.Inf(1), 0.0
	for _, pt := range p.live {
		low, high = min(low, pt.outlook.value), max(high, pt.outlook.value)
	}
	for range 24 {
		price := math.Sqrt(low) * math.Sqrt(high)
		if taken, given := p.orders(price); taken > given {
			low = price
		} else {
			high = price
		}
	}
	return high
}

// meanValue is over the partitions that are in use, or 0 if none is.
func (p *Pool) meanValue() float64 {
	sum, n := 0.0, 0.0
	for _, pt := range p.live {
		if pt.resident > 0 || pt.outlook.misses >= 1 {
			sum, n = sum+pt.outlook.value, n+1
		}
	}
	return sum / max(n, 1)
}

// trade moves quota from the partitions whose pages are worth less than the
// price to those whose pages are worth more.
func (p *Pool) trade() {
	mean := p.meanValue()
	if mean == 0 {
		return
	}
	price := p.tuning.Threshold * mean
	if price == 0 {
		price = p.clearingPrice()
	}
	p.auto.price, p.auto.threshold, p.auto.increment = price, price/mean, 1
	p.auto.cheapest = nil
	taken, given := p.orders(price)
	moved := min(taken, given)
	weights := make([]float64, len(p.live))
	total, rounded := 0.0, 0 // rounding the running total keeps the sum at zero
	for i, pt := range p.live {
		b := &pt.outlook.bid
		if n := b.order(price); n > 0 {
			total += n * moved / taken
		} else if n < 0 {
			total += n * moved / given
		}
		n := int(math.Round(total)) - rounded
		rounded += n
		p.auto.increment = max(p.auto.increment, n)
		b.adapt(price, pt.congestion())
		pt.State = b.state(price)
		pt.quota = max(pt.resident-pt.waiting+n, b.floor)
		weights[i] = float64(pt.quota)
		if c := p.auto.cheapest; pt.queued > 1 && (c == nil || b.value < c.outlook.value) {
			p.auto.cheapest = pt
		}
	}
	partition.Divide(p.shares(), p.frames, weights)
	p.epoch.resized = true
	p.retarget()
}

// state is the paper's, with a page's value in place of the device's wait.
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
		b.above, b.gain = above, max(b.gain*gainCut, min(b.gain, leastGain/(congestion*congestion)))
	} else {
		b.gain = min(b.gain*gainGrowth, topGain)
	}
}
