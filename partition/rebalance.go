package partition

import (
	"cmp"
	"math"
)

const (
	// steadyBand is how far a wait may drift between epochs and count as constant.
	steadyBand = 0.05
	// The doubling correction is capped at 1/maxStepShare of the cache.
	maxStepShare = 8
)

// DefaultThreshold returns a threshold T for the given number of busy devices.
// It is the paper's 5 from 16 devices on, and lower below that, because a
// relative wait cannot exceed the number of devices.
func DefaultThreshold(devices int) float64 {
	return min(5, 1+4*float64(max(devices, 1)-1)/15)
}

// DefaultIncrement returns the paper's base correction I: 0.2% of the cache.
func DefaultIncrement(pages int) int {
	return max(1, pages/500)
}

// Rebalance ends an epoch. Partitions whose relative wait is above threshold
// consume pages: increment of them when warm, twice as many in each epoch of
// warming, and none when cooling. Partitions with a below-average wait supply
// them. A threshold or increment of 0 selects the default. Rebalance returns
// the number of pages that changed hands.
func Rebalance(parts []*Partition, pages int, threshold float64, increment int) (moved int) {
	total, busy := 0.0, 0
	for _, p := range parts {
		if p.Wait > 0 {
			total += p.Wait
			busy++
		}
	}
	threshold = cmp.Or(threshold, DefaultThreshold(busy))
	increment = min(cmp.Or(increment, DefaultIncrement(pages)), pages)

	var consumers, suppliers []claim
	var wanted, spare int
	for _, p := range parts {
		p.RelativeWait = 0
		if total > 0 {
			p.RelativeWait = p.Wait / total * float64(busy)
		}
		want := min(p.correction(threshold, increment, pages), p.ceiling(pages)-p.Target)
		switch {
		case want > 0:
			consumers = append(consumers, claim{p, float64(want), want})
			wanted += want
		case p.RelativeWait < 1 && p.Target > p.Min:
			suppliers = append(suppliers, claim{p, 1 - p.RelativeWait, p.Target - p.Min})
			spare += p.Target - p.Min
		}
		p.lastWait, p.Wait = p.Wait, 0
	}
	moved = min(wanted, spare)
	if moved > 0 {
		transfer(consumers, moved, +1)
		transfer(suppliers, moved, -1)
	}
	return moved
}

// correction moves p to its next state and returns the pages that it asks for.
func (p *Partition) correction(threshold float64, increment, pages int) int {
	was := p.State
	switch {
	case p.RelativeWait <= threshold:
		p.State = Cool
		return 0
	case math.Abs(p.Wait-p.lastWait) <= steadyBand*p.lastWait:
		p.State = Warm
		return increment
	case p.Wait < p.lastWait:
		p.State = Cooling
		return 0
	}
	p.State = Warming
	if was != Warming {
		p.step = 0
	}
	p.step = max(increment, min(2*p.step, pages/maxStepShare))
	return p.step
}

// A claim is a partition's part in a transfer: its weight, and the most pages
// that it can give or take.
type claim struct {
	part   *Partition
	weight float64
	most   int
}

// transfer spreads pages over the claims, and adds sign times each share to its target.
func transfer(claims []claim, pages, sign int) {
	shares := make([]*Partition, len(claims))
	backing := make([]Partition, len(claims))
	weights := make([]float64, len(claims))
	for i, c := range claims {
		backing[i].Max = c.most
		shares[i], weights[i] = &backing[i], c.weight
	}
	Divide(shares, pages, weights)
	for i, c := range claims {
		if n := shares[i].Target; n > 0 {
			p := c.part
			p.Resized = Resize{From: p.Target, To: p.Target + sign*n, State: p.State, RelativeWait: p.RelativeWait}
			p.Target = p.Resized.To
		}
	}
}
