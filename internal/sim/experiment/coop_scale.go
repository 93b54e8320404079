package experiment

import (
	"context"
	"fmt"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() {
	register(Experiment{Name: "scale", Title: "From 10 to 1,000 nodes: the directory's memory, and messages for each read", Run: runScale})
}

func runScale(ctx context.Context, env Env) (Result, error) {
	counts, frames := []float64{10, 100, 1000}, 128
	type variant struct {
		strategy string
		layout   cluster.Layout
	}
	variants := []variant{{"auto", cluster.Shared}, {"auto", cluster.Home}, {"n-chance", cluster.Shared}, {"greedy", cluster.Shared}}
	if env.Quick {
		frames, variants = 8, variants[:1]
	}
	results, took := make([]cluster.Result, len(variants)*len(counts)), make([]time.Duration, len(variants)*len(counts))
	err := env.each(ctx, len(results), func(i int) error {
		v, nodes, started := variants[i/len(counts)], int(counts[i%len(counts)]), time.Now()
		// The data, the reads and the origin's channels all grow with the cluster.
		w, err := env.generateForNodes(ctx, fmt.Sprintf("zipf,s=0.8,pages=%d,requests=%d", nodes*frames, 4*nodes*frames), nodes, 0)
		if err != nil {
			return err
		}
		hardware := cluster.Gigabit()
		hardware.OriginLinkRate = cluster.PayloadRate(10e9)
		results[i], err = cluster.Run(ctx, cluster.Config{
			Strategy: v.strategy, Layout: v.layout, CacheBytes: int64(frames) * 4 * size.KiB, Seed: env.Seed, Warmup: 0.5,
			Devices: []model.Model{model.Fixed(8*time.Millisecond, nodes/2)}, Hardware: hardware,
		}, w)
		took[i] = time.Since(started)
		return err
	})
	if err != nil {
		return Result{}, err
	}

	table := report.Table{Columns: []string{
		"strategy", "layout", "nodes", "mean read", "origin reads", "messages a read", "directory", "largest part", "busiest keeper",
	}}
	chart := report.Chart{Title: "Messages for each read", XLabel: "nodes", YLabel: "messages", LogX: true}
	var slowest time.Duration
	for i, r := range results {
		v := variants[i/len(counts)]
		table.Add(v.strategy, string(v.layout), len(r.Nodes), r.MeanLatency(), report.Percent(float64(r.OriginReads)/float64(r.PageAccesses)),
			r.MessagesPerRead, size.Bytes(r.DirectoryBytes), size.Bytes(r.LargestDirectoryBytes),
			report.Percent(float64(r.BusiestDirectoryRequests)/float64(r.DirectoryRequests)))
		if i%len(counts) == 0 {
			chart.Series = append(chart.Series, report.Series{Name: fmt.Sprintf("%s (%s)", v.strategy, v.layout), X: counts})
		}
		line := &chart.Series[len(chart.Series)-1]
		line.Y, slowest = append(line.Y, r.MessagesPerRead), max(slowest, took[i])
	}
	return Result{
		Notes: []string{fmt.Sprintf("Each node caches %d pages and makes %d reads, by Zipf's law (s=0.8), of as much data as all caches hold. A request and its reply are two messages.",
			frames, 4*frames)},
		Tables: []report.Table{table},
		Charts: []report.Chart{chart},
		Checks: []Check{{"1,000 nodes simulate within a minute", "–", report.Format(slowest) + " for the slowest run", slowest < time.Minute}},
	}, nil
}
