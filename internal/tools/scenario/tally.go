package scenario

import (
	"sort"
	"time"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/size"
)

// A counter sums up requests.
type counter struct {
	requests, errors, bytes int64
	waited                  time.Duration
	latencies               sim.Histogram
}

func (c *counter) add(latency time.Duration, bytes int64, failed bool) {
	c.requests++
	c.waited += latency
	c.latencies.Add(latency)
	if failed {
		c.errors++
	} else {
		c.bytes += bytes
	}
}

func (c *counter) traffic(elapsed time.Duration) Traffic {
	return Traffic{
		Requests:      c.requests,
		Errors:        c.errors,
		ThroughputMBs: float64(c.bytes) / size.MiB / elapsed.Seconds(),
		MeanLatencyUS: float64(c.waited) / float64(max(c.requests, 1)) / 1e3,
		P99LatencyUS:  float64(c.latencies.Quantile(0.99)) / 1e3,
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
	open    map[int][]counter
	spans   []Span
	byPhase []counter
}

func newTally(s *Scenario) *tally {
	t := &tally{s: s, samples: make([]Sample, s.samples()), open: map[int][]counter{}, spans: s.phases()}
	t.byPhase = make([]counter, len(t.spans))
	for i := range t.samples {
		t.samples[i] = Sample{AtSeconds: t.endOf(i).Seconds(), Devices: make([]DeviceSample, len(s.Cache.Devices))}
	}
	return t
}

func (t *tally) endOf(sample int) time.Duration { return time.Duration(sample+1) * t.s.Sample }

func (t *tally) add(device uint32, ended, latency time.Duration, bytes int64, failed bool) {
	sample := max(int(ended/t.s.Sample), t.closed)
	if sample >= len(t.samples) {
		return
	}
	counters := t.open[sample]
	if counters == nil {
		counters = make([]counter, len(t.s.Cache.Devices)+1)
		t.open[sample] = counters
	}
	phase := sort.Search(len(t.spans), func(i int) bool { return t.spans[i].Until > ended })
	for _, c := range []*counter{&counters[device], &counters[len(counters)-1], &t.byPhase[phase]} {
		c.add(latency, bytes, failed)
	}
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
			sample.Devices[i].Traffic = counters[i].traffic(t.s.Sample)
		}
		sample.Traffic = counters[len(sample.Devices)].traffic(t.s.Sample)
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
			Description: t.s.describe(span.From), Traffic: t.byPhase[i].traffic(span.Until - span.From),
		}
		last := max(int(span.Until/t.s.Sample)-1, int(span.From/t.s.Sample))
		for _, d := range t.samples[min(last, t.closed-1)].Devices {
			phase.Partitions = append(phase.Partitions, d.Partition)
		}
		run.Phases = append(run.Phases, phase)
	}
	return run
}
