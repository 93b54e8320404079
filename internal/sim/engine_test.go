package sim

import (
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/sim/workload"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

const page = 4 * size.KiB

func read(first, pages int64) trace.Request {
	return trace.Request{Offset: first * page, Length: pages * page}
}

func devices(tb testing.TB, list string) []Device {
	tb.Helper()
	models, err := model.ParseList(list)
	if err != nil {
		tb.Fatal(err)
	}
	return DevicesOf(models)
}

func generate(tb testing.TB, description string) trace.Source {
	tb.Helper()
	w, err := workload.New(description, workload.Options{Seed: 1})
	if err != nil {
		tb.Fatal(err)
	}
	return w
}

func run(tb testing.TB, cfg Config, source trace.Source) Result {
	tb.Helper()
	result, err := Run(tb.Context(), cfg, source)
	if err != nil {
		tb.Fatal(err)
	}
	return result
}

func near(tb testing.TB, what string, got, want, tolerance float64) {
	tb.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		tb.Errorf("%s = %g, want %g within %g%%", what, got, want, 100*tolerance)
	}
}

func TestTiming(t *testing.T) {
	write := trace.Request{Length: page, Write: true}
	stall := Fault{Until: time.Second, Rule: model.Rule{Fault: model.Fault{Stall: true}}}
	slow := Fault{From: 10 * time.Millisecond, Until: 20 * time.Millisecond, Rule: model.Rule{Fault: model.Fault{Slow: 3}}}
	for name, c := range map[string]struct {
		cfg           Config
		devices       string
		requests      trace.List
		ms            float64
		calls, misses int64
	}{
		"one client waits in turn":     {Config{}, "10ms:4", trace.List{read(0, 1), read(1, 1)}, 20, 2, 2},
		"channels serve at once":       {Config{Clients: 3}, "10ms:2", trace.List{read(0, 1), read(1, 1), read(2, 1)}, 20, 3, 3},
		"a miss is one span":           {Config{}, "10ms", trace.List{read(1, 1), read(0, 3)}, 20, 2, 3},
		"unaligned ends touch pages":   {Config{}, "10ms", trace.List{{Offset: page - 1, Length: 2}}, 10, 1, 2},
		"a hit waits for the fill":     {Config{Clients: 2}, "10ms:2", trace.List{read(0, 1), read(0, 1), read(1, 1)}, 20, 2, 2},
		"writes go through":            {Config{}, "10ms", trace.List{write, write, read(0, 1)}, 20, 2, 1},
		"a disk's stripes are merged":  {Config{StripeBytes: 2 * page}, "10ms,30ms", trace.List{read(1, 8)}, 30, 2, 8},
		"overhead is on every request": {Config{Overhead: time.Millisecond}, "10ms", trace.List{read(0, 1), read(0, 1)}, 12, 1, 1},
		"a stall holds requests":       {Config{Faults: []Fault{stall}}, "10ms", trace.List{read(0, 1)}, 1010, 1, 1},
		"a fault starts and ends":      {Config{Faults: []Fault{slow}}, "10ms", trace.List{read(0, 1), read(1, 1), read(2, 1)}, 50, 3, 3},
		"failed reads are not kept":    {Config{Faults: []Fault{{Rule: model.Rule{Fault: model.Fault{Errors: 1}}}}}, "10ms", trace.List{read(0, 1), read(0, 1)}, 20, 2, 2},
		"replies share the host's link": {
			Config{StripeBytes: page, Network: &Network{Latency: time.Millisecond, BytesPerSecond: 100 * page}}, "3x10ms", trace.List{read(0, 3)}, 42, 3, 3,
		},
	} {
		c.cfg.Policy, c.cfg.CacheBytes, c.cfg.Devices = "lru", size.MiB, devices(t, c.devices)
		result, calls := run(t, c.cfg, &c.requests), int64(0)
		for _, d := range result.Devices {
			calls += d.Reads + d.Writes
		}
		near(t, name+": milliseconds", 1000*result.Seconds, c.ms, 0.001)
		if calls != c.calls || result.PageMisses != c.misses {
			t.Errorf("%s: %d calls and %d misses, want %d and %d", name, calls, result.PageMisses, c.calls, c.misses)
		}
	}
}

func TestWarmupIsLeftOut(t *testing.T) {
	cfg := Config{Policy: "lru", CacheBytes: size.MiB, Devices: devices(t, "10ms"), Overhead: time.Millisecond}
	const loop = "loop,pages=100,requests=1000"
	result := run(t, cfg, generate(t, loop))
	near(t, "requests a second", result.RequestsPerSecond, 1000, 0.002)
	near(t, "p99", result.P99LatencyUS, 1000, 0.02)
	cfg.Warmup = -1
	result = run(t, cfg, generate(t, loop))
	near(t, "mean with the warm-up", result.MeanLatencyUS, 2000, 0.002)
	near(t, "p99 with the warm-up", result.P99LatencyUS, 11000, 0.02)
}

const mix = "zipf,pages=3000,share=7,writes=10%,requests=20k+uniform,pages=600,request=8k,share=2+loop,pages=600"

