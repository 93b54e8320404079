package experiment

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() {
	register(Experiment{"fig2", "Figure 2: LRU, Clock and no cache", figure2})
	register(Experiment{"fig3", "Figure 3: a static partition", figure3})
	register(Experiment{"fig4", "Figure 4: the best static ratio depends on the workload", figure4})
}

func figure2(ctx context.Context, env Env) (Result, error) {
	aged, counted := agePanel(env, trace1, "lru", "clock", "none"), countPanel(env, trace1, "lru", "clock", "none")
	if err := measurePanels(ctx, env, aged, counted); err != nil {
		return Result{}, err
	}
	one, all := counted.at("lru", 1), counted.at("lru", arrayDisks)
	return figureOf(env, []Check{
		aged.compareAged("lru", 0, 55),
		aged.compareAged("lru", oldestAge, 11),
		{"lru with one old disk is as slow as with 16", "equal", megabytes(one) + " and " + megabytes(all), closeTo(one, all)},
	}, aged, counted), nil
}

func figure3(ctx context.Context, env Env) (Result, error) {
	p := agePanel(env, trace1, "static", "lru", "none")
	if env.Quick {
		p.xs = []float64{2, oldestAge}
	}
	if err := measurePanels(ctx, env, p); err != nil {
		return Result{}, err
	}
	gain := p.at("static", oldestAge) / p.at("lru", oldestAge)
	return figureOf(env, []Check{
		p.compareAged("static", 2, 50),
		{"static beats lru at age 10", "significantly", fmt.Sprintf("%.1f times", gain), gain > 1.5},
	}, p), nil
}

const (
	largeReads = "256 KB"
	twiceBusy  = "8 KB, 2:1"
	tenBusy    = "8 KB, 10:1"
)

// skewed returns one-block reads that are uniform over 400 MiB. The last disk
// holds times as much of the data as each of the others.
func skewed(times int) synthetic {
	each := 400 * size.MiB / (arrayDisks - 1 + times)
	fast := fmt.Sprintf("uniform,size=%d+", each)
	return synthetic{name: strings.Repeat(fast, arrayDisks-1) + fmt.Sprintf("uniform,size=%d,share=%d", times*each, times), requests: 750_000}
}

func figure4(ctx context.Context, env Env) (Result, error) {
	traces := map[string]synthetic{largeReads: trace1, twiceBusy: skewed(2), tenBusy: skewed(10)}
	p := &panel{
		name: "ratios", title: "Fixed partitions, one two-year-old disk", xLabel: "slow partition over each fast one",
		lines: []string{largeReads, twiceBusy, tenBusy},
		xs:    []float64{0.5, 1, 1.5, 2, 3, 5, 10, 20, 30, 40, 60, 100},
		open:  func(line string) (trace.Source, error) { return traces[line].open(env) },
		config: func(line string, ratio float64) sim.Config {
			cfg := arrayConfig(env, "lru", 1, 2)
			if line != largeReads {
				cfg.StripeBytes = 0
			}
			for i := range cfg.Devices {
				share := arrayCache / (arrayDisks - 1 + ratio)
				if i == arrayDisks-1 {
					share *= ratio
				}
				cfg.Devices[i].MinBytes, cfg.Devices[i].MaxBytes = int64(share), int64(share)
			}
			return cfg
		},
	}
	if env.Quick {
		p.xs = []float64{1, 2, 10, 40}
	}
	if err := measurePanels(ctx, env, p); err != nil {
		return Result{}, err
	}
	byThroughput := func(line string) []float64 {
		return slices.SortedFunc(slices.Values(p.xs), func(a, b float64) int { return cmp.Compare(p.at(line, b), p.at(line, a)) })
	}
	bestRatio := func(line string, paper float64) Check {
		best := byThroughput(line)[0]
		return Check{"the best ratio for " + line, fmt.Sprint(paper), fmt.Sprint(best), best >= paper/1.5 && best <= paper*1.5}
	}
	ratios := byThroughput(largeReads)
	worst := p.at(largeReads, ratios[len(ratios)-1])
	result := figureOf(env, []Check{
		bestRatio(largeReads, 2),
		bestRatio(tenBusy, 40),
		p.compare(largeReads, 2, 50, largeReads+" at the ratio 2"),
		{largeReads + " at its worst", "30 MB/s", megabytes(worst), closeTo(worst, 30)},
	}, p)
	result.Charts[0].LogX = true
	return result, nil
}
