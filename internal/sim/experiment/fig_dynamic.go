package experiment

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/sim/view"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() {
	register(Experiment{"fig5", "Figure 5: dynamic partitions", figure5})
	register(Experiment{"fig6", "Figure 6: Clock-based replacement", figure6})
	register(Experiment{"fig7", "Figure 7: Clock with several old disks", figure7})
	register(Experiment{"fig8", "Figure 8: faults in mid-run", figure8})
}

func figure5(ctx context.Context, env Env) (Result, error) {
	policies := []string{"lru", "eager-lru", "lazy-lru", "landlord"}
	even, uneven := agePanel(env, trace2, policies...), agePanel(env, trace3, append(policies, lowThresholdLRU)...)
	if err := measurePanels(ctx, env, even, uneven); err != nil {
		return Result{}, err
	}
	checks := []Check{even.compareAged("lru", 0, 23), even.compareAged("lru", oldestAge, 6)}
	for _, name := range policies[1:3] {
		ours := even.at(name, oldestAge)
		checks = append(checks, Check{name + ", trace2, age 10", "16 to 20 MB/s", megabytes(ours), closeTo(ours, min(max(ours, 16), 20))})
	}
	for _, name := range policies[1:] {
		gain := uneven.at(name, 0) / uneven.at("lru", 0)
		checks = append(checks, Check{name + " beats lru, trace3, age 0", "yes", fmt.Sprintf("%.2f times", gain), gain > 1.02})
	}
	gain := uneven.at("eager-lru", oldestAge) / uneven.at("lru", oldestAge)
	checks = append(checks, Check{"eager-lru over lru, trace3, age 10", "over 3 times", fmt.Sprintf("%.2f times", gain), gain > 3})
	return figureOf(env, checks, even, uneven), nil
}

func figure6(ctx context.Context, env Env) (Result, error) {
	policies := andDefault("clock", "lazy-clock")
	even, uneven := agePanel(env, trace2, policies...), agePanel(env, trace3, policies...)
	if err := measurePanels(ctx, env, even, uneven); err != nil {
		return Result{}, err
	}
	kept := even.at("lazy-clock", oldestAge) / even.at("lazy-clock", 0)
	return figureOf(env, []Check{
		{"lazy-clock masks a 10-year-old disk, trace2", "yes", "keeps " + report.Format(report.Percent(kept)), kept > 0.7},
		uneven.compareAged("lazy-clock", 0, 21),
		uneven.compareAged("lazy-clock", oldestAge, 17),
	}, even, uneven), nil
}

func figure7(ctx context.Context, env Env) (Result, error) {
	p := countPanel(env, trace2, andDefault("clock", "lazy-clock", lowThresholdClock)...)
	if err := measurePanels(ctx, env, p); err != nil {
		return Result{}, err
	}
	var checks []Check
	for _, old := range []float64{0, 1, 8, arrayDisks} {
		gain := p.at("lazy-clock", old) / p.at("clock", old)
		check := Check{fmt.Sprintf("lazy-clock over clock, %g of 16 disks old", old), "better", fmt.Sprintf("%.2f times", gain), gain > 1.02}
		if old == 0 || old == arrayDisks {
			check.Paper, check.Holds = "fairly close", closeTo(gain, 1)
		}
		checks = append(checks, check)
	}
	return figureOf(env, checks, p), nil
}

func figure8(ctx context.Context, env Env) (Result, error) {
	const firstFaulty = 6
	onset := 500 * time.Second
	if env.Quick {
		onset /= quickShare
	}
	p := &panel{
		name: "faults", title: "Trace 1, disks slowed by half in mid-run", xLabel: "faulty disks",
		lines: andDefault("clock", "lazy-clock", "eager-lru", "landlord"), xs: []float64{1, 2, 4, 8},
		open: func(string) (trace.Source, error) { return trace1.open(env) },
		config: func(name string, faulty float64) sim.Config {
			cfg := arrayConfig(env, name, 0, 0)
			cfg.Timeline = true
			for i := range int(faulty) {
				cfg.Faults = append(cfg.Faults, sim.Fault{Device: firstFaulty + i, From: onset, Rule: model.Rule{Fault: model.Fault{Slow: 2}}})
			}
			return cfg
		},
	}
	if env.Quick {
		p.xs = []float64{1, 8}
	}
	if err := measurePanels(ctx, env, p); err != nil {
		return Result{}, err
	}
	pair := func(a, b string, faulty float64) string {
		return report.Format(p.at(a, faulty)) + " and " + megabytes(p.at(b, faulty))
	}
	eager := p.results["eager-lru"][0]
	grown := float64(eager.Devices[firstFaulty].TargetBytes) / (arrayCache / arrayDisks)
	result := figureOf(env, []Check{
		{"the faulty disk's partition grows", "yes", fmt.Sprintf("%.2f times", grown), grown > 1.2},
		p.compare("eager-lru", 1, 54, "eager-lru, one fault"),
		p.compare("landlord", 1, 48, "landlord, one fault"),
		{"eager-lru beats landlord, one fault", "yes", pair("eager-lru", "landlord", 1), p.at("eager-lru", 1) > p.at("landlord", 1)},
		{"clock is slowest, one fault", "yes", megabytes(p.at("clock", 1)), !slices.ContainsFunc(p.lines, func(name string) bool { return p.at(name, 1) < p.at("clock", 1) })},
		{"landlord beats eager-lru, eight faults", "yes", pair("landlord", "eager-lru", 8), p.at("landlord", 8) > p.at("eager-lru", 8)},
	}, p)
	partitions := view.Partitions(eager)
	partitions.Name, partitions.Title = "partitions", fmt.Sprintf("eager-lru: disk %d slows by half at %g s", firstFaulty, onset.Seconds())
	result.Charts = slices.Insert(result.Charts, 0, partitions)
	return result, nil
}
