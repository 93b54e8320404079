package experiment

import (
	"context"
	"fmt"
	"slices"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() {
	register(Experiment{Name: "mixed-origins", Title: "Origins of mixed speed: auto against the papers' strategies", Run: runMixedOrigins})
}

// rivals returns the published strategies that work with the same memory and
// the same placement of requests as auto.
func rivals() []string {
	return slices.DeleteFunc(coop.Names(), func(name string) bool {
		s, _ := coop.Parse(name)
		return name == coop.Default || s.Doubled || s.Partnered || s.Dispatched
	})
}

func runMixedOrigins(ctx context.Context, env Env) (Result, error) {
	const nodes = 8
	frames := 512
	if env.Quick {
		frames = 128
	}
	// Each of three devices has as much data as all the caches hold.
	total := nodes * frames
	loads := []struct{ name, term string }{
		{"uniform", fmt.Sprintf("uniform,pages=%d,requests=%d", total, 8*total)},
		{"zipf", fmt.Sprintf("zipf,s=0.8,pages=%d,requests=%d", total, 8*total)},
	}
	if env.Quick {
		loads = loads[1:]
	}
	origins := []struct {
		name    string
		devices []model.Model
	}{
		{"mixed", []model.Model{model.SSD(), model.NAS(), model.HDD()}},
		{"equal", []model.Model{model.HDD(), model.HDD(), model.HDD()}},
	}
	var cases []clusterCase
	var labels []string
	for _, o := range origins {
		for _, load := range loads {
			w, err := env.generateForNodes(ctx, load.term+"+"+load.term+"+"+load.term, nodes, 0)
			if err != nil {
				return Result{}, err
			}
			cases = append(cases, clusterCase{cluster.Config{CacheBytes: int64(frames) * 4 * size.KiB, Devices: o.devices, Warmup: 0.4}, w})
			labels = append(labels, o.name+", "+load.name)
		}
	}
	strategies := append(rivals(), coop.Default)
	results, err := env.compareStrategies(ctx, cases, strategies)
	if err != nil {
		return Result{}, err
	}

	table := report.Table{Title: "Mean response time", Columns: append([]string{"strategy"}, labels...)}
	for _, name := range strategies {
		row := []any{name}
		for _, r := range results {
			row = append(row, r[name].MeanLatency())
		}
		table.Add(row...)
	}
	result := Result{
		Notes: []string{fmt.Sprintf("%d nodes with %s each at 1 Gbit/s. Three devices of %s take equal shares of the reads: ssd, nas and hdd, or three hdd.",
			nodes, size.Format(cases[0].CacheBytes), size.Format(nodes*cases[0].CacheBytes))},
		Tables: []report.Table{table},
	}
	bars := []report.Series{{Name: "none"}, {Name: "best published"}, {Name: "auto"}}
	for i, r := range results {
		best := slices.MinFunc(rivals(), func(a, b string) int { return int(r[a].MeanLatency() - r[b].MeanLatency()) })
		change, limit, aim := r[coop.Default].MeanLatencyUS/r[best].MeanLatencyUS-1, -0.25, "at least 25% below"
		if i >= len(loads) {
			limit, aim = 0.03, "at most 3% above"
		}
		result.Checks = append(result.Checks, Check{
			labels[i] + ": auto " + aim + " the best published", "–", fmt.Sprintf("%+.1f%% against %s", 100*change, best), change <= limit,
		})
		for j, name := range []string{"none", best, coop.Default} {
			bars[j].Y = append(bars[j].Y, r[name].MeanLatencyUS/1000)
		}
	}
	result.Charts = []report.Chart{{Title: "Origins of mixed and of equal speed", YLabel: "mean response time (ms)", Categories: labels, Series: bars}}
	return result, nil
}
