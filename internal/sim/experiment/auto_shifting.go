package experiment

import (
	"context"
	"fmt"
	"math"
	"strings"

	"github.com/ballastcache/ballast/internal/report"
)

const (
	// minShiftingRatio is the target for auto's throughput over LRU's, which is the
	// best that any policy can do when a working set that fits is replaced.
	minShiftingRatio = 0.97
	shiftingPages    = 2048
	shiftingSets     = 10
)

// shiftingScenario reads several working sets, one after another. Each is share
// times the cache, and is read passes times over.
func shiftingScenario(pattern string, sets int, share, passes float64) autoScenario {
	pages := math.Floor(share * shiftingPages)
	var phases []string
	for i := range sets {
		phases = append(phases, fmt.Sprintf("%s,pages=%.0f,requests=%.0f,start=%dG", pattern, pages, pages*passes, i))
	}
	return autoScenario{devices: "hdd", pages: shiftingPages, clients: 1, generator: strings.Join(phases, "/")}
}

// ratioToLRU returns auto's throughput over LRU's.
func (s autoScenario) ratioToLRU(ctx context.Context, env Env) (float64, error) {
	t, err := s.prepare(env.Traces, env.Seed)
	if err != nil {
		return 0, err
	}
	lru, err := t.run(ctx, "lru")
	if err != nil {
		return 0, err
	}
	auto, err := t.run(ctx, "auto")
	return auto.ThroughputMBs / lru.ThroughputMBs, err
}

// addShiftingSets compares auto with LRU on working sets that are replaced. With ten
// sets, the warm-up takes in the first change. With three it does not, which shows
// what auto pays to learn that a burst of new pages is no scan.
func (r *Result) addShiftingSets(ctx context.Context, env Env) error {
	type family struct {
		pattern string
		sets    int
	}
	families := []family{{"loop", shiftingSets}, {"uniform", shiftingSets}, {"zipf", shiftingSets}, {"loop", 3}, {"uniform", 3}}
	shares, passes := []float64{0.25, 0.5, 0.75, 0.95, 1.25}, []float64{1.5, 2, 3, 5, 11, 30}
	if env.Quick {
		families, passes = families[:2], []float64{2, 5}
	}
	ratios := make([]float64, len(families)*len(shares)*len(passes))
	err := env.each(ctx, len(ratios), func(i int) (err error) {
		row := i / len(passes)
		f := families[row/len(shares)]
		ratios[i], err = shiftingScenario(f.pattern, f.sets, shares[row%len(shares)], passes[i%len(passes)]).ratioToLRU(ctx, env)
		return err
	})
	if err != nil {
		return err
	}
	table := report.Table{Name: "shifting", Title: "auto/lru on working sets that are replaced, by passes over each", Columns: []string{"reads", "sets", "set/cache"}}
	for _, n := range passes {
		table.Columns = append(table.Columns, fmt.Sprint(n))
	}
	for _, f := range families {
		worst, where := math.Inf(1), ""
		for _, share := range shares {
			row := []any{f.pattern, f.sets, report.Percent(share)}
			for i, ratio := range ratios[:len(passes)] {
				if row = append(row, ratio); ratio < worst {
					worst, where = ratio, fmt.Sprintf("%g of the cache, %g passes", share, passes[i])
				}
			}
			table.Add(row...)
			ratios = ratios[len(passes):]
		}
		r.Checks = append(r.Checks, Check{
			Claim: fmt.Sprintf("auto/lru at worst, on %d %s sets in turn", f.sets, f.pattern), Paper: fmt.Sprintf("at least %.2f", minShiftingRatio),
			Ours: fmt.Sprintf("%.3f (%s)", worst, where), Holds: worst >= minShiftingRatio,
		})
	}
	r.Tables = append(r.Tables, table)
	return nil
}
