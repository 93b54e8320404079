// Package advise predicts, from a trace, what Ballast would do for a workload.
//
// One pass measures each device's speed and its miss curve. The curves give the
// best split of the cache, and the size beyond which more memory buys little.
// Throughput comes from the simulator, and so from the daemon's own policy code.
// It replays the trace if that is long enough to warm the cache, and otherwise a
// synthetic trace drawn from the curves.
package advise

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// DefaultOverhead is about what a request over a local NBD socket costs.
const DefaultOverhead = 100 * time.Microsecond

// Options holds what the user says about the workload, which overrides the trace.
type Options struct {
	// CacheBytes is the memory to spare. With a trace of the kernel's cache it
	// comes on top of that cache, and may be 0. Otherwise 0 means the daemon's
	// size, and without a daemon [Advice.EnoughBytes], up to serve's default.
	CacheBytes int64
	// Tier, if not nil, is one that the user offers, and TierBytes its size on the disk.
	Tier      *sim.Tier
	TierBytes int64
	// Clients of 0 means as many as the trace shows.
	Clients int
	// Models, if any, replace the trace's latencies. [sim.Assign] matches them to devices.
	Models []model.Model
	// Overhead is the time that Ballast's front end adds to each request.
	Overhead time.Duration
	// OverheadGiven is set if Overhead also replaces the costs that a recorder measured.
	OverheadGiven bool
	// Daemon holds the settings of the daemon that made the trace, if known.
	Daemon     *config.Config
	DaemonTier *sim.Tier
	// DaemonFlags are those with which a command reaches that daemon.
	DaemonFlags []string
}

// Check reports a mistake that can be seen before the trace is read.
func (o Options) Check(pageBytes int64) error {
	c := config.Default()
	c.Page = size.Memory(pageBytes)
	host := sim.Config{CacheBytes: pageBytes, PageBytes: pageBytes, Clients: o.Clients, Overhead: o.Overhead, Devices: make([]sim.Device, 1)}
	return cmp.Or(c.Check(), host.Check())
}

// Advice is what `ballast advise --json` prints.
type Advice struct {
	// Helps is set if Ballast would clearly beat both doing nothing and the
	// kernel's page cache with the same memory. Verdict says why, or why not.
	Helps   bool   `json:"helps"`
	Verdict string `json:"verdict"`
	// Doubt, if not empty, says why the trace cannot tell. Verdict then starts with it.
	Doubt string `json:"doubt"`
	// Best names one of Choices, and Command is that choice's.
	Best    string   `json:"best"`
	Command string   `json:"command"`
	Choices []Choice `json:"choices"`

	// Prediction is for `ballast serve` with CacheBytes, and clients that never pause.
	Prediction
	CacheBytes  int64   `json:"cache_bytes"`
	Clients     int     `json:"clients"`
	GainOverLRU float64 `json:"gain_over_lru"`
	// EnoughBytes is the size beyond which more memory adds under 10%.
	EnoughBytes int64 `json:"enough_bytes"`
	// Extrapolated is set if the figures come from the miss curves, and not from a replay.
	Extrapolated bool `json:"extrapolated"`

	Setups  []Setup     `json:"setups"`
	Sizes   []Size      `json:"sizes"`
	Devices []Device    `json:"devices"`
	Notes   []string    `json:"notes"`
	Config  string      `json:"config"`
	Trace   sim.Summary `json:"trace"`

	onFileSystems bool
}

// Prediction describes a warm cache, whose clients never pause.
type Prediction struct {
	// ThroughputMBs is in MiB a second.
	ThroughputMBs     float64 `json:"throughput_mb_s"`
	RequestsPerSecond float64 `json:"requests_per_s"`
	MeanLatencyUS     float64 `json:"mean_latency_us"`
}

func (p Prediction) over(other Prediction) float64 {
	return p.RequestsPerSecond / other.RequestsPerSecond
}

// The values of [Setup.Name].
const (
	Direct  = "direct"  // the bare devices
	Kernel  = "kernel"  // one LRU list, and no front end
	LRU     = "lru"     // Ballast with that policy
	Auto    = "auto"    // Ballast with its default policy
	Pinned  = "pinned"  // the same, held to the best split
	Current = "current" // the daemon's present settings
)

// Setup is one way to serve the workload.
type Setup struct {
	Name string `json:"name"`
	Prediction
}

// Size compares the policies at one cache size.
type Size struct {
	CacheBytes   int64      `json:"cache_bytes"`
	LRU          Prediction `json:"lru"`
	Auto         Prediction `json:"auto"`
	Extrapolated bool       `json:"extrapolated"`
}

