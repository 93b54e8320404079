package policy

import (
	"fmt"
	"time"

	"github.com/ballastcache/ballast/partition"
)

// PartitionStatus is a snapshot of one partition.
type PartitionStatus struct {
	State partition.State
	// Target equals Resident under the policies that set no targets.
	Target, Resident int
	Cost             time.Duration // what a miss costs now, before its weight
	RelativeWait     float64       // the last epoch's wait over the busy devices' mean
	Reason           string        // one sentence on why it has this size
}

// Status describes a partition.
func (p *Pool) Status(part int) PartitionStatus {
	pt := p.parts[part]
	s := PartitionStatus{
		State:        pt.State,
		Target:       pt.Target,
		Resident:     pt.resident,
		Cost:         pt.cost(),
		RelativeWait: pt.RelativeWait,
		Reason:       p.reason(pt),
	}
	if p.design.sizing == noTargets {
		s.Target = pt.resident
	}
	return s
}

func (p *Pool) reason(pt *part) string {
	share := p.percent(pt.Target)
	switch last := pt.Resized; {
	case p.design.order == noOrder:
		return "The policy none caches nothing."
	case p.design.sizing == noTargets:
		return fmt.Sprintf("Holds %s of the cache: %s sets no targets, so its pages compete one by one.", p.percent(pt.resident), p.design.name)
	case pt.Max > 0 && pt.Target == pt.Max:
		return fmt.Sprintf("Held at its max, %s of the cache.", share)
	case pt.Min > 0 && pt.Target == pt.Min:
		return fmt.Sprintf("Held at its min, %s of the cache.", share)
	case len(p.live) == 1:
		return "Has the whole cache, as the only device."
	case p.design.sizing == byExpectedCost:
		return fmt.Sprintf("Fixed at %s of the cache, in proportion to the expected cost of a miss.", share)
	case p.auto != nil && pt.auto.value > 0:
		return p.autoReason(pt)
	case last.To > last.From:
		return fmt.Sprintf("Grew to %s of the cache: its wait was %.1f times the mean (%s).", share, last.RelativeWait, last.State)
	case last.To < last.From:
		return fmt.Sprintf("Shrank to %s of the cache: its wait was %.2f of the mean, and another device's was above the threshold.", share, last.RelativeWait)
	}
	return fmt.Sprintf("Has its starting share, %s of the cache: no epoch has called for a change.", share)
}

// autoReason explains a partition's size by comparing the value of its pages with the last price.
func (p *Pool) autoReason(pt *part) string {
	const alike = 1.5
	o, share := pt.auto, p.percent(pt.Target)
	cost := "a miss costs " + roughly(pt.cost())
	if weight := pt.cfg.weight(); weight != 1 {
		cost += fmt.Sprintf(" at weight %g", weight)
	}
	switch worth := o.value / p.auto.price; {
	case p.inUse < p.frames:
		return fmt.Sprintf("Holds %s of the cache, and takes what it reads while there is free memory.", p.percent(pt.resident))
	case o.misses < 1 && worth < 1:
		return fmt.Sprintf("Down to %s of the cache: its pages are hardly used, so busier devices take them.", share)
	case o.misses < 1:
		return fmt.Sprintf("Keeps %s of the cache: that holds nearly all it reads, and %s.", share, cost)
	case worth > alike:
		return fmt.Sprintf("Has %s of the cache and first claim on more: %s, and its pages save more waiting than others'.", share, cost)
	case worth < 1/alike:
		return fmt.Sprintf("Down to %s of the cache: %s, but its evicted pages return too seldom to beat other devices' savings.", share, cost)
	}
	return fmt.Sprintf("Settled at %s of the cache: %s, and moving pages to or from it would save little waiting.", share, cost)
}

// roughly prints a duration to two or three digits.
func roughly(d time.Duration) string {
	unit := time.Duration(1)
	for unit*1000 <= d && unit < time.Second {
		unit *= 10
	}
	return d.Round(unit).String()
}

func (p *Pool) percent(pages int) string {
	return fmt.Sprintf("%.1f%%", 100*float64(pages)/float64(p.frames))
}
