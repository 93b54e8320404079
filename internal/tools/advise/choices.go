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
	Tier    = "tier" // serve, with a tier on an SSD
)

// A Choice is one thing that the user could do.
type Choice struct {
	Name string `json:"name"`
	// ExtraBytes is the memory that it takes beyond what the workload has now.
	ExtraBytes int64 `json:"extra_bytes"`
	TierBytes  int64 `json:"tier_bytes,omitempty"`
	// Speedup is the rate of requests, against that of doing nothing.
	Speedup float64 `json:"speedup"`
	// Offered is false if it takes memory or a disk that the user has not offered.
	Offered bool   `json:"offered"`
	Command string `json:"command,omitempty"`

	settings config.Config
}

const (
	// steerLoss is the share of the memory that steering keeps free, or uses itself.
	steerLoss = 0.05
	// Steering acts only between devices that differ this much, as package steer decides.
	steerCostRatio = 2
	steerCostGap   = 200 * time.Microsecond
)

// onFileSystems reports whether programs reach the devices through the kernel's cache.
func (w *workload) onFileSystems() bool { return len(w.summary.FileSystems) > 0 }

// kernelPages returns the size of the cache that the traced requests went to, or 0
// if the trace was taken below any cache.
func (w *workload) kernelPages() (pages int64) {
	for _, f := range w.summary.FileSystems {
		pages = max(pages, f.CacheBytes/w.page)
	}
	return pages
}

// observedRate returns the requests a second that the kernel's cache alone
// delivered during the recording, or 0 if the trace does not show that.
func (w *workload) observedRate() float64 {
	for _, f := range w.summary.FileSystems {
		if f.Steered {
			return 0
		}
	}
	if w.kernelPages() == 0 || w.duration == 0 || len(w.Models) > 0 {
		return 0
	}
	return float64(w.requests) / w.duration.Seconds()
}

// ownTime returns what programs spend on each request apart from waiting for
// reads. No cache shortens it, so it bounds every gain.
func (w *workload) ownTime() time.Duration {
	if w.summary.Layer != trace.LayerPageCache {
		return 0
	}
	own := float64(w.duration)*float64(w.clientsSeen()) - w.copyTime()
	for _, origin := range w.summary.Origins {
		own -= float64(origin.Waited)
	}
	return min(time.Duration(max(own, 0)/float64(w.requests)), time.Minute)
}

// rate predicts the requests a second with a policy, a cache of that many pages,
// a trip to the cache of that length, and a tier unless that is nil.
func (w *workload) rate(ctx context.Context, policyName string, pages int64, trip time.Duration, tier *sim.Tier) (float64, error) {
	host := w.host(policyName)
	host.Tier = tier
	if host.Overhead = w.ownTime() + trip; pages == 0 {
		host.Policy, pages = "none", 1
	}
	predictions, _, err := w.predict(ctx, pages, host)
	if err != nil {
		return 0, err
	}
	return predictions[0].RequestsPerSecond, nil
}

// steeringActs reports whether some device is so much slower than another that
// steering would do anything. It does nothing while the kernel's cache hardly misses.
func (w *workload) steeringActs() bool {
	var waited time.Duration
	for _, origin := range w.summary.Origins {
		waited += origin.Waited
	}
	if w.observedRate() > 0 && waited < w.duration/100 {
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

// mountCosts divides that many pages between serve and the kernel's cache above
// its mount. It returns serve's part, and the mean time that the mount adds to a
// request: a trip for each open, each write, and each read that the kernel misses.
func (w *workload) mountCosts(pages, enough int64) (cachePages int64, added time.Duration) {
	if w.summary.Layer != trace.LayerPageCache {
		return pages, w.Overhead
	}
	cachePages = min(pages, enough)
	trips := float64(w.opens)
	for id, part := range w.split(pages - cachePages) {
		d := w.devices[id]
		trips += float64(d.writes.count) + float64(d.reads.count)*d.hull.at(float64(part))
	}
	return cachePages, time.Duration(float64(w.Overhead) * trips / float64(w.requests))
}

// compareChoices predicts each choice, for a cache of that many pages in all. It
// also returns the modelled rate of doing nothing.
func (w *workload) compareChoices(ctx context.Context, a Advice, served config.Config) (choices []Choice, modelled float64, err error) {
	rate := func(policyName string, pages int64, trip time.Duration, tier *sim.Tier) (r float64) {
		if err == nil {
			r, err = w.rate(ctx, policyName, pages, trip, tier)
		}
		return r
	}
	have, pages := w.kernelPages(), a.CacheBytes/w.page
	if modelled = a.setup(Current).RequestsPerSecond; modelled == 0 {
		modelled = rate("lru", have, 0, nil)
	}
	// The kernel resists scans, so it may do better than its model.
	now := max(modelled, w.observedRate())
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
		kernel = max(now, rate("lru", pages, 0, nil))
		add(Choice{Name: Memory, Offered: true}, extra, kernel)
	case enough > have:
		add(Choice{Name: Memory}, enough-have, max(now, rate("lru", enough, 0, nil)))
	}

	serving := a.RequestsPerSecond
	cachePages, trip := w.mountCosts(pages, a.EnoughBytes/w.page)
	if w.onFileSystems() {
		steered := kernel
		if w.steeringActs() {
			steered = rate(policy.Default, int64((1-steerLoss)*float64(pages)), 0, nil)
		}
		settings := w.steerSettings()
		add(Choice{Name: Steer, Offered: true, Command: command("steer", settings), settings: settings}, extra, steered)
		serving, served.Cache = rate(policy.Default, cachePages, trip, nil), size.Memory(cachePages*w.page)
	}
	if len(served.Devices) == 0 {
		return choices, modelled, err
	}
	add(Choice{Name: Serve, Offered: true, Command: w.serveCommand(served), settings: served}, extra, serving)

	tier, tierBytes, tierErr := w.tierToCompare()
	if tierErr == nil && (w.Tier != nil || tierBytes > a.CacheBytes && served.Tier == "") {
		served.Tier, served.TierSize = cmp.Or(served.Tier, tierDirectory), size.Bytes(tierBytes)
		choice := Choice{Name: Tier, TierBytes: tierBytes, Offered: w.Tier != nil, Command: w.serveCommand(served), settings: served}
		add(choice, extra, rate(policy.Default, cachePages, trip, tier))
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