func TestRunsAgreeAndRepeat(t *testing.T) {
	var configs []Config
	for _, name := range Policies() {
		configs = append(configs, Config{Policy: name, CacheBytes: 800 * page, Clients: 8, Devices: devices(t, "ssd,ibm9lzx,nas"), Timeline: true})
	}
	results, err := RunAll(t.Context(), configs, generate(t, mix))
	if err != nil {
		t.Fatal(err)
	}
	best := results[len(results)-1]
	for i, result := range results {
		if !reflect.DeepEqual(result, run(t, configs[i], generate(t, mix))) {
			t.Errorf("%s: a run alone differs from one beside others", result.Policy)
		}
		if result.PageMisses < best.PageMisses {
			t.Errorf("%s missed %d times, fewer than belady's %d", result.Policy, result.PageMisses, best.PageMisses)
		}
		if n := len(result.Timeline); n < 100 || n > 200 {
			t.Errorf("%s: %d samples", result.Policy, n)
		}
	}
}

func TestGlobalPoliciesIgnoreDevicesAndClients(t *testing.T) {
	spare := model.HDD()
	for _, name := range []string{"lru", "clock", Belady} {
		want := run(t, Config{Policy: name, CacheBytes: 800 * page, Spare: &spare}, generate(t, mix))
		got := run(t, Config{Policy: name, CacheBytes: 800 * page, Clients: 16, StripeBytes: page, Devices: devices(t, "4xssd,hdd")}, generate(t, mix))
		if got.PageMisses != want.PageMisses || len(want.Devices) != 3 {
			t.Errorf("%s missed %d times on stripes, and %d on %d devices", name, got.PageMisses, want.PageMisses, len(want.Devices))
		}
	}
}

func TestFixedSplit(t *testing.T) {
	cfg := Config{Policy: "lru", CacheBytes: 800 * page, Devices: devices(t, "ssd,hdd,nas")}
	for i, pages := range []int64{100, 600, 100} {
		cfg.Devices[i].MinBytes, cfg.Devices[i].MaxBytes = pages*page, pages*page
	}
	for i, d := range run(t, cfg, generate(t, mix)).Devices {
		if d.ResidentBytes != cfg.Devices[i].MaxBytes {
			t.Errorf("device %d holds %d bytes", i, d.ResidentBytes)
		}
	}
}

func TestTimelineShowsAFault(t *testing.T) {
	cfg := Config{
		Policy: "lazy-lru", CacheBytes: 1000 * page, Devices: devices(t, "2x1ms"), SampleEvery: time.Second,
		Tuning: policy.Tuning{Window: 200},
		Faults: []Fault{{Device: 1, From: 5 * time.Second, Rule: model.Rule{Fault: model.Fault{Slow: 10}}}},
	}
	samples := run(t, cfg, generate(t, "uniform,pages=1000,requests=40k+uniform,pages=1000")).Timeline
	before, after, last := samples[4], samples[5], samples[len(samples)-1]
	if before.At != 5*time.Second || after.ThroughputMBs > before.ThroughputMBs/3 || after.MeanLatencyUS < 3*before.MeanLatencyUS {
		t.Errorf("before the fault: %+v; after: %+v", before, after)
	}
	if last.Partitions[1].ResidentBytes < 550*page {
		t.Errorf("the slow device did not grow: %+v", last)
	}
}

func TestBadConfigs(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"unknown policy": func(c *Config) { c.Policy = "mru" },
		"power of two":   func(c *Config) { c.PageBytes = 5000 },
		"holds no page":  func(c *Config) { c.CacheBytes = 100 },
		"larger pages":   func(c *Config) { c.CacheBytes = 100 * size.TiB },
		"multiple":       func(c *Config) { c.StripeBytes = 512 },
		"never be":       func(c *Config) { c.Tuning.Threshold = 5 },
		"names device 3": func(c *Config) { c.Faults = []Fault{{Device: 3}} },
		"never finish":   func(c *Config) { c.Faults = []Fault{{Rule: model.Rule{Fault: model.Fault{Stall: true}}}} },
		"more devices":   func(c *Config) { c.Devices = c.Devices[:2] },
		"100 years": func(c *Config) {
			c.Devices, c.Faults = devices(t, "3x1h"), []Fault{{Rule: model.Rule{Fault: model.Fault{Slow: 10000}}}}
		},
	} {
		cfg := Config{CacheBytes: size.MiB, Devices: devices(t, "3xssd")}
		change(&cfg)
		if _, err := RunAll(t.Context(), []Config{cfg, cfg}, generate(t, mix)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestQueueSorts(t *testing.T) {
	var q Queue[time.Duration]
	var want []time.Duration
	r := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		if len(want) == 0 || r.IntN(100) < 52 {
			at := time.Duration(r.IntN(50))
			q.Push(at, at)
			want = append(want, at)
			slices.Sort(want)
		} else if at, event := q.Pop(); at != want[0] || event != at {
			t.Fatalf("popped %v at %v, want %v", event, at, want[0])
		} else {
			want = want[1:]
		}
	}
}

func TestLinkFillsGaps(t *testing.T) {
	var link Link
	for _, step := range [][3]time.Duration{{100, 10, 100}, {0, 10, 0}, {95, 10, 110}, {5, 90, 10}, {0, 1, 120}} {
		if got := link.Reserve(0, step[0], step[1]); got != step[2] {
			t.Errorf("%d from %d was booked at %d, want %d", step[1], step[0], got, step[2])
		}
	}
}
