package cluster

import (
	"context"
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/sim/workload"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

const page = 4 * size.KiB

func reads(client uint32, index int64) trace.Request {
	return trace.Request{Client: client, Offset: index * page, Length: page}
}

func load(t *testing.T, source trace.Source, nodes int) *Workload {
	t.Helper()
	w, err := Load(t.Context(), source, nodes)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func generate(t *testing.T, description string, nodes int) *Workload {
	t.Helper()
	source, err := workload.New(description, workload.Options{Seed: 1, Nodes: nodes})
	if err != nil {
		t.Fatal(err)
	}
	return load(t, source, nodes)
}

func run(t *testing.T, cfg Config, w *Workload) Result {
	t.Helper()
	r, err := Run(t.Context(), cfg, w)
	if err != nil {
		t.Fatalf("%s, %s: %v", cfg.Strategy, cfg.Layout, err)
	}
	return r
}

// inSequence takes one request at a time, at the times of the 1994 paper.
func inSequence(strategy string) Config {
	link := page / (400 * time.Microsecond).Seconds()
	return Config{
		Strategy: strategy, CacheBytes: 8 * page, Warmup: -1, Devices: []model.Model{model.Fixed(14800*time.Microsecond, 1)},
		Hardware: Hardware{
			LinkRate: link, OriginLinkRate: link, Latency: 200 * time.Microsecond,
			CopyRate: page / (250 * time.Microsecond).Seconds(), Relayed: true, Unqueued: true,
		},
	}
}

func TestEachLevelTakesItsTime(t *testing.T) {
	cfg := inSequence("greedy")
	cfg.ServerCacheBytes = page
	r := run(t, cfg, load(t, &trace.List{reads(0, 0), reads(1, 0), reads(2, 1), reads(3, 0), reads(2, 1)}, 4))
	// The disk; the server's memory; the disk and then its own memory; a peer.
	for node, want := range []float64{15850, 1050, (15850 + 250) / 2, 1250} {
		if got := r.Nodes[node].MeanLatencyUS; math.Abs(got-want) > 0.01 {
			t.Errorf("node %d waits %g µs, want %g", node, got, want)
		}
	}
	if r.LocalReads != 1 || r.PeerReads != 1 || r.OriginReads != 3 || r.DiskReads != 2 || r.HotMisses != 1 {
		t.Errorf("counted %+v", r.Counts)
	}
}

func TestAWriteInvalidatesEveryCopyButTheHomes(t *testing.T) {
	write := reads(2, 0)
	write.Write = true
	for _, name := range coop.LiveNames() {
		if name == "hash" {
			continue // it sends the new copy on to its owner, who may then hit
		}
		r := run(t, inSequence(name), load(t, &trace.List{reads(0, 0), reads(1, 0), write, reads(0, 0), reads(1, 0), reads(2, 0)}, 3))
		if r.LocalReads != 0 {
			t.Errorf("%s: %d local hits, want none", name, r.LocalReads)
		}
	}
}

func TestEveryStrategyAccountsForEveryPage(t *testing.T) {
	const mix = "zipf,pages=600,request=12KiB,requests=500+uniform,pages=300,requests=300"
	readOnly, written := generate(t, mix, 5), generate(t, mix+",writes=0.4", 5)
	for _, name := range coop.Names() {
		for _, layout := range []Layout{Home, Shared, Local} {
			if s, _ := coop.Parse(name); s.NeedsServer() && layout != Home {
				continue
			}
			cfg := Config{Strategy: name, Layout: layout, CacheBytes: 24 * page, Clients: 4, Devices: []model.Model{model.HDD(), model.SSD()}}
			r := run(t, cfg, readOnly)
			if r.LocalReads+r.PeerReads+r.OriginReads != r.PageAccesses || r.HotMisses+r.ColdMisses != r.OriginReads {
				t.Errorf("%s, %s: counted %+v", name, layout, r.Counts)
			}
			if !reflect.DeepEqual(run(t, cfg, written), run(t, cfg, written)) {
				t.Errorf("%s, %s: two runs differ", name, layout)
			}
		}
	}
}

func TestLinksAndDisksQueue(t *testing.T) {
	w := generate(t, "copy,size=8MiB", 4)
	cfg := Config{Strategy: "none", CacheBytes: size.MiB, Devices: []model.Model{model.SSD()}, Hardware: Gigabit()}
	cfg.Hardware.OriginLinkRate = 10 * size.MiB
	if r := run(t, cfg, w); math.Abs(r.ThroughputMBs-10) > 0.1 || r.OriginLinkUtilization < 0.99 {
		t.Errorf("%.2f MiB/s through a link of 10, which is %.2f busy", r.ThroughputMBs, r.OriginLinkUtilization)
	}
	cfg.Devices[0] = model.Fixed(100*time.Millisecond, 1)
	if r := run(t, cfg, w); math.Abs(r.RequestsPerSecond-10) > 0.1 || r.DiskUtilization < 0.99 {
		t.Errorf("%.2f requests a second from a disk that serves 10, and is %.2f busy", r.RequestsPerSecond, r.DiskUtilization)
	}
}

func TestCompareMeasuresEachNodeAgainstNoCooperation(t *testing.T) {
	plan := Plan{Config: inSequence(""), Strategies: []string{"greedy"}, Policies: []string{""}, Sizes: []int64{page, 2 * page}}
	results, err := Compare(t.Context(), plan, load(t, &trace.List{reads(0, 0), reads(1, 0)}, 3), new(Progress))
	if err != nil || len(results) != 2 {
		t.Fatalf("%d results, %v", len(results), err)
	}
	if least, most := results[1].SpeedupRange(); least != 1 || math.Abs(most-15850.0/1250) > 0.001 {
		t.Errorf("the speedups run from %g to %g", least, most)
	}
}

func TestFilesFillTheDisksEvenly(t *testing.T) {
	w := load(t, &trace.List{{Object: 1, Length: 9 * page}, {Object: 2, Length: page}, {Object: 3, Length: page}, {Object: 1, Length: page}}, 2)
	if r := w.requests; r[0].home == r[1].home || r[1].home != r[2].home || r[0].home != r[3].home {
		t.Errorf("placed %+v", r)
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	w := generate(t, "uniform,requests=10", 2)
	for want, change := range map[string]func(*Config){
		"unknown cooperative strategy": func(c *Config) { c.Strategy = "kind" },
		"unknown layout":               func(c *Config) { c.Layout = "ring" },
		"needs a server":               func(c *Config) { c.Strategy, c.Layout = "central", Shared },
		"has no server":                func(c *Config) { c.ServerCacheBytes, c.Layout = page, Local },
		"use larger pages":             func(c *Config) { c.CacheBytes = 64 * size.GiB },
		"too slow":                     func(c *Config) { c.Hardware.LinkRate = 0 },
		"belady":                       func(c *Config) { c.Policy = "belady" },
	} {
		cfg := inSequence("greedy")
		change(&cfg)
		if _, err := Run(t.Context(), cfg, w); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, inSequence("greedy"), w); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled run returned %v", err)
	}
}
