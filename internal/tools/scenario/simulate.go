package scenario

import (
	"context"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/sim"
)

// roundTrip is about what a request over a local NBD socket adds to a live run.
const roundTrip = 100 * time.Microsecond

// Progress is told how far into the scenario a run is.
type Progress func(at time.Duration)

// Simulate plays a scenario in virtual time.
func Simulate(ctx context.Context, s *Scenario, policyName string, progress Progress) (Run, error) {
	if err := s.checkSelfContained(); err != nil {
		return Run{}, err
	}
	host, err := sim.NewHost(s.simulation(policyName))
	if err != nil {
		return Run{}, err
	}
	mix, err := newMixer(s)
	if err != nil {
		return Run{}, err
	}
	t := newTally(s)
	for i := range t.samples {
		if err := simulateSample(ctx, host, mix, t, i); err != nil {
			return Run{}, err
		}
		progress(t.endOf(i))
	}
	return t.finish(Run{Mode: Simulated, Policy: policyName, CacheBytes: int64(s.Cache.Cache)}, s.Duration), nil
}

func (s *Scenario) simulation(policyName string) sim.Config {
	c := s.Cache
	cfg := sim.Config{
		Policy: policyName, Tuning: policy.Tuning{Window: c.Window, Threshold: c.Threshold, Increment: c.Increment},
		CacheBytes: int64(c.Cache), PageBytes: int64(c.Page), Clients: s.Clients, Seed: s.Seed,
		Overhead: roundTrip, Warmup: -1,
	}
	for i, d := range c.Devices {
		cfg.Devices = append(cfg.Devices, sim.Device{Name: d.Name, Model: s.models[i], MinBytes: int64(d.Min), MaxBytes: int64(d.Max), Weight: d.Weight})
	}
	for _, f := range s.Faults {
		cfg.Faults = append(cfg.Faults, sim.Fault{Device: f.Device, From: f.From, Until: f.Until, Rule: f.Rule})
	}
	return cfg
}

func simulateSample(ctx context.Context, host *sim.Host, mix *mixer, t *tally, sample int) error {
	end, devices := t.endOf(sample), t.samples[sample].Devices
	for now := host.AwaitClient(end); now < end && ctx.Err() == nil; now = host.AwaitClient(end) {
		request, idleUntil, err := mix.next(now)
		if err != nil {
			return err
		}
		if idleUntil > 0 {
			host.IdleUntil(min(idleUntil, end))
			continue
		}
		served := host.Issue(&request)
		t.add(request.Device, now+served.Latency, served.Latency, request.Length, served.Failed)
		if d := &devices[request.Device]; !request.Write {
			d.Hits, d.Misses = d.Hits+served.Hits, d.Misses+served.Misses
		}
	}
	for id := range devices {
		devices[id].Partition = host.Partition(id)
	}
	t.closeUntil(end)
	return ctx.Err()
}
