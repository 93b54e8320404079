package experiment

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
)

func init() {
	register(Experiment{"auto", "The default policy against LRU, LANDLORD and the best fixed split", runAuto})
}

// autoRivals are the policies that auto is compared with, each with the lowest
// ratio of throughputs that auto must reach.
var autoRivals = [...]struct {
	name  string
	least float64
}{{"lru", 0.98}, {"landlord", 0.95}, {"best split", 0.93}}

const (
	lruRival = iota
	landlordRival
	splitRival
)

const (
	// minGainOverLandlord is the target for the geometric mean of auto's throughput over
	// LANDLORD's, on mixed devices.
	minGainOverLandlord = 1.2
	randomMixes         = 24
)

// An autoOutcome holds a scenario's throughputs, in MiB a second.
type autoOutcome struct {
	autoScenario
	auto, paper float64
	rivals      [len(autoRivals)]float64
}

func (o autoOutcome) ratio(rival int) float64 { return o.auto / o.rivals[rival] }

func (o autoOutcome) passes() bool {
	for i, rival := range autoRivals {
		if o.ratio(i) < rival.least {
			return false
		}
	}
	return true
}

func runAuto(ctx context.Context, env Env) (Result, error) {
	r := Result{Notes: []string{"Throughput is in MiB/s, after the first fifth of each trace. The checks' paper column holds the project's own targets."}}
	scenarios, mixes := slices.Concat(generatedScenarios(), arrayScenarios()), randomMixes
	if env.Quick {
		scenarios, mixes = slices.DeleteFunc(scenarios, func(s autoScenario) bool { return !s.quick }), 2
	}
	if env.Traces == "" {
		r.Notes = append(r.Notes, "The public traces were left out: give their folder with --traces.")
	} else if !env.Quick {
		scenarios = append(scenarios, publicScenarios()...)
	}
	chosen := len(scenarios)
	for i := range mixes {
		scenarios = append(scenarios, randomScenario(env.Seed*randomMixes+uint64(i)))
	}
	outcomes := make([]autoOutcome, len(scenarios))
	err := env.each(ctx, len(scenarios), func(i int) (err error) {
		outcomes[i], err = scenarios[i].runAgainstRivals(ctx, env)
		return err
	})
	if err != nil {
		return r, err
	}
	r.addScenarios(outcomes[:chosen])
	r.addRandomMixes(outcomes[chosen:])
	for _, add := range []func(context.Context, Env) error{r.addShiftingSets, r.addSingleTraces, r.addRecoveries, r.addColdStarts} {
		if err := add(ctx, env); err != nil {
			return r, err
		}
	}
	return r, nil
}

// runAgainstRivals runs the scenario under auto and its rivals.
func (s autoScenario) runAgainstRivals(ctx context.Context, env Env) (autoOutcome, error) {
	t, err := s.prepare(env.Traces, env.Seed)
	if err != nil {
		return autoOutcome{}, err
	}
	var runs [4]sim.Result
	for i, policy := range [...]string{"auto", "lazy-clock", "lru", "landlord"} {
		if runs[i], err = t.run(ctx, policy); err != nil {
			return autoOutcome{}, err
		}
	}
	best, err := t.bestSplit(ctx, runs[:]...)
	return autoOutcome{s, runs[0].ThroughputMBs, runs[1].ThroughputMBs, [...]float64{runs[2].ThroughputMBs, runs[3].ThroughputMBs, best}}, err
}

func outcomeTable(name, title string, outcomes []autoOutcome) report.Table {
	table := report.Table{Name: name, Title: title, Columns: []string{
		"scenario", "lru", "lazy-clock", "landlord", "best split", "auto", "auto/lru", "auto/landlord", "auto/split",
	}}
	for _, o := range outcomes {
		table.Add(o.name, o.rivals[lruRival], o.paper, o.rivals[landlordRival], o.rivals[splitRival], o.auto,
			o.ratio(lruRival), o.ratio(landlordRival), o.ratio(splitRival))
	}
	return table
}

