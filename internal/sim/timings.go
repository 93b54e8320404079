package sim

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/trace"
)

// Speed is how fast a device serves a trace's mean request.
type Speed struct {
	Read, Write time.Duration
	Channels    int
	// Queued is set if the times may include waits behind other requests.
	Queued bool
}

// Model returns a device that always takes the mean time.
func (s Speed) Model() (model.Model, error) {
	always := func(d time.Duration) model.Histogram {
		us := float64(min(max(d, time.Microsecond), time.Hour)) / 1e3
		return model.Histogram{Buckets: []model.Bucket{{LowUS: us, HighUS: us, Count: 1}}}
	}
	return model.Profile{
		Device:   fmt.Sprintf("recorded %dus:%d", max(s.Read.Microseconds(), 1), s.Channels),
		Channels: s.Channels, Reads: always(s.Read), Writes: always(s.Write),
	}.Model()
}

// Timings gathers the latencies of a trace's requests, which may be added in the
// order of their starts or of their ends. It finds the busy periods, in which at
// least one request was in flight.
type Timings struct {
	reads, writes latencySum
	clocked       bool         // the requests have times
	recent        []busyPeriod // disjoint, oldest first
	// busy sums the periods' lengths. firsts sums the latency of each period's first
	// request, which met no queue.
	periods, busy, firsts float64
	readCount, readBytes  float64 // with a latency or without
}

type latencySum struct{ requests, waited float64 }

type busyPeriod struct{ start, end, first time.Duration }

// Add counts a request.
func (t *Timings) Add(r *trace.Request) {
	const remembered = 1024
	sum := &t.writes
	if !r.Write {
		sum, t.readCount, t.readBytes = &t.reads, t.readCount+1, t.readBytes+float64(r.Length)
	}
	if r.Latency <= 0 {
		return
	}
	sum.requests, sum.waited, t.clocked = sum.requests+1, sum.waited+float64(r.Latency), t.clocked || r.Time > 0
	s, from := busyPeriod{r.Time, r.Time + r.Latency, r.Latency}, len(t.recent)
	for from > 0 && t.recent[from-1].end > r.Time {
		from--
	}
	to := from
	for ; to < len(t.recent) && t.recent[to].start < s.end; to++ {
		old := t.recent[to]
		t.count(old, -1)
		if s.end = max(s.end, old.end); old.start <= s.start {
			s.start, s.first = old.start, old.first
		}
	}
	t.count(s, 1)
	if t.recent = slices.Replace(t.recent, from, to, s); len(t.recent) > remembered {
		t.recent = slices.Delete(t.recent, 0, remembered/2)
	}
}

func (t *Timings) count(s busyPeriod, sign float64) {
	t.periods, t.busy, t.firsts = t.periods+sign, t.busy+sign*float64(s.end-s.start), t.firsts+sign*float64(s.first)
}

// InFlight returns the mean number of requests in flight during busy periods.
func (t *Timings) InFlight() float64 { return (t.reads.waited + t.writes.waited) / max(t.busy, 1) }

// Speed estimates a device's speed from its requests' latencies, or reports that
// none had one. If they have times, it removes the queueing.
func (t *Timings) Speed() (s Speed, ok bool) {
	const (
		overlapping = 1.1
		fewPeriods  = 8
	)
	requests := t.reads.requests + t.writes.requests
	if requests == 0 {
		return s, false
	}
	mean := func(sum latencySum) float64 {
		return cmp.Or(sum.waited/max(sum.requests, 1), (t.reads.waited+t.writes.waited)/requests)
	}
	channels := func(n float64) int { return int(min(max(n, 1), model.MaxChannels)) }
	s.Channels = usualChannels(time.Duration(mean(t.reads)))
	unqueued := 1.0
	// served estimates how many requests the device worked on at once.
	switch inFlight, served := t.InFlight(), t.firsts/t.periods*requests/t.busy; {
	case !t.clocked || inFlight < overlapping:
	case served-1 < (inFlight-1)/2:
		s.Channels = channels(math.Round(served))
		unqueued = min(float64(s.Channels)/inFlight, 1)
	default:
		s.Channels, s.Queued = max(s.Channels, channels(math.Ceil(inFlight))), t.periods < fewPeriods
	}
	s.Read, s.Write = time.Duration(mean(t.reads)*unqueued), time.Duration(mean(t.writes)*unqueued)
	return s, true
}

// DaemonSpeed estimates a device's speed from the totals of a daemon that had so
// many clients, or reports that it has none. The totals include any queueing.
func DaemonSpeed(origin trace.OriginReads, meanReadBytes float64, clients int) (s Speed, ok bool) {
	read := origin.Cost
	if origin.Count > 0 && origin.Waited > 0 {
		// One read-ahead does the work of several requests.
		read = time.Duration(float64(origin.Waited) / max(float64(origin.Count), float64(origin.Bytes)/meanReadBytes))
	}
	return Speed{Read: read, Write: read, Channels: min(max(usualChannels(read), clients), model.MaxChannels), Queued: clients > 1}, read > 0
}

// usualChannels guesses how many requests a device serves at once, from the
// model nearest in speed. It is for devices that never showed a queue.
func usualChannels(latency time.Duration) int {
	switch {
	case latency < 500*time.Microsecond:
		return model.SSD().Channels
	case latency < 4*time.Millisecond:
		return model.NAS().Channels
	}
	return model.HDD().Channels
}

// speedOf returns the speed that the trace recorded for a device, if any.
func (s Summary) speedOf(id int) (Speed, bool) {
	t := new(Timings)
	if id < len(s.Timings) {
		t = &s.Timings[id]
	}
	if speed, ok := t.Speed(); ok {
		return speed, true
	}
	return DaemonSpeed(s.Origins[s.Devices[id]], max(t.readBytes/max(t.readCount, 1), float64(s.PageBytes)), 1)
}
