package experiment

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() {
	register(Experiment{Name: "blast", Title: "Blast on 100 clients: C-LRU and RobinHood (Anderson, Hoover and Li, Figure 8)", Run: runBlast})
}

func runBlast(ctx context.Context, env Env) (Result, error) {
	const (
		clients   = 100
		dataBytes = 7714 * size.MiB
		files     = 382
		justOver  = 1.1
		// Files are read whole, so the size of a chunk hardly changes a ratio.
		chunk = size.MiB
	)
	ratios, jobs := []float64{0.25, 0.5, 0.75, justOver, 1.5, 2}, 100
	strategies := []string{"d-lru", "n-chance", "c-lru-r", "robinhood", "auto"}
	if env.Quick {
		ratios, jobs = []float64{justOver}, 20
	}
	w, err := env.generateForNodes(ctx, fmt.Sprintf("blast,jobs=%d,request=%d", jobs, chunk), clients, chunk)
	if err != nil {
		return Result{}, err
	}
	stored := float64(dataBytes + files*chunk/2) // On average, each file wastes half of its last chunk.
	// A victim cannot be read while it travels to another cache. That is rare with the
	// paper's 32 KiB chunks, but would be common with these large ones, so run one
	// request at a time.
	untimed := cluster.Gigabit()
	untimed.Unqueued = true
	var cases []clusterCase
	for _, ratio := range ratios {
		cases = append(cases, clusterCase{cluster.Config{
			CacheBytes: int64(ratio * stored / clients), PageBytes: chunk, Devices: []model.Model{model.NAS()}, Hardware: untimed,
		}, w})
	}
	results, err := env.compareStrategies(ctx, cases, strategies)
	if err != nil {
		return Result{}, err
	}

	hotRate := func(r cluster.Result) float64 { return float64(r.HotMisses) / float64(r.PageAccesses) }
	table := report.Table{Title: "Hot misses, of all chunks read", Columns: append([]string{"total cache / data"}, strategies...)}
	ordered := 0
	for i, r := range results {
		row, rates := []any{ratios[i]}, []float64{}
		for _, name := range strategies {
			row, rates = append(row, report.Percent(hotRate(r[name]))), append(rates, -hotRate(r[name]))
		}
		table.Add(row...)
		if slices.IsSorted(rates[:4]) {
			ordered++
		}
	}
	at := results[slices.Index(ratios, justOver)]
	var rates []string
	for _, name := range strategies[:4] {
		rates = append(rates, percentText(hotRate(at[name])))
	}
	return Result{
		Notes: []string{fmt.Sprintf("%d files, %s in all; %d jobs a client; chunks of %s; one at a time. Cold misses are %s of reads throughout.",
			files, size.Format(dataBytes), jobs, size.Format(chunk), percentText(float64(at["d-lru"].ColdMisses)/float64(at["d-lru"].PageAccesses)))},
		Tables: []report.Table{table},
		Charts: []report.Chart{{
			Title: "Blast, 100 clients", XLabel: "total cache / data", YLabel: "hot misses (% of reads)",
			Series: strategySeries(strategies, ratios, results, func(r cluster.Result) float64 { return 100 * hotRate(r) }),
		}},
		Checks: []Check{{
			"hot misses fall in the order d-lru, n-chance, c-lru-r, robinhood", "in that order",
			fmt.Sprintf("at %d of %d sizes; %s at %g", ordered, len(ratios), strings.Join(rates, ", "), justOver), ordered == len(ratios),
		}, {
			"robinhood's hot misses when the cache just exceeds the data", "almost zero",
			fmt.Sprintf("%s at %g", percentText(hotRate(at["robinhood"])), justOver), hotRate(at["robinhood"]) < 0.01,
		}},
	}, nil
}
