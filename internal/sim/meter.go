package sim

import (
	"math"
	"time"

	"github.com/ballastcache/ballast/internal/storage/traffic"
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

type snapshot struct {
	tally
	latencies traffic.Histogram
}

// A meter measures throughput and latency after the warm-up. The warm-up is a
// fraction of a trace whose length is not known in advance. So the meter saves a
// snapshot each time the count of requests grows by 3%, and at the end subtracts
// the last one from within the warm-up.
type meter struct {
	snapshot
	warmup       float64
	snapshots    []*snapshot // the first is the latest that is known to lie within the warm-up
	nextSnapshot int64
}

func (m *meter) add(now, latency time.Duration, bytes int64, failed bool) {
	if m.requests == m.nextSnapshot {
		m.takeSnapshot(now)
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

func (m *meter) takeSnapshot(now time.Duration) {
	m.at = now
	kept := m.snapshot
	m.snapshots = append(m.snapshots, &kept)
	m.dropOldSnapshots()
	m.nextSnapshot += m.requests/32 + 1
	if m.warmup == 0 {
		m.nextSnapshot = -1
	}
}

func (m *meter) dropOldSnapshots() {
	for len(m.snapshots) > 1 && float64(m.snapshots[1].requests) <= m.warmup*float64(m.requests) {
		m.snapshots[0], m.snapshots = nil, m.snapshots[1:]
	}
}

func (m *meter) finish(now time.Duration, r *Result) {
	m.at = now
	m.dropOldSnapshots()
	start := m.snapshots[0]
	m.latencies.Merge(&start.latencies, -1)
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

// finish computes each interval's rates. A device that first appears late in the
// trace gets empty partitions in the earlier samples.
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
