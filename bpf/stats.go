package bpf

import (
	"iter"
	"time"
)

// Stats is what a disk has done since it was added to a probe.
type Stats struct {
	Reads, Writes Totals
	// Lost counts requests that are known to be missing from the totals: those
	// that could not be timed, or reads that only diskstats has counted.
	Lost uint64
	// Dropped counts requests that are in the totals, but did not fit in a
	// [Stream]'s buffer.
	Dropped uint64
}

// Totals sums the finished requests of one direction. A request counts once,
// however many portions or attempts it took.
type Totals struct {
	Count  uint64
	Errors uint64 // those of Count that failed
	Bytes  uint64
	// Queue is the time from entering the block layer to the last hand-over to
	// the driver, and Service is the rest. A disk without a request queue has
	// only service time. Both wrap around; differences from Sub stay right.
	Queue, Service time.Duration
	// Latency is the distribution of queue plus service time, and
	// ServiceLatency that of service time alone.
	Latency, ServiceLatency Histogram
}

// Add returns the sum of s and other, such as two paths to one disk.
func (s Stats) Add(other Stats) Stats { return s.plus(&other, 1) }

// Sub returns what happened between an earlier reading and s.
func (s Stats) Sub(earlier Stats) Stats { return s.plus(&earlier, -1) }

func (s Stats) plus(other *Stats, sign int64) Stats {
	s.Reads.add(&other.Reads, sign)
	s.Writes.add(&other.Writes, sign)
	s.Lost += uint64(sign) * other.Lost
	s.Dropped += uint64(sign) * other.Dropped
	return s
}

func (t *Totals) add(other *Totals, sign int64) {
	t.Count += uint64(sign) * other.Count
	t.Errors += uint64(sign) * other.Errors
	t.Bytes += uint64(sign) * other.Bytes
	t.Queue += time.Duration(sign) * other.Queue
	t.Service += time.Duration(sign) * other.Service
	for i, count := range other.Latency.counts {
		t.Latency.counts[i] += uint64(sign) * count
		t.ServiceLatency.counts[i] += uint64(sign) * other.ServiceLatency.counts[i]
	}
}

// Mean returns the mean of queue plus service time, or 0 with no requests.
func (t Totals) Mean() time.Duration {
	if t.Count == 0 {
		return 0
	}
	return (t.Queue + t.Service) / time.Duration(t.Count)
}

func totalsOf(d *probeDirection) Totals {
	t := Totals{
		Errors:         d.Errors,
		Bytes:          d.Bytes,
		Queue:          time.Duration(d.QueueNs),
		Service:        time.Duration(d.ServiceNs),
		Latency:        Histogram{d.Buckets},
		ServiceLatency: Histogram{d.ServiceBuckets},
	}
	for _, count := range d.Buckets {
		t.Count += count
	}
	return t
}

// Histogram counts latencies from a microsecond to two minutes, in buckets whose
// width is at most an eighth of their lower bound. The last bucket also takes
// everything slower.
type Histogram struct {
	counts [len(probeDirection{}.Buckets)]uint64
}

// Bucket counts the latencies from Low up to, but not including, High.
type Bucket struct {
	Low, High time.Duration
	Count     uint64
}

// bucketLow is the inverse of bucket_of in probe.c.
func bucketLow(i int) time.Duration {
	const steps, finest = 8, 128 * time.Nanosecond
	if i < steps {
		return time.Duration(i) * finest
	}
	return time.Duration(steps+i%steps) * finest << (i/steps - 1)
}

// Buckets yields the buckets that are not empty, fastest first.
func (h Histogram) Buckets() iter.Seq[Bucket] {
	return func(yield func(Bucket) bool) {
		for i, count := range h.counts {
			if count > 0 && !yield(Bucket{bucketLow(i), bucketLow(i + 1), count}) {
				return
			}
		}
	}
}

// Quantile returns the latency below which the fraction q of requests fell,
// interpolated within its bucket, or 0 with no requests.
func (h Histogram) Quantile(q float64) time.Duration {
	var total uint64
	for _, count := range h.counts {
		total += count
	}
	rank := min(max(q, 0), 1) * float64(total)
	for b := range h.Buckets() {
		if rank <= float64(b.Count) {
			return b.Low + time.Duration(rank/float64(b.Count)*float64(b.High-b.Low))
		}
		rank -= float64(b.Count)
	}
	return 0
}
