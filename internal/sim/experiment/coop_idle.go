package experiment

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() {
	register(Experiment{Name: "idle-clients", Title: "Busy clients among idle ones (Dahlin, Wang, Anderson and Patterson, Figures 4 and 5)", Run: runIdleClients})
}

// atm1994 gives the paper's times for a block of 8 KiB: 250 µs from local
// memory, 1,050 from the server's, 1,250 from a client's and 15,850 from disk.
func atm1994() cluster.Config {
	const block = 8 * size.KiB
	perBlock := func(d time.Duration) float64 { return block / d.Seconds() }
	link := perBlock(400 * time.Microsecond)
	return cluster.Config{
		CacheBytes: 16 * size.MiB, ServerCacheBytes: 128 * size.MiB, PageBytes: block, Warmup: 4.0 / 7,
		Devices: []model.Model{model.Fixed(14800*time.Microsecond, 64)},
		Hardware: cluster.Hardware{
			LinkRate: link, OriginLinkRate: link, Latency: 200 * time.Microsecond,
			CopyRate: perBlock(250 * time.Microsecond), Relayed: true, Unqueued: true,
		},
	}
}

func runIdleClients(ctx context.Context, env Env) (Result, error) {
	strategies := []string{"none", "direct", "greedy", "central", "n-chance", "n-chance-94", "best", "hash", "weighted-lru", "auto"}
	paper := map[string]float64{"none": 1, "direct": 1.05, "greedy": 1.22, "central": 1.64, "n-chance": 1.73, "n-chance-94": 1.73}
	cfg, description := atm1994(), "skewed"
	if env.Quick {
		cfg.CacheBytes, cfg.ServerCacheBytes = cfg.CacheBytes/8, cfg.ServerCacheBytes/8
		strategies = strategies[:7]
		description = "skewed,private=512KiB,team=8MiB,requests=87500"
	}
	w, err := env.generateForNodes(ctx, description, 42, cfg.PageBytes)
	if err != nil {
		return Result{}, err
	}
	results, err := env.compareStrategies(ctx, []clusterCase{{cfg, w}}, strategies)
	if err != nil {
		return Result{}, err
	}
	all := results[0]
	speedup := func(name string) float64 { return all["none"].MeanLatencyUS / all[name].MeanLatencyUS }
	table := report.Table{Columns: []string{"strategy", "mean read", "speedup", "paper", "local misses", "disk reads", "worst client"}}
	ours, theirs := report.Series{Name: "speedup"}, report.Series{Name: "speedup, paper", Reference: true}
	for _, name := range strategies {
		r := all[name]
		r.CompareWith(all["none"])
		worst, _ := r.SpeedupRange()
		published, ok := paper[name]
		if !ok {
			published = math.NaN()
		}
		share := func(pages int64) report.Percent { return report.Percent(float64(pages) / float64(r.PageAccesses)) }
		table.Add(name, r.MeanLatency(), speedup(name), published, share(r.PageMisses), share(r.DiskReads), worst)
		ours.Y, theirs.Y = append(ours.Y, speedup(name)), append(theirs.Y, published)
	}
	behind := func(name string) float64 { return speedup("best")/speedup(name) - 1 }
	return Result{
		Notes: []string{
			"The paper's Sprite traces are not available. This workload is synthetic (gen:skewed), and was shaped so that its base and best cases resemble the paper's.",
			fmt.Sprintf("42 clients with %s each, a server with %s, and the paper's access times, without queueing.", size.Format(cfg.CacheBytes), size.Format(cfg.ServerCacheBytes)),
		},
		Tables: []report.Table{table},
		Charts: []report.Chart{{Title: "Busy clients among idle ones", YLabel: "speedup over no cooperation", Categories: strategies, Series: []report.Series{ours, theirs}}},
		Checks: []Check{{
			"speedups: direct < greedy < central and n-chance", "1.05 < 1.22 < 1.64, 1.73",
			fmt.Sprintf("%.2f < %.2f < %.2f, %.2f", speedup("direct"), speedup("greedy"), speedup("central"), speedup("n-chance")),
			speedup("direct") < speedup("greedy") && speedup("greedy") < min(speedup("central"), speedup("n-chance")),
		}, {
			"central and n-chance-94, behind the best case", "within 10%",
			percentText(behind("central")) + ", " + percentText(behind("n-chance-94")), max(behind("central"), behind("n-chance-94")) <= 0.1,
		}, {
			"n-chance, as restated in 2010, behind the best case", "within 10%", percentText(behind("n-chance")), behind("n-chance") <= 0.1,
		}},
	}, nil
}
