package advise

import (
	"cmp"
	"math"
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

func recordedSpeed(s sim.Speed, source string) speed {
	return speed{read: s.Read, write: s.Write, channels: s.Channels, queued: s.Queued, source: source}
}

// flat returns a model that always takes the mean time.
func (s speed) flat() (model.Model, error) {
	return sim.Speed{Read: s.read, Write: s.write, Channels: s.channels}.Model()
}

func (w *workload) findSpeeds() {
	seen := w.clientsSeen()
	w.clients = cmp.Or(w.Clients, seen)
	var dealt []sim.Device
	if len(w.Models) > 0 {
		dealt = sim.Assign(w.summary.Devices, w.Models)
	}
	for id, d := range w.devices {
		traced, isTraced := w.summary.Timings[id].Speed()
		served, isServed := sim.DaemonSpeed(w.summary.Origins[d.name], d.reads.meanPages()*float64(w.page), seen)
		switch {
		case dealt != nil:
			d.speed = d.speedFromModel(dealt[id].Model, given)
		case isTraced:
			d.speed = recordedSpeed(traced, fromTrace)
		case isServed:
			d.speed = recordedSpeed(served, fromDaemon)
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
	inFlight := w.timings.InFlight()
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
