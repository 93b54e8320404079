package experiment

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() {
	register(Experiment{Name: "nfs-cc", Title: "Concurrent reads at 100 Mbit/s: NFS-cc (Xu and Fleisch, Figures 5 and 6, Tables 4 and 5)", Run: runNFSCC})
}

const (
	nfsccClients = 12
	// The clients had 64 MB, and the paper does not say how much of it was cache. Its
	// Table 5 bounds the size: one hotcold run touches 37 MiB and evicts nothing, and
	// two touch 51 MiB and evict a lot.
	nfsccCacheBytes = 40 * size.MiB
	nfsccFileBytes  = 100 * size.MiB
)

// fastEthernet is the paper's cluster. Its file is in the server's memory from
// the start, so the disk takes no time.
func fastEthernet() cluster.Config {
	rate := cluster.PayloadRate(100e6)
	return cluster.Config{
		CacheBytes: nfsccCacheBytes, ServerCacheBytes: nfsccFileBytes, PageBytes: 4 * size.KiB, Warmup: -1,
		Devices: []model.Model{model.Fixed(0, 1)},
		// The paper's directory has a bit for each client, so it lists every copy.
		DirectoryCopies: (nfsccClients + 1) * nfsccFileBytes / (4 * size.KiB),
		Hardware: cluster.Hardware{
			LinkRate: rate, OriginLinkRate: rate, Latency: 100 * time.Microsecond, Relayed: true,
			MessageCPU: 20 * time.Microsecond, CopyRate: 100e6,
		},
	}
}

func runNFSCC(ctx context.Context, env Env) (Result, error) {
	result := Result{Notes: []string{fmt.Sprintf("One file of %s in the server's memory; %s of cache at each client. MB are 10^6 bytes.",
		size.Format(nfsccFileBytes), size.Format(nfsccCacheBytes))}}
	if err := concurrentCopy(ctx, env, &result); err != nil {
		return Result{}, err
	}
	err := sharingPatterns(ctx, env, &result)
	return result, err
}

func concurrentCopy(ctx context.Context, env Env, result *Result) error {
	counts, strategies := []float64{1, 2, 4, 6, 8, 10, nfsccClients}, []string{"none", "nfs-cc", "auto"}
	if env.Quick {
		counts = []float64{nfsccClients}
	}
	var cases []clusterCase
	for _, clients := range counts {
		w, err := env.generateForNodes(ctx, "copy", int(clients), 0)
		if err != nil {
			return err
		}
		cases = append(cases, clusterCase{fastEthernet(), w})
	}
	results, err := env.compareStrategies(ctx, cases, strategies)
	if err != nil {
		return err
	}
	megabytes := func(r cluster.Result) float64 { return r.ThroughputMBs * size.MiB / 1e6 }
	table := report.Table{Name: "copy", Title: "Concurrent copy, MB/s of all clients", Columns: append([]string{"clients"}, strategies...)}
	for i, r := range results {
		table.Add(int(counts[i]), megabytes(r["none"]), megabytes(r["nfs-cc"]), megabytes(r["auto"]))
	}
	alone, together := megabytes(results[len(counts)-1]["none"]), megabytes(results[len(counts)-1]["nfs-cc"])
	result.Tables = append(result.Tables, table)
	result.Charts = append(result.Charts, report.Chart{
		Name: "copy", Title: "Concurrent copy at 100 Mbit/s", XLabel: "clients", YLabel: "MB/s of all clients",
		Series: append(strategySeries(strategies, counts, results, megabytes),
			report.Series{Name: "none, paper", X: []float64{nfsccClients}, Y: []float64{11.7}, Reference: true},
			report.Series{Name: "nfs-cc, paper", X: []float64{nfsccClients}, Y: []float64{42.6}, Reference: true}),
	})
	result.Checks = append(result.Checks,
		Check{"12 clients copy without cooperation", "11.7 MB/s", fmt.Sprintf("%.1f MB/s", alone), math.Abs(alone/11.7-1) < 0.05},
		Check{"12 clients copy with nfs-cc", "42.6 MB/s", fmt.Sprintf("%.1f MB/s", together), together >= 42.6})
	return nil
}

// sharingPatterns runs each pattern twice, as the paper does, and compares the
// second runs, in which the caches are full.
func sharingPatterns(ctx context.Context, env Env, result *Result) error {
	patterns := []string{"sequential", "random", "hotcold-local", "hotcold-global"}
	paperWith, paperWithout := []float64{0.88, 1.47, 0.70, 0.97}, []float64{43.8, 45.7, 10.4, 17.4}
	options := ""
	if env.Quick {
		patterns, paperWith, paperWithout, options = patterns[1:2], paperWith[1:2], paperWithout[1:2], ",runs=1"
	}
	var cases []clusterCase
	for _, pattern := range patterns {
		w, err := env.generateForNodes(ctx, pattern+options, nfsccClients, 0)
		if err != nil {
			return err
		}
		cfg := fastEthernet()
		cfg.Warmup = 0.5
		cases = append(cases, clusterCase{cfg, w})
	}
	results, err := env.compareStrategies(ctx, cases, []string{"none", "nfs-cc", "nfs-cc-silent"})
	if err != nil {
		return err
	}
	table := report.Table{
		Name: "patterns", Title: "Four patterns on 12 clients, second run: read time saved, and forwards that miss",
		Columns: []string{"pattern", "time saved", "with notices", "paper", "without", "paper, without"},
	}
	var with, without, saved []float64
	for i, r := range results {
		with = append(with, 100*r["nfs-cc"].WrongReferralRatio)
		without = append(without, 100*r["nfs-cc-silent"].WrongReferralRatio)
		saved = append(saved, 100*(1-r["nfs-cc"].MeanLatencyUS/r["none"].MeanLatencyUS))
		table.Add(patterns[i], report.Percent(saved[i]/100), report.Percent(with[i]/100), report.Percent(paperWith[i]/100),
			report.Percent(without[i]/100), report.Percent(paperWithout[i]/100))
	}
	span := func(v []float64) string { return fmt.Sprintf("%.1f to %.1f%%", slices.Min(v), slices.Max(v)) }
	result.Tables = append(result.Tables, table)
	result.Charts = append(result.Charts, report.Chart{
		Name: "notices", Title: "Forwards that miss, with discard notices and without", YLabel: "% of forwards", Categories: patterns,
		Series: []report.Series{
			{Name: "notices", Y: with}, {Name: "notices, paper", Y: paperWith, Reference: true},
			{Name: "silent", Y: without}, {Name: "silent, paper", Y: paperWithout, Reference: true},
		},
	})
	result.Checks = append(result.Checks,
		Check{"forwards that miss, with discard notices", "under 1.5%", span(with), slices.Max(with) < 1.5},
		Check{"forwards that miss, without them", "10.4 to 45.7%", span(without), slices.Min(without) > 3*slices.Max(with)},
		Check{"read time saved by nfs-cc", "50 to 80%", span(saved), slices.Min(saved) >= 50})
	return nil
}