func (r *Result) addScenarios(outcomes []autoOutcome) {
	r.Tables = append(r.Tables, outcomeTable("scenarios", "Scenarios", outcomes))
	if chart := shareOfBestSplit(outcomes); len(chart.Categories) > 0 {
		r.Charts = append(r.Charts, chart)
	}
	for i, rival := range autoRivals {
		worst := outcomes[0]
		for _, o := range outcomes {
			if o.ratio(i) < worst.ratio(i) {
				worst = o
			}
		}
		r.Checks = append(r.Checks, Check{
			Claim: fmt.Sprintf("auto/%s in the worst of %d scenarios", rival.name, len(outcomes)),
			Paper: fmt.Sprintf("at least %.2f", rival.least),
			Ours:  fmt.Sprintf("%.3f (%s)", worst.ratio(i), worst.name),
			Holds: worst.ratio(i) >= rival.least,
		})
	}
	mixed := slices.DeleteFunc(slices.Clone(outcomes), func(o autoOutcome) bool { return o.alike })
	lead := meanRatio(mixed, landlordRival)
	r.Checks = append(r.Checks, Check{
		Claim: fmt.Sprintf("auto/landlord, geometric mean of %d on mixed devices", len(mixed)),
		Paper: fmt.Sprintf("at least %.2f", minGainOverLandlord), Ours: fmt.Sprintf("%.3f", lead), Holds: lead >= minGainOverLandlord,
	})
}

func shareOfBestSplit(outcomes []autoOutcome) report.Chart {
	chart := report.Chart{
		Title: "An SSD, a disk and a NAS behind one cache (simulated)", YLabel: "% of the best fixed split's throughput",
		Series: []report.Series{{Name: "auto"}, {Name: "landlord"}, {Name: "lru"}},
	}
	for _, o := range outcomes {
		if o.charted {
			chart.Categories = append(chart.Categories, o.name)
			for i, throughput := range []float64{o.auto, o.rivals[landlordRival], o.rivals[lruRival]} {
				chart.Series[i].Y = append(chart.Series[i].Y, 100*throughput/o.rivals[splitRival])
			}
		}
	}
	return chart
}

func (r *Result) addRandomMixes(outcomes []autoOutcome) {
	r.Tables = append(r.Tables, outcomeTable("random", "Random mixes, drawn from the seed", outcomes))
	passed := 0
	for _, o := range outcomes {
		if o.passes() {
			passed++
		} else {
			r.Notes = append(r.Notes, fmt.Sprintf("To rerun %s: ballast sim gen:%s --devices %s --clients %d --cache %dKiB",
				o.name, o.generator, o.devices, o.clients, 4*o.pages))
		}
	}
	r.Checks = append(r.Checks, Check{
		Claim: "random mixes that reach all three ratios", Paper: fmt.Sprint(len(outcomes)),
		Ours:  fmt.Sprintf("%d (mean auto/landlord %.2f)", passed, meanRatio(outcomes, landlordRival)),
		Holds: passed == len(outcomes),
	})
}

// meanRatio returns the geometric mean of auto's throughput over a rival's.
func meanRatio(outcomes []autoOutcome, rival int) float64 {
	logs := 0.0
	for _, o := range outcomes {
		logs += math.Log(o.ratio(rival))
	}
	return math.Exp(logs / float64(len(outcomes)))
}

// addSingleTraces compares miss ratios on one device, where only the order inside a partition counts.
func (r *Result) addSingleTraces(ctx context.Context, env Env) error {
	if env.Traces == "" {
		return nil
	}
	traces := singleTraces
	if env.Quick {
		traces = traces[:3]
	}
	policies := [...]string{"lru", "clock", "auto"}
	missed := make([][len(policies)]float64, len(traces))
	err := env.each(ctx, len(traces), func(i int) error {
		s := autoScenario{devices: "ssd", traces: []string{traces[i].file}, pages: traces[i].pages}
		t, err := s.prepare(env.Traces, env.Seed)
		if err != nil {
			return err
		}
		for j, policy := range policies {
			result, err := t.run(ctx, policy)
			if err != nil {
				return err
			}
			missed[i][j] = 1 - result.HitRatio
		}
		return nil
	})
	if err != nil {
		return err
	}
	table := report.Table{Name: "single", Title: "Miss ratios on one device", Columns: append([]string{"trace", "pages"}, policies[:]...)}
	var mean [len(policies)]float64
	for i, m := range missed {
		table.Add(traces[i].file, traces[i].pages, report.Percent(m[0]), report.Percent(m[1]), report.Percent(m[2]))
		for j := range m {
			mean[j] += m[j] / float64(len(missed))
		}
	}
	r.Tables = append(r.Tables, table)
	r.Checks = append(r.Checks, Check{
		Claim: fmt.Sprintf("mean miss ratio on %d public traces", len(traces)), Paper: "below lru and clock",
		Ours:  fmt.Sprintf("%.3f (lru %.3f, clock %.3f)", mean[2], mean[0], mean[1]),
		Holds: mean[2] < min(mean[0], mean[1]),
	})
	return nil
}
