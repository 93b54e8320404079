package advise

import (
	"context"
	"slices"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

const (
	// warmUp is the part of a run that predictions leave out.
	warmUp = 1.0 / 3
	// coldTolerance is how much a cache that is still filling may slow down the run
	// after the warm-up.
	coldTolerance = 0.05
	// maxReplayPages keeps a replay's bookkeeping to about a GiB.
	maxReplayPages = 1 << 22
)

// host returns the simulator's config for Ballast with a policy. predict fills
// in the size and the models.
func (w *workload) host(policyName string) sim.Config {
	return sim.Config{
		Policy: policyName, PageBytes: w.page, Clients: w.clients, Seed: 1, Overhead: w.Overhead, Warmup: warmUp, Tier: w.DaemonTier,
		Devices: make([]sim.Device, len(w.devices)),
	}
}

func (w *workload) compareSetups(ctx context.Context, pages int64, split []int64) (setups []Setup, extrapolated bool, err error) {
	direct, kernel := w.host("none"), w.host("lru")
	direct.Overhead, kernel.Overhead, direct.Tier, kernel.Tier = 0, 0, nil, nil
	names, hosts := []string{Direct, Kernel, LRU, Auto}, []sim.Config{direct, kernel, w.host("lru"), w.host(policy.Default)}
	if len(w.devices) > 1 {
		pinned := w.host(policy.Default)
		for id, part := range split {
			pinned.Devices[id].MinBytes = part * w.page
		}
		names, hosts = append(names, Pinned), append(hosts, pinned)
	}
	predictions, extrapolated, err := w.predict(ctx, pages, hosts...)
	for i, p := range predictions {
		setups = append(setups, Setup{names[i], p})
	}
	if err == nil && w.Daemon != nil {
		if predictions, _, err = w.predict(ctx, int64(w.Daemon.Cache)/w.page, w.currentHost(*w.Daemon)); err == nil {
			setups = append(setups, Setup{Current, predictions[0]})
		}
	}
	return setups, extrapolated, err
}

func (w *workload) currentHost(c config.Config) sim.Config {
	host := w.host(c.Policy)
	host.Tuning = policy.Tuning{Window: c.Window, Threshold: c.Threshold, Increment: c.Increment}
	if host.Tuning.Check(len(w.devices)) != nil { // The threshold is valid only with the devices that were idle.
		host.Tuning.Threshold = 0
	}
	for id, d := range w.devices {
		if set := c.Device(d.name); set != nil {
			host.Devices[id] = sim.Device{MinBytes: int64(set.Min), MaxBytes: int64(set.Max), Weight: set.Weight}
		}
	}
	return host
}

func (w *workload) comparePolicies(ctx context.Context, pages int64) (Size, error) {
	predictions, extrapolated, err := w.predict(ctx, pages, w.host("lru"), w.host(policy.Default))
	if err != nil {
		return Size{}, err
	}
	return Size{pages * w.page, predictions[0], predictions[1], extrapolated}, nil
}

// predict simulates each of hosts with a cache of that many pages.
func (w *workload) predict(ctx context.Context, pages int64, hosts ...sim.Config) (predictions []Prediction, extrapolated bool, err error) {
	// No curve reaches past twice the working set, so a larger cache would only waste memory.
	useful := min(pages, roundUp(3*w.summary.WorkingSetPages))
	inTier := w.pagesInTier(hosts)
	extrapolated = useful > maxReplayPages || !w.warms(useful) || inTier > useful && !w.canReplayTier(inTier)
	scale, page := 1.0, w.page
	var source *syntheticTrace
	if extrapolated {
		source = w.newSyntheticTrace(max(useful, inTier/tierOverSynthetic))
		scale, page = source.scale, source.page
	}
	for i := range hosts {
		hosts[i].PageBytes, hosts[i].Tier = page, w.fitTier(hosts[i].Tier, source)
		if err := w.setCacheAndModels(&hosts[i], useful*w.page, scale, extrapolated); err != nil {
			return nil, false, err
		}
	}
	var results []sim.Result
	run := func(source trace.Source) (err error) {
		results, err = sim.RunAll(ctx, hosts, source)
		return err
	}
	if extrapolated {
		err = run(source)
	} else {
		err = w.input.Replay(true, run)
	}
	for _, r := range results {
		if extrapolated { // The synthetic trace rounds requests to pages, so use the real sizes.
			r.ThroughputMBs = r.RequestsPerSecond * w.bytes / float64(w.requests) / size.MiB
		}
		predictions = append(predictions, Prediction{r.ThroughputMBs, r.RequestsPerSecond, r.MeanLatencyUS})
	}
	return predictions, extrapolated, err
}

// setCacheAndModels gives a host its cache and its devices' models, with every
// size scaled.
func (w *workload) setCacheAndModels(host *sim.Config, cacheBytes int64, scale float64, flat bool) (err error) {
	scaled := func(bytes int64) int64 { return int64(float64(bytes) * scale) }
	host.CacheBytes, host.Devices = max(scaled(cacheBytes), host.PageBytes), slices.Clone(host.Devices)
	unreserved := host.CacheBytes
	for id, d := range w.devices {
		simulated := &host.Devices[id]
		simulated.Name, simulated.MinBytes = d.name, min(scaled(simulated.MinBytes), unreserved)
		unreserved -= simulated.MinBytes
		if simulated.MaxBytes > 0 {
			simulated.MaxBytes = max(scaled(simulated.MaxBytes), 1)
		}
		if d.speed.model != nil && !flat {
			simulated.Model = *d.speed.model
		} else if simulated.Model, err = d.speed.flat(); err != nil {
			return err
		}
	}
	return nil
}

// warms reports whether the trace is long enough to warm a cache of that many
// pages. It is if few of the pages first seen after the warm-up would have hit a
// warm cache.
func (w *workload) warms(pages int64) bool {
	steady, cold := w.hitTime(), 0.0
	for id, part := range w.split(pages) {
		d := w.devices[id]
		steady += d.demand(float64(part))
		for i, b := range d.bands {
			if depth := bandStart(i); depth < part && b.fresh > 0 && float64(b.reachedAt) > warmUp*float64(w.requests) {
				wouldHit := 1 - d.curve.at(float64(part))/max(d.curve.at(float64(depth)), 1e-9)
				cold += b.fresh * wouldHit * d.readTime() / d.reads.pages
			}
		}
	}
	return cold <= coldTolerance*steady*(1-warmUp)
}