// Device is the advice for one device.
type Device struct {
	Name   string `json:"name"`
	Reads  int64  `json:"reads"`
	Writes int64  `json:"writes"`
	// ReadLatencyUS is the time of a read that meets no queue. LatencySource is
	// "trace", "daemon", "given" or "assumed".
	ReadLatencyUS   float64 `json:"read_latency_us"`
	LatencySource   string  `json:"latency_source"`
	Channels        int     `json:"channels"`
	WorkingSetBytes int64   `json:"working_set_bytes"`
	// BestBytes is the device's part of the best split, and MissRatio is its miss ratio
	// at that size.
	BestBytes int64        `json:"best_bytes"`
	MissRatio float64      `json:"miss_ratio"`
	MissCurve []CurvePoint `json:"miss_curve"`
}

// CurvePoint is the share of pages read that would miss an LRU partition of one size.
type CurvePoint struct {
	Bytes     int64   `json:"bytes"`
	MissRatio float64 `json:"miss_ratio"`
}

// Analyze computes the advice for a trace, which it reads several times.
func Analyze(ctx context.Context, in *sim.Input, options Options) (Advice, error) {
	w, err := survey(ctx, in, options)
	if err != nil {
		return Advice{}, err
	}
	enough := w.enough()
	pages := cmp.Or(w.kernelPages()+options.CacheBytes/w.page, w.defaultPages(enough))
	split := w.split(pages)
	a := Advice{CacheBytes: pages * w.page, Clients: w.clients, EnoughBytes: enough * w.page, Trace: w.summary}
	if a.Setups, a.Extrapolated, err = w.compareSetups(ctx, pages, split); err != nil {
		return Advice{}, err
	}
	for _, other := range sizesToCompare(pages, enough) {
		row := Size{other * w.page, a.setup(LRU), a.setup(Auto), a.Extrapolated}
		if other != pages {
			if row, err = w.comparePolicies(ctx, other); err != nil {
				return Advice{}, err
			}
		}
		a.Sizes = append(a.Sizes, row)
	}
	for _, id := range trace.NaturalOrder(w.summary.Devices) {
		a.Devices = append(a.Devices, w.describe(w.devices[id], split[id]))
	}

	var pins []int64
	if a.Prediction = a.setup(Auto); a.setup(Pinned).over(a.Prediction) >= worthwhile {
		a.Prediction, pins = a.setup(Pinned), split
	}
	a.GainOverLRU = a.over(a.setup(LRU))
	served := w.settings(pages, pins)
	if w.summary.Layer == trace.LayerPageCache {
		served, pins = w.settings(pages, nil), nil // Its choices are all compared with auto.
	}
	var modelled float64
	if a.Choices, modelled, err = w.compareChoices(ctx, a, served); err != nil {
		return Advice{}, err
	}
	best := w.decide(&a)
	if a.Doubt = w.doubt(modelled); a.Doubt != "" {
		a.Verdict = "This trace cannot tell: " + a.Doubt + " Its best guess follows. " + a.Verdict
	}
	a.Best, a.Command, a.onFileSystems = best.Name, best.Command, w.onFileSystems()
	a.Notes = w.notes(a, pins != nil && best.Name != Steer)
	if best.Command != "" {
		served = best.settings
	} else if w.onFileSystems() {
		served = a.choice(Steer).settings
	}
	a.Config, err = served.Text()
	return a, err
}

// setup returns the prediction for a setup, or zeros if it was not simulated.
func (a Advice) setup(name string) Prediction {
	for _, s := range a.Setups {
		if s.Name == name {
			return s.Prediction
		}
	}
	return Prediction{}
}

func (w *workload) defaultPages(enough int64) int64 {
	if w.Daemon != nil {
		return int64(w.Daemon.Cache) / w.page
	}
	return min(enough, int64(config.Default().Cache)/w.page)
}

// sizesToCompare returns the cache sizes to show: the chosen one, and some
// around the size that is enough.
func sizesToCompare(chosen, enough int64) []int64 {
	sizes := []int64{chosen, enough}
	for _, eighths := range []int64{1, 2, 4, 6, 16} {
		pages := roundUp(enough * eighths / 8)
		if nearChosen := 10*pages > 9*chosen && 9*pages < 10*chosen; !nearChosen {
			sizes = append(sizes, pages)
		}
	}
	slices.Sort(sizes)
	return slices.Compact(sizes)
}

func (w *workload) describe(d *device, pages int64) Device {
	described := Device{
		Name: d.name, Reads: d.reads.count, Writes: d.writes.count,
		ReadLatencyUS: float64(d.speed.read) / 1e3, LatencySource: d.speed.source, Channels: d.speed.channels,
		WorkingSetBytes: d.stack.depth() * w.page,
		BestBytes:       pages * w.page, MissRatio: d.hull.at(float64(pages)),
	}
	for _, p := range d.curve {
		described.MissCurve = append(described.MissCurve, CurvePoint{int64(p.pages) * w.page, p.misses})
	}
	return described
}
