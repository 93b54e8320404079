package advise

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/trace"
)

// The values of [Device.LatencySource].
const (
	fromTrace  = "trace"
	fromDaemon = "daemon"
	given      = "given"
	assumed    = "assumed"
)

// speed describes how fast a device serves the workload's mean request.
type speed struct {
	read, write time.Duration
	channels    int
	source      string
	// model is nil if the fields above are all that is known.
	model *model.Model
	// queued is set if the times may include waits behind other requests.
	queued bool
}

// flat returns a model that always takes the mean time.
func (s speed) flat() (model.Model, error) {
	always := func(d time.Duration) model.Histogram {
		us := float64(min(max(d, time.Microsecond), time.Hour)) / 1e3
		return model.Histogram{Buckets: []model.Bucket{{LowUS: us, HighUS: us, Count: 1}}}
	}
	return model.Profile{Channels: s.channels, Reads: always(s.read), Writes: always(s.write)}.Model()
}

// activity finds the busy periods, in which at least one request was in flight.
// Requests may be added in the order of their starts or of their ends.
type activity struct {
	recent []busyPeriod // disjoint, oldest first
	// waited sums the latencies, and busy the periods' lengths. firsts sums the latency
	// of each period's first request, which met no queue.
	waited, busy, firsts float64
	requests, periods    float64
}

type busyPeriod struct{ start, end, first time.Duration }

func (a *activity) add(start, latency time.Duration) {
	const remembered = 1024
	s, from := busyPeriod{start, start + latency, latency}, len(a.recent)
	for from > 0 && a.recent[from-1].end > start {
		from--
	}
	to := from
	for ; to < len(a.recent) && a.recent[to].start < s.end; to++ {
		old := a.recent[to]
		a.count(old, -1)
		if s.end = max(s.end, old.end); old.start <= s.start {
			s.start, s.first = old.start, old.first
		}
	}
	a.count(s, 1)
	a.requests, a.waited = a.requests+1, a.waited+float64(latency)
	if a.recent = slices.Replace(a.recent, from, to, s); len(a.recent) > remembered {
		a.recent = slices.Delete(a.recent, 0, remembered/2)
	}
}

func (a *activity) count(s busyPeriod, sign float64) {
	a.periods, a.busy, a.firsts = a.periods+sign, a.busy+sign*float64(s.end-s.start), a.firsts+sign*float64(s.first)
}

// inFlight returns the mean number of requests in flight during busy periods.
func (a *activity) inFlight() float64 { return a.waited / max(a.busy, 1) }

func (w *workload) findSpeeds() {
	seen := w.clientsSeen()
	w.clients = cmp.Or(w.Clients, seen)
	var dealt []sim.Device
	if len(w.Models) > 0 {
		dealt = sim.Assign(w.summary.Devices, w.Models)
	}
	for id, d := range w.devices {
		switch origin := w.summary.Origins[d.name]; {
		case dealt != nil:
			d.speed = d.speedFromModel(dealt[id].Model, given)
		case d.activity.requests > 0:
			d.speed = d.speedFromLatencies(w.duration > 0)
		case origin.Waited > 0 && origin.Count > 0 || origin.Cost > 0:
			d.speed = d.speedFromDaemon(origin, seen, w.page)
		default:
			d.speed = d.speedFromModel(model.HDD(), assumed)
		}
		if w.summary.Layer == trace.LayerPageCache {
			// These writes only reached the kernel's cache. Any fsync counts as the program's own time.
			d.speed.write, d.speed.model = 0, nil
		}
	}
}

// clientsSeen estimates the number of clients from the trace's latencies, by
// Little's law.
func (w *workload) clientsSeen() int {
	if w.duration == 0 {
		return 1
	}
	inFlight := w.activity.inFlight()
	for _, origin := range w.summary.Origins {
		inFlight += float64(origin.Waited) / float64(w.duration)
	}
	return roundCount(inFlight, sim.MaxClients)
}

func roundCount(x float64, most int) int { return int(min(max(math.Round(x), 1), float64(most))) }

func (d *device) speedFromModel(m model.Model, source string) speed {
	return speed{
		read: m.Expected(int64(d.reads.meanBytes())), write: m.Expected(int64(d.writes.meanBytes())),
		channels: max(m.Channels, 1), source: source, model: &m,
	}
}

// speedFromLatencies estimates a device's speed from the trace's latencies. If
// the trace has times, it removes the queueing from them.
func (d *device) speedFromLatencies(clocked bool) speed {
	const (
		overlapping = 1.1
		fewPeriods  = 8
	)
	a := &d.activity
	mean := func(t traffic) float64 { return cmp.Or(t.waited/float64(max(t.timed, 1)), a.waited/a.requests) }
	s, unqueued := speed{source: fromTrace, channels: usualChannels(time.Duration(mean(d.reads)))}, 1.0
	// served estimates how many requests the device worked on at once.
	switch inFlight, served := a.inFlight(), a.firsts/a.periods*a.requests/a.busy; {
	case !clocked || inFlight < overlapping:
	case served-1 < (inFlight-1)/2:
		s.channels = roundCount(served, model.MaxChannels)
		unqueued = min(float64(s.channels)/inFlight, 1)
	default:
		s.channels, s.queued = max(s.channels, roundCount(math.Ceil(inFlight), model.MaxChannels)), a.periods < fewPeriods
	}
	s.read, s.write = time.Duration(mean(d.reads)*unqueued), time.Duration(mean(d.writes)*unqueued)
	return s
}

// speedFromDaemon estimates a device's speed from a daemon's totals, which
// include any queueing.
func (d *device) speedFromDaemon(origin trace.OriginReads, clients int, page int64) speed {
	read := float64(origin.Cost)
	if origin.Count > 0 && origin.Waited > 0 {
		// One read-ahead does the work of several requests.
		requests := float64(origin.Bytes) / (d.reads.meanPages() * float64(page))
		read = float64(origin.Waited) / max(float64(origin.Count), requests)
	}
	latency := time.Duration(read)
	return speed{read: latency, write: latency, channels: min(max(usualChannels(latency), clients), model.MaxChannels), source: fromDaemon, queued: clients > 1}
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
