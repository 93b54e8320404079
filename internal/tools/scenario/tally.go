package scenario

import (
	"sort"
	"time"

	"github.com/ballastcache/ballast/internal/storage/traffic"
	"github.com/ballastcache/ballast/internal/text/size"
)

func trafficOf(c *traffic.Tally, elapsed time.Duration) Traffic {
	summary := c.Summary()
	return Traffic{
		Requests:      c.Requests,
		Errors:        c.Errors,
		ThroughputMBs: float64(c.Bytes) / size.MiB / elapsed.Seconds(),
		MeanLatencyUS: summary.MeanUS,
		P99LatencyUS:  summary.P99US,
	}
}

// A tally sorts requests into samples and phases by when they end. It is not
// safe for concurrent use.
type tally struct {
	s       *Scenario
	samples []Sample
	// closed is how many samples are complete. open has counters for later ones:
	// one for each device, and then their sum.
	closed  int
	open    map[int][]traffic.Tally
	spans   []Span
	byPhase []traffic.Tally
	// served holds, for each phase, what a live daemon counted of all its clients.
	served []traffic.ByOp
}

func newTally(s *Scenario) *tally {
	t := &tally{s: s, samples: make([]Sample, s.samples()), open: map[int][]traffic.Tally{}, spans: s.phases()}
	t.byPhase = make([]traffic.Tally, len(t.spans))
	for range t.spans {
		t.served = append(t.served, traffic.ByOp{})
	}
	for i := range t.samples {
		t.samples[i] = Sample{AtSeconds: t.endOf(i).Seconds(), Devices: make([]DeviceSample, len(s.Cache.Devices))}
	}
	return t
}

func (t *tally) endOf(sample int) time.Duration { return time.Duration(sample+1) * t.s.Sample }

func (t *tally) phaseAt(at time.Duration) int {
	return sort.Search(len(t.spans), func(i int) bool { return t.spans[i].Until > at })
}

// add counts one of the scenario's own requests.
func (t *tally) add(device uint32, ended, latency time.Duration, bytes int64, failed bool) {
	t.update(int(device), ended, func(c *traffic.Tally) { c.Count(latency, bytes, failed) })
}

// addServed counts what a daemon served between from and the next change of
// sample or phase. It stands in for the traffic of a scenario with no load.
func (t *tally) addServed(device int, from time.Duration, served traffic.ByOp) {
	t.served[t.phaseAt(from)].Merge(served, 1)
	if total := served.Total(); len(t.s.Loads) == 0 {
		t.update(device, from, func(c *traffic.Tally) { c.Merge(total, 1) })
	}
}

// update applies a change to each counter that covers a device at a time.
func (t *tally) update(device int, ended time.Duration, change func(*traffic.Tally)) {
	sample := max(int(ended/t.s.Sample), t.closed)
	if sample >= len(t.samples) {
		return
	}
	counters := t.open[sample]
	if counters == nil {
		counters = make([]traffic.Tally, len(t.s.Cache.Devices)+1)
		t.open[sample] = counters
	}
	change(&counters[device])
	change(&counters[len(counters)-1])
	change(&t.byPhase[t.phaseAt(ended)])
}

// closeUntil completes the samples that end by a time.
func (t *tally) closeUntil(now time.Duration) {
	for ; t.closed < len(t.samples) && t.endOf(t.closed) <= now; t.closed++ {
		sample, counters := &t.samples[t.closed], t.open[t.closed]
		if counters == nil {
			continue
		}
		delete(t.open, t.closed)
		for i := range sample.Devices {
			sample.Devices[i].Traffic = trafficOf(&counters[i], t.s.Sample)
		}
		sample.Traffic = trafficOf(&counters[len(sample.Devices)], t.s.Sample)
	}
}

// finish adds the complete samples, and the phases that they reach, to run. The
// clients stopped at ended.
func (t *tally) finish(run Run, ended time.Duration) Run {
	run.Samples, run.Phases, run.Interrupted = t.samples[:t.closed], []Phase{}, t.closed < len(t.samples)
	for i, span := range t.spans {
		if span.From >= t.endOf(t.closed-1) {
			break
		}
		span.Until = min(span.Until, ended)
		phase := Phase{
			FromSeconds: span.From.Seconds(), UntilSeconds: span.Until.Seconds(),
			Description: t.s.describe(span.From), Traffic: trafficOf(&t.byPhase[i], span.Until-span.From),
			Operations: t.served[i].Summaries(),
		}
		last := max(int(span.Until/t.s.Sample)-1, int(span.From/t.s.Sample))
		for _, d := range t.samples[min(last, t.closed-1)].Devices {
			phase.Partitions = append(phase.Partitions, d.Partition)
		}
		run.Phases = append(run.Phases, phase)
	}
	return run
}
