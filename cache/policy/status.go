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
	case last.To > last.From:
		return fmt.Sprintf("Grew to %s of the cache: its wait was %.1f times the mean (%s).", share, last.RelativeWait, last.State)
	case last.To < last.From:
		return fmt.Sprintf("Shrank to %s of the cache: its wait was %.2f of the mean, and another device's was above the threshold.", share, last.RelativeWait)
	}
	return fmt.Sprintf("Has its starting share, %s of the cache: no epoch has called for a change.", share)
}

func (p *Pool) percent(pages int) string {
	return fmt.Sprintf("%.1f%%", 100*float64(pages)/float64(p.frames))
}
