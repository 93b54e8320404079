package advise

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func TestTheMountCostsWhatTheRecorderMeasured(t *testing.T) {
	const us = time.Microsecond
	measured := trace.Costs{Probe: us, Mount: trace.MountCosts{Open: 40 * us, Read: 18 * us, Write: 25 * us}}
	// Each request takes 3 µs, and one in 1,024 starts a file.
	for name, c := range map[string]struct {
		change            func(*recording, *Options)
		serve, uncached   float64
		saysThatItAssumes bool
	}{
		"measured":      {func(*recording, *Options) {}, 2 / (2 + 40/1024.0), 2.0 / (2 + 18), false},
		"half was lost": {func(r *recording, _ *Options) { r.own, r.lost = 6*us, r.requests }, 2 / (2 + 40/1024.0), 2.0 / (2 + 18), false},
		"a fast copy":   {func(r *recording, _ *Options) { r.own = 1500 }, 0.5 / (0.5 + 40/1024.0), 0.5 / (0.5 + 18), false},
		"given":         {func(_ *recording, o *Options) { o.OverheadGiven = true }, 2 / (2 + 100/1024.0), 2.0 / (2 + 100), false},
		"not measured":  {func(r *recording, _ *Options) { r.host = trace.Costs{} }, 3 / (3 + 100/1024.0), 3.0 / (3 + 100), true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, o := mixedDisks(), Options{Overhead: DefaultOverhead}
			r.own, r.cacheBytes, r.host = 3*us, size.GiB, measured
			c.change(&r, &o)
			a := advised(t, r.write(t), o)
			if a.Best != Nothing || !near(a.choice(Serve).Speedup, c.serve, 0.05) || !near(a.choice(NoKernelCache).Speedup, c.uncached, 0.1) {
				t.Errorf("want %.3f and %.3f, and got %.3f and %.3f: %s", c.serve, c.uncached, a.choice(Serve).Speedup, a.choice(NoKernelCache).Speedup, a.Verdict)
			}
			if slices.ContainsFunc(a.Notes, func(n string) bool { return strings.Contains(n, "did not measure") }) != c.saysThatItAssumes {
				t.Errorf("the notes are %q", a.Notes)
			}
		})
	}
}

func TestTheAdvisedCacheLeavesRoomForTheDaemon(t *testing.T) {
	r := mixedDisks()
	r.host.Mount.DaemonBytes = size.MiB
	serve := advised(t, r.write(t), Options{Overhead: DefaultOverhead}).choice(Serve)
	if got := int64(serve.settings.Cache); got > r.cacheBytes-2*size.MiB || got < r.cacheBytes/2 {
		t.Errorf("with %s in all: %s", size.Format(r.cacheBytes), serve.Command)
	}
}
