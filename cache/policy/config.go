package policy

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"
)

// Default is the policy that an empty Config.Name selects.
const Default = "auto"

// A design is a policy, spelled out as three independent choices.
type design struct {
	name    string
	order   order
	victims victimRule
	sizing  sizing
}

// order is how pages are ranked inside a partition.
type order uint8

const (
	noOrder order = iota // nothing is cached
	byClock
	byProbation
	byRecency
	byCredit
)

// victimRule is how the partition that gives up a page is chosen.
type victimRule uint8

const (
	lowestRank victimRule = iota // the one that holds the worst page of the whole cache
	byLottery                    // the inverse lottery
	ownFirst                     // the one that wants the page, once it has reached its target
	ownAndTrim                   // the same, and suppliers shrink as soon as an epoch ends
)

// sizing is how targets are set.
type sizing uint8

const (
	noTargets sizing = iota
	byExpectedCost
	byWait
	byGain
)

var designs = []design{
	{"auto", byProbation, ownFirst, byGain},
	{"lazy-clock", byClock, byLottery, byWait},
	{"partitioned-clock", byClock, ownFirst, byWait},
	{"lazy-lru", byRecency, byLottery, byWait},
	{"eager-lru", byRecency, ownAndTrim, byWait},
	{"static", byRecency, ownFirst, byExpectedCost},
	{"landlord", byCredit, lowestRank, noTargets},
	{"clock", byClock, lowestRank, noTargets},
	{"lru", byRecency, lowestRank, noTargets},
	{"none", noOrder, lowestRank, noTargets},
}

// Names lists the policies.
func Names() []string {
	names := make([]string, len(designs))
	for i, d := range designs {
		names[i] = d.name
	}
	return names
}

func designNamed(name string) (design, error) {
	for _, d := range designs {
		if strings.EqualFold(d.name, cmp.Or(name, Default)) {
			return d, nil
		}
	}
	return design{}, fmt.Errorf("unknown policy %q: choose one of %s", name, strings.Join(Names(), ", "))
}

// Config describes a Pool.
type Config struct {
	Name   string // one of Names, in any letter case; "" is Default
	Frames int    // the size of the cache
	Seed   uint64 // for the lottery
	Tuning
	// LiteralLottery gives tickets to every partition, as the paper's text
	// does, and not only to those above their target. It is for comparison.
	LiteralLottery bool
}

// Tuning holds the paper's three parameters. A zero field is derived or
// adapted, and any other value is pinned.
type Tuning struct {
	Window    int     // W: device requests in an epoch
	Threshold float64 // T: how far above the mean a consumer must be
	Increment int     // I: the base correction, in pages
}

// Check reports whether t can work with that many partitions; 0 means that
// their number is not known yet.
func (t Tuning) Check(partitions int) error {
	switch {
	case t.Window < 0:
		return fmt.Errorf("window %d is negative: give a number of device requests, or 0 to derive it", t.Window)
	case t.Increment < 0:
		return fmt.Errorf("increment %d is negative: give a number of pages, or 0 to derive it", t.Increment)
	case t.Threshold == 0:
		return nil
	case !(t.Threshold >= 1) || math.IsInf(t.Threshold, 0):
		return fmt.Errorf("threshold %g is not a multiple of the mean wait: give a number from 1 up, or 0 to derive it", t.Threshold)
	case partitions == 1:
		return fmt.Errorf("threshold %g can never be passed with one device: leave it unset", t.Threshold)
	case partitions > 0 && t.Threshold >= float64(partitions):
		return fmt.Errorf("threshold %g can never be passed with %d devices: give one below %[2]d, or leave it unset", t.Threshold, partitions)
	}
	return nil
}

// PartitionConfig describes one device's partition.
type PartitionConfig struct {
	// Min is the size below which other partitions cannot push this one, and
	// Max the size that it cannot exceed. A Max of 0 means no limit.
	Min, Max int
	// Weight multiplies the cost of a miss; 0 means 1.
	Weight float64
	// ExpectedCost is the cost of a miss until one has been measured. The
	// static policy divides the cache by it.
	ExpectedCost time.Duration
	// Hits returns the partition's page hits so far. It is called only when an
	// epoch ends. It may be nil, but auto is then slower to follow a new working set.
	Hits func() uint64
}

func (c PartitionConfig) check() error {
	switch {
	case c.Min < 0 || c.Max < 0:
		return errors.New("a device's min and max cannot be negative")
	case c.Max > 0 && c.Min > c.Max:
		return fmt.Errorf("min (%d pages) is above max (%d pages): lower min or raise max", c.Min, c.Max)
	case !(c.Weight >= 0) || math.IsInf(c.Weight, 0):
		return fmt.Errorf("cost weight %g is not usable: give a number above 0", c.Weight)
	}
	return nil
}

// weight is bounded so that no cost overflows or vanishes when multiplied by it.
func (c PartitionConfig) weight() float64 { return min(max(cmp.Or(c.Weight, 1), 1e-100), 1e100) }
