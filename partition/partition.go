// Package partition decides how many pages of a cache each device gets, after
// Forney, Arpaci-Dusseau and Arpaci-Dusseau, "Storage-Aware Caching" (FAST
// 2002).
//
// The caller keeps one [Partition] for each device. [Divide] sets the first
// targets, [Rebalance] corrects them at the end of each epoch, and a [Lottery]
// picks the partition that gives up the next page. The package does no I/O and
// reads no clock, so equal inputs give equal results. Sizes are in pages.
// Nothing in it is safe for concurrent use.
package partition

import (
	"cmp"
	"math"
)

// State says how a partition's wait stands against the threshold.
type State uint8

// The four states.
const (
	Cool    State = iota // at or below the threshold
	Warming              // above it and rising
	Cooling              // above it and falling
	Warm                 // above it and steady
)

// String returns "cool", "warming", "cooling" or "warm".
func (s State) String() string {
	return cmp.Or(stateNames[s], "cool")
}

var stateNames = map[State]string{Warming: "warming", Cooling: "cooling", Warm: "warm"}

// Partition is one device's share of the cache. Its zero value is ready to use.
type Partition struct {
	// Min and Max bound Target. A Max of 0 means no limit.
	Min, Max int
	// Wait is the time spent waiting for the device in this epoch, in any one
	// unit. The caller adds to it, and Rebalance clears it.
	Wait float64

	// Target is the size that the partition should have.
	Target int
	// State and RelativeWait describe the last epoch. RelativeWait is Wait
	// divided by the mean over the devices that were not idle.
	State        State
	RelativeWait float64
	// Resized records the last time that Rebalance changed Target.
	Resized Resize

	lastWait float64
	step     int // the last correction while warming
}

// Resize records why a target changed. Its zero value means that it never has.
type Resize struct {
	From, To     int
	State        State
	RelativeWait float64
}

// ceiling returns the largest target that p may have in a cache of that many pages.
func (p *Partition) ceiling(pages int) int { return min(cmp.Or(max(p.Max, 0), pages), pages) }

// Divide sets the targets in proportion to weights, as far as each Min and Max
// allow. They add up to pages unless every partition is at its Max. The
// minimums must not add up to more than pages.
func Divide(parts []*Partition, pages int, weights []float64) {
	exact := proportions(parts, pages, weights)
	// Rounding the running total keeps the sum exact.
	total, given := 0.0, 0
	for i, p := range parts {
		total += exact[i]
		p.Target = min(max(int(math.Round(total))-given, p.Min), p.ceiling(pages))
		given += p.Target
	}
}

// proportions pins the partitions that a proportional share would put out of
// bounds, and shares the rest again, until all fit.
func proportions(parts []*Partition, pages int, weights []float64) []float64 {
	const leastWeight = 1e-12 // lets partitions of weight 0 take what the others cannot
	exact := make([]float64, len(parts))
	pinned := make([]bool, len(parts))
	for left := float64(pages); ; {
		var sum, short, excess float64
		for i := range parts {
			if !pinned[i] {
				sum += max(weights[i], leastWeight)
			}
		}
		for i, p := range parts {
			if !pinned[i] {
				exact[i] = left * (max(weights[i], leastWeight) / sum)
				short += max(0, float64(p.Min)-exact[i])
				excess += max(0, exact[i]-float64(p.ceiling(pages)))
			}
		}
		if short == 0 && excess == 0 {
			return exact
		}
		// Pin only those below Min or only those above Max, whichever are out by more
		// in sum. The others may fit once the rest has been shared again.
		for i, p := range parts {
			bound := min(max(exact[i], float64(p.Min)), float64(p.ceiling(pages)))
			if !pinned[i] && bound != exact[i] && (bound > exact[i]) == (short >= excess) {
				exact[i], pinned[i] = bound, true
				left -= bound
			}
		}
	}
}
