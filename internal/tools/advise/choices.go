package advise

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// The values of [Choice.Name], from the least trouble to the most.
const (
	Nothing = "nothing"
	Memory  = "memory" // more of it, for the kernel's own cache
	Steer   = "steer"
	Serve   = "serve"
	// NoKernelCache is serve with that option. It is for experiments, and never the best.
	NoKernelCache = "nokernelcache"
	Tier          = "tier" // serve, with a tier on an SSD
)

// A Choice is one thing that the user could do.
type Choice struct {
	Name string `json:"name"`
	// ExtraBytes is the memory that it takes beyond what the workload has now.
	ExtraBytes int64 `json:"extra_bytes"`
	TierBytes  int64 `json:"tier_bytes,omitempty"`
	// Speedup is the rate of requests, against that of doing nothing.
	Speedup float64 `json:"speedup"`
	// Offered is false if it cannot be the best, as when it takes memory or a disk
	// that the user has not offered.
	Offered bool   `json:"offered"`
	Command string `json:"command,omitempty"`

	settings config.Config
}

const (
	// keptFree is the share of the memory that neither daemon fills.
	keptFree = 0.05
	// Steering acts only between devices that differ this much, as package steer decides.
	steerCostRatio = 2
	steerCostGap   = 200 * time.Microsecond
)

// rate predicts the requests a second with a policy, a cache of that many pages,
// a trip to the cache of that length, and a tier unless that is nil.
func (w *workload) rate(ctx context.Context, policyName string, pages int64, trip time.Duration, tier *sim.Tier) (float64, error) {
	host := w.host(policyName)
	host.Tier = tier
	overhead := w.ownTime() + trip
	if host.Overhead = max(overhead, 0); pages == 0 {
		host.Policy, pages = "none", 1
	}
	predictions, _, err := w.predict(ctx, pages, host)
	if err != nil {
		return 0, err
	}
	// The simulator takes no negative overhead, so that is applied afterwards.
	return 1 / (1/predictions[0].RequestsPerSecond + min(overhead, 0).Seconds()/float64(w.clients)), nil
}

// steeringActs reports whether some device is so much slower than another that
// steering would do anything. It does nothing while the kernel's cache hardly misses.
func (w *workload) steeringActs() bool {
	if w.observedRate() > 0 && w.waited() < w.duration/100 {
		return false
	}
	read := slices.DeleteFunc(slices.Clone(w.devices), func(d *device) bool { return d.reads.count == 0 })
	if len(read) < 2 {
		return false
	}
	bySpeed := func(a, b *device) int { return cmp.Compare(a.speed.read, b.speed.read) }
	fast, slow := slices.MinFunc(read, bySpeed).speed.read, slices.MaxFunc(read, bySpeed).speed.read
	return slow >= steerCostRatio*fast && slow-fast >= steerCostGap
}

// compareChoices predicts each choice, for a cache of that many pages in all. It
// also returns the modelled rate of doing nothing.
func (w *workload) compareChoices(ctx context.Context, a Advice, served config.Config) (choices []Choice, modelled float64, err error) {
	base, err := w.findBaseline(ctx, a)
	rate := func(policyName string, pages int64, trip time.Duration, tier *sim.Tier) (r float64) {
		if err == nil {
			r, err = w.rate(ctx, policyName, pages, trip, tier)
		}
		return 1 / (1/r - base.coldStart)
	}
	have, pages := w.kernelPages(), a.CacheBytes/w.page
	modelled, now := 1/base.modelled, 1/base.now
	kernelWith := func(pages int64) float64 { return 1 / base.kernelTime(1/rate("lru", pages, 0, nil)) }
	extra := pages - have
	if w.Daemon != nil {
		extra = max(0, pages-int64(w.Daemon.Cache)/w.page)
	}
	add := func(c Choice, pages int64, rate float64) {
		c.ExtraBytes, c.Speedup = pages*w.page, rate/now
		choices = append(choices, c)
	}
	add(Choice{Name: Nothing, Offered: true}, 0, now)

	kernel := now
	switch enough := a.EnoughBytes / w.page; {
	case !w.onFileSystems():
		add(Choice{Name: Memory}, extra, a.setup(Kernel).RequestsPerSecond)
	case extra > 0:
		kernel = kernelWith(pages)
		add(Choice{Name: Memory, Offered: true}, extra, kernel)
	case enough > have:
		add(Choice{Name: Memory}, enough-have, kernelWith(enough))
	default:
		add(Choice{Name: Memory}, 0, now)
	}

	serving := a.RequestsPerSecond
	cachePages, trip := pages, w.Overhead
	if w.onFileSystems() {
		steered := kernel
		if w.steeringActs() {
			steered = rate(policy.Default, w.besideDaemon(pages), 0, nil)
		}
		settings := w.steerSettings()
		add(Choice{Name: Steer, Offered: true, Command: command("steer", settings), settings: settings}, extra, steered)

		// Serve takes what it can use, and the kernel caches above the mount with the rest.
		cachePages = min(w.besideServe(pages), a.EnoughBytes/w.page)
		above := w.besideServe(pages) - cachePages
		trip, served.Cache = w.tripTime(above), size.Memory(cachePages*w.page)
		if serving = rate(policy.Default, cachePages, trip, nil); above > cachePages && have > 0 {
			// The kernel does most of the caching, and will beat its model by as much as it does now.
			modelError := 1/modelled - 1/now
			serving = max(serving, 1/max(1/rate("lru", above, trip, nil)-modelError, 1/max(kernel, serving)))
		}
	}
	if len(served.Devices) == 0 {
		return choices, modelled, err
	}
	add(Choice{Name: Serve, Offered: true, Command: w.serveCommand(served), settings: served}, extra, serving)
	if w.summary.Layer == trace.LayerPageCache {
		direct := served.Clone()
		for i := range direct.Devices {
			direct.Devices[i].NoKernelCache = true
		}
		add(Choice{Name: NoKernelCache, Command: w.serveCommand(direct)}, extra, rate(policy.Default, cachePages, w.tripTime(0), nil))
	}

	tier, tierBytes, tierErr := w.tierToCompare()
	if tierErr == nil && (w.Tier != nil || served.Tier == "") {
		served.Tier, served.TierSize = cmp.Or(served.Tier, tierDirectory), size.Bytes(tierBytes)
		choice := Choice{Name: Tier, TierBytes: tierBytes, Offered: w.Tier != nil, Command: w.serveCommand(served), settings: served}
		if w.Tier == nil && tierBytes <= a.CacheBytes { // The memory holds all that it would.
			add(choice, extra, serving)
		} else {
			add(choice, extra, rate(policy.Default, cachePages, trip, tier))
		}
	}
	return choices, modelled, cmp.Or(err, tierErr)
}

// pick returns the choice to make. One that is more trouble must be clearly faster.
func pick(choices []Choice) Choice {
	best := choices[0]
	for _, c := range choices {
		if c.Offered && c.Speedup >= worthwhile*best.Speedup {
			best = c
		}
	}
	return best
}

// choice returns the choice of that name, or zeros if it does not apply.
func (a Advice) choice(name string) Choice {
	if i := slices.IndexFunc(a.Choices, func(c Choice) bool { return c.Name == name }); i >= 0 {
		return a.Choices[i]
	}
	return Choice{}
}
