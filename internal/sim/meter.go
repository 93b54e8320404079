package sim

import (
	"math"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

// tally sums the requests issued up to a moment.
type tally struct {
	at       time.Duration
	requests int64
	errors   int64
	bytes    float64
	waited   float64 // nanoseconds
}

// since returns the rates and the mean latency from an earlier tally to t.
func (t tally) since(earlier tally) (mibPerSecond, requestsPerSecond, meanUS float64) {
	seconds, requests := max(t.at-earlier.at, 1).Seconds(), float64(t.requests-earlier.requests)
	return (t.bytes - earlier.bytes) / size.MiB / seconds, requests / seconds, (t.waited - earlier.waited) / max(requests, 1) / 1e3
}

type reading struct {
	tally
	latencies Histogram
}

// A meter measures throughput and latency after a warm-up that is a fraction of
// a trace of unknown length. It keeps a reading at every 3% of growth, and in
// the end subtracts the one nearest below that fraction.
type meter struct {
	reading
	warmup   float64
	readings []*reading // the first is the best start so far
	nextKeep int64
}

func (m *meter) add(now, latency time.Duration, bytes int64, failed bool) {
	if m.requests == m.nextKeep {
		m.keep(now)
	}
	m.requests++
	m.waited += float64(latency)
	m.latencies.Add(latency)
	if failed {
		m.errors++
	} else {
		m.bytes += float64(bytes)
	}
}

func (m *meter) keep(now time.Duration) {
	m.at = now
	kept := m.reading
	m.readings = append(m.readings, &kept)
	m.forget()
	m.nextKeep += m.requests/32 + 1
	if m.warmup == 0 {
		m.nextKeep = -1
	}
}

func (m *meter) forget() {
	for len(m.readings) > 1 && float64(m.readings[1].requests) <= m.warmup*float64(m.requests) {
		m.readings[0], m.readings = nil, m.readings[1:]
	}
}

func (m *meter) finish(now time.Duration, r *Result) {
	m.at = now
	m.forget()
	start := m.readings[0]
	m.latencies.subtract(&start.latencies)
	r.Requests, r.Errors, r.Seconds = m.requests, m.errors, now.Seconds()
	r.ThroughputMBs, r.RequestsPerSecond, r.MeanLatencyUS = m.since(start.tally)
	r.P99LatencyUS = float64(m.latencies.Quantile(0.99)) / 1e3
}

// A timeline keeps evenly spaced samples. Once it has its limit, it drops every
// other one and doubles the spacing.
type timeline struct {
	samples     []Sample
	every, next time.Duration
	limit       int
}

func newTimeline(cfg Config) timeline {
	switch {
	case cfg.SampleEvery > 0:
		return timeline{every: cfg.SampleEvery, next: cfg.SampleEvery, limit: 1 << 16}
	case cfg.Timeline:
		// Doubled often enough, this spacing comes to whole seconds.
		return timeline{every: time.Second / 512, next: time.Second / 512, limit: 200}
	}
	return timeline{next: math.MaxInt64}
}

func (t *timeline) add(s Sample) {
	t.samples = append(t.samples, s)
	if len(t.samples) == t.limit {
		for i := range t.limit / 2 {
			t.samples[i] = t.samples[2*i+1]
		}
		t.samples, t.every = t.samples[:t.limit/2], 2*t.every
	}
	t.next += t.every
}

// finish works out each interval's rates. Devices that came late get empty
// partitions in the samples before.
func (t *timeline) finish(devices int) []Sample {
	var before tally
	for i := range t.samples {
		s := &t.samples[i]
		s.At, s.Requests, s.Errors = s.tally.at, s.tally.requests, s.tally.errors
		s.ThroughputMBs, s.RequestsPerSecond, s.MeanLatencyUS = s.tally.since(before)
		for len(s.Partitions) < devices {
			s.Partitions = append(s.Partitions, Partition{State: "cool"})
		}
		before = s.tally
	}
	return t.samples
}
