// Package traffic counts requests and their latencies.
package traffic

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// Tally sums up requests.
type Tally struct {
	Requests int64 `json:"requests"`
	Errors   int64 `json:"errors"`
	// Bytes leaves out the requests that failed.
	Bytes     int64         `json:"bytes"`
	Waited    time.Duration `json:"waited_ns"`
	Latencies Histogram     `json:"latencies_ns"`
}

// Count adds one request.
func (t *Tally) Count(latency time.Duration, bytes int64, failed bool) {
	t.Requests++
	t.Waited += latency
	t.Latencies.Add(latency)
	if failed {
		t.Errors++
	} else {
		t.Bytes += bytes
	}
}

// Merge adds the requests of other, or with a sign of -1 takes them away.
func (t *Tally) Merge(other *Tally, sign int64) {
	t.Requests += sign * other.Requests
	t.Errors += sign * other.Errors
	t.Bytes += sign * other.Bytes
	t.Waited += time.Duration(sign) * other.Waited
	t.Latencies.Merge(&other.Latencies, sign)
}

// ByOp holds a tally for each operation that has had requests, under its name.
type ByOp map[string]*Tally

// Merge is [Tally.Merge] for each operation.
func (b ByOp) Merge(other ByOp, sign int64) {
	for name, tally := range other {
		if b[name] == nil {
			b[name] = new(Tally)
		}
		if b[name].Merge(tally, sign); b[name].Requests <= 0 {
			delete(b, name)
		}
	}
}

// Since returns the requests that b has and an earlier reading has not.
func (b ByOp) Since(earlier ByOp) ByOp {
	change := ByOp{}
	change.Merge(b, 1)
	change.Merge(earlier, -1)
	return change
}

// Total sums up all operations.
func (b ByOp) Total() *Tally {
	total := new(Tally)
	for _, tally := range b {
		total.Merge(tally, 1)
	}
	return total
}

// Summary describes the requests of one operation in a report.
type Summary struct {
	Count  int64   `json:"count"`
	Errors int64   `json:"errors"`
	Bytes  int64   `json:"bytes"`
	MeanUS float64 `json:"mean_us"`
	P50US  float64 `json:"p50_us"`
	P99US  float64 `json:"p99_us"`
	MaxUS  float64 `json:"max_us"`
}

// Summary reduces the tally to a few figures.
func (t *Tally) Summary() Summary {
	us := func(q float64) float64 { return float64(t.Latencies.Quantile(q)) / 1e3 }
	return Summary{
		Count: t.Requests, Errors: t.Errors, Bytes: t.Bytes,
		MeanUS: float64(t.Waited) / float64(max(t.Requests, 1)) / 1e3, P50US: us(0.5), P99US: us(0.99), MaxUS: us(1),
	}
}

// Summaries is [Tally.Summary] for each operation.
func (b ByOp) Summaries() map[string]Summary {
	summaries := map[string]Summary{}
	for name, tally := range b {
		summaries[name] = tally.Summary()
	}
	return summaries
}

// Meter times the requests of one device's clients, but only while somebody
// watches: otherwise it costs a request one atomic load. The zero Meter is off,
// and so is a nil one. It is safe for concurrent use.
type Meter struct {
	on atomic.Bool

	mu    sync.Mutex
	until time.Time
	ops   [model.NumOps]*Tally
}

// Watch keeps the meter on for at least that long.
func (m *Meter) Watch(length time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if until := time.Now().Add(length); until.After(m.until) {
		m.until = until
		m.on.Store(true)
	}
}

// Begin returns the time at which a request starts, or zero if the meter is off.
func (m *Meter) Begin() time.Time {
	if m == nil || !m.on.Load() {
		return time.Time{}
	}
	return time.Now()
}

// End counts a request for which Begin returned began.
func (m *Meter) End(began time.Time, op model.Op, bytes int64, failed bool) {
	if !began.IsZero() {
		m.count(began, op, bytes, failed)
	}
}

func (m *Meter) count(began time.Time, op model.Op, bytes int64, failed bool) {
	latency := time.Since(began)
	m.mu.Lock()
	defer m.mu.Unlock()
	if began.After(m.until) {
		m.on.Store(false)
		return
	}
	if m.ops[op] == nil {
		m.ops[op] = new(Tally)
	}
	m.ops[op].Count(latency, bytes, failed)
}

// Read returns everything that the meter has counted.
func (m *Meter) Read() ByOp {
	m.mu.Lock()
	defer m.mu.Unlock()
	reading := ByOp{}
	for op, tally := range m.ops {
		if tally != nil {
			reading[model.Op(op).String()] = new(*tally)
		}
	}
	return reading
}
