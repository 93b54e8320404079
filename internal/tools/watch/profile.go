package watch

import (
	"math"
	"time"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/model"
)

// concurrency estimates how many requests a device serves at once, by Little's
// law. Each interval is weighted by its service time, so idle time does not
// count.
type concurrency struct{ weighted, work float64 }

func (c *concurrency) add(service, elapsed time.Duration) {
	c.weighted += service.Seconds() * service.Seconds() / elapsed.Seconds()
	c.work += service.Seconds()
}

func (c concurrency) channels() int {
	if c.work == 0 {
		return 1
	}
	return int(min(max(math.Round(c.weighted/c.work), 1), model.MaxChannels))
}

// Profile describes the first device as it has been seen so far.
func (w *Watcher) Profile() model.Profile {
	d := w.devices[0]
	return model.Profile{
		Device:   d.Name,
		Channels: d.load.channels(),
		Reads:    serviceTimes(&d.total.Reads),
		Writes:   serviceTimes(&d.total.Writes),
	}
}

func serviceTimes(t *bpf.Totals) model.Histogram {
	if t.Count == 0 || t.Service <= 0 {
		return model.Histogram{}
	}
	h := model.Histogram{MeanUS: meanUS(t.Service, t.Count), RequestBytes: int64(t.Bytes / t.Count), Buckets: bucketsOf(t.ServiceLatency)}
	if len(h.Buckets) == 0 { // The kernel's counters give only the mean.
		h.Buckets = []model.Bucket{{LowUS: h.MeanUS, HighUS: h.MeanUS, Count: t.Count}}
	}
	return h
}
