package advise

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/trace"
)

const (
	minRequests = 100
	// The devices' stacks share a sample of maxSampled pages, but each may have minSampled.
	maxSampled = 1 << 18
	minSampled = 1 << 12
	// minEvidence is how many reads must support each point of a curve.
	minEvidence = 30
)

// A workload holds what one pass over a trace has measured.
type workload struct {
	Options
	input   *sim.Input
	summary sim.Summary
	page    int64
	// devices is indexed by Request.Device.
	devices  []*device
	requests int64
	bytes    float64
	duration time.Duration
	pace     pace
	timings  sim.Timings // of all devices together
	clients  int
	// opens counts the requests that start a file, as an estimate of how often files are opened.
	opens int64
	// spread is how much more room the pages take in a tier's blocks, of tierBlock bytes each.
	spread    float64
	tierBlock int64
}

type device struct {
	name          string
	reads, writes traffic
	stack         stack
	bands         []band

	speed       speed
	curve, hull curve
}

// traffic sums one direction of a device's requests.
type traffic struct {
	count        int64
	bytes, pages float64
}

func (t traffic) meanBytes() float64 { return t.bytes / float64(max(t.count, 1)) }

func (t traffic) meanPages() float64 { return max(t.pages/float64(max(t.count, 1)), 1) }

func (d *device) requests() int64 { return d.reads.count + d.writes.count }

func survey(ctx context.Context, in *sim.Input, options Options) (*workload, error) {
	w := &workload{Options: options, input: in, page: in.PageBytes()}
	if err := in.Replay(true, func(source trace.Source) error { return w.read(ctx, source) }); err != nil {
		return nil, err
	}
	if w.requests < minRequests {
		return nil, fmt.Errorf("advice needs at least %d requests, and there are %d: record for longer, while the workload runs", minRequests, w.requests)
	}
	var err error
	if w.summary, err = in.Survey(ctx); err != nil {
		return nil, err
	}
	if w.summary.Layer == trace.LayerPageCache {
		w.Daemon, w.DaemonTier = nil, nil // A daemon that steers has no cache of its own to compare.
	}
	for id, d := range w.devices {
		d.name, d.curve = w.summary.Devices[id], curve{{0, 1}}
		if reads := float64(d.reads.count); reads > 0 {
			d.curve = steadyCurve(d.bands, d.reads.pages, min(minEvidence, reads/10)*d.reads.meanPages(), d.stack.depth())
		}
		d.hull = d.curve.hull()
	}
	w.findSpeeds()
	return w, w.measureSpread(ctx)
}

func (w *workload) read(ctx context.Context, source trace.Source) error {
	batch := make([]trace.Request, 256)
	for ctx.Err() == nil {
		n, err := source.Read(batch)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for _, r := range batch[:n] {
			if r.Device >= config.MaxDevices {
				return fmt.Errorf("the trace has more devices than the %d that one daemon fronts: give one host's part of it", config.MaxDevices)
			}
			w.add(r)
		}
	}
	return ctx.Err()
}

func (w *workload) add(r trace.Request) {
	for int(r.Device) >= len(w.devices) {
		w.devices = append(w.devices, new(device))
	}
	d := w.devices[r.Device]
	t := &d.reads
	if r.Write {
		t = &d.writes
	}
	first, last := r.Offset/w.page, (r.Offset+r.Length-1)/w.page
	t.count, t.bytes, t.pages = t.count+1, t.bytes+float64(r.Length), t.pages+float64(last-first+1)
	if w.pace.add(r.Time); r.Offset == 0 {
		w.opens++
	}
	w.timings.Add(&r)
	most := max(maxSampled/len(w.devices), minSampled)
	for page := first; page <= last; page++ {
		if key := policy.Key(r.Object, page); d.stack.sampled(key) {
			d.use(key, r.Write, w.requests)
			d.stack.limit(most)
		}
	}
	w.requests, w.bytes, w.duration = w.requests+1, w.bytes+float64(r.Length), max(w.duration, r.Time)
}

// use records an access to a sampled page. Only reads count toward the curve,
// because a write waits for the source whether or not it hits.
func (d *device) use(key uint64, write bool, request int64) {
	above, known := d.stack.use(key)
	i := bandOf(above)
	for i >= len(d.bands) {
		d.bands = append(d.bands, band{reachedAt: request})
	}
	switch weight := float64(d.stack.weight()); {
	case write:
	case known:
		d.bands[i].reused += weight
	default:
		d.bands[i].fresh += weight
	}
}
