package drill

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/storage/inject"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// maxSamples bounds a run's timeline. A longer run has its phases, but no more samples.
const maxSamples = 3600

// A player starts a run's faults on time, and cuts its traffic into phases and samples.
type player struct {
	job    *job
	faults *inject.Injector
	meter  *traffic.Meter
	began  time.Time

	changes       []time.Duration // the times still to come at which a fault starts or ends
	phase, sample interval
	phases        []Phase
	samples       []Sample
}

// An interval is open from a time, at which the meter had a reading.
type interval struct {
	from    time.Duration
	reading traffic.ByOp
}

// cut returns the interval's traffic, and opens the next interval.
func (i *interval) cut(at time.Duration, reading traffic.ByOp) traffic.ByOp {
	counted := reading.Since(i.reading)
	*i = interval{at, reading}
	return counted
}

func newPlayer(j *job, faults *inject.Injector, meter *traffic.Meter) *player {
	p := &player{job: j, faults: faults, meter: meter, began: time.Now()}
	for _, f := range j.Faults {
		p.changes = append(p.changes, f.From, cmp.Or(f.Until, f.From))
	}
	slices.Sort(p.changes)
	p.changes = slices.Compact(p.changes)
	return p
}

// play returns when the command has exited, or is to be stopped.
func (p *player) play(ctx context.Context, exited <-chan struct{}) (timedOut bool, err error) {
	limit := cmp.Or(p.job.Timeout, forever)
	for err == nil {
		next := limit
		if len(p.changes) > 0 {
			next = min(next, p.changes[0])
		}
		if p.sampling() {
			next = min(next, p.sample.from+p.job.Sample)
		}
		select {
		case <-exited:
			return false, nil
		case <-ctx.Done():
			return false, ctx.Err()
		case <-time.After(next - time.Since(p.began)):
		}
		if next == limit {
			return true, nil
		}
		err = p.advance(next)
	}
	return false, err
}

// sampling reports whether the run has a timeline, which is only of use if its
// faults vary in time.
func (p *player) sampling() bool {
	return len(p.samples) < maxSamples && slices.ContainsFunc(p.job.Faults, func(f timedFault) bool {
		return f.From > 0 || f.Until > 0 || f.Rule.Period > 0 || f.Rule.Ramp > 0
	})
}

// advance does whatever is due at a time.
func (p *player) advance(at time.Duration) error {
	if p.sampling() && at == p.sample.from+p.job.Sample {
		total := p.sample.cut(at, p.meter.Read()).Total()
		p.samples = append(p.samples, Sample{AtSeconds: at.Seconds(), Summary: total.Summary()})
	}
	if len(p.changes) == 0 || p.changes[0] != at {
		return nil
	}
	if p.changes = p.changes[1:]; at > 0 {
		p.endPhase(at, p.meter.Read())
	}
	for i, f := range p.job.Faults {
		if f.From != at {
			continue
		}
		var length time.Duration
		if f.Until > 0 {
			// A moment longer, so that the requests that it lets go fall in the next phase.
			length = max(f.Until-time.Since(p.began), 0) + time.Millisecond
		}
		if err := p.faults.Add(f.Rule, p.job.Seed+uint64(i)<<32, length); err != nil {
			return err
		}
	}
	return nil
}

func (p *player) endPhase(at time.Duration, reading traffic.ByOp) {
	var inForce []string
	for _, f := range p.job.Faults {
		if f.holdsAt(p.phase.from) {
			inForce = append(inForce, f.Rule.String())
		}
	}
	phase := Phase{FromSeconds: p.phase.from.Seconds(), UntilSeconds: at.Seconds(), Description: cmp.Or(strings.Join(inForce, "; "), "no fault")}
	phase.Operations = p.phase.cut(at, reading).Summaries()
	p.phases = append(p.phases, phase)
}

// finish gives run its operations, and its phases if the faults changed during it.
func (p *player) finish(run *Run) {
	reading := p.meter.Read()
	if len(p.phases) > 0 {
		p.endPhase(time.Duration(run.Seconds*float64(time.Second)), reading)
	}
	run.Operations, run.Phases, run.Samples = operations(reading, p.faults), p.phases, p.samples
}
