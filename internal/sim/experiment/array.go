package experiment

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/sim/workload"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// These describe the disk array of the storage-aware caching paper. The paper
// gives neither the stripe unit nor the number of clients, so those were chosen
// to make LRU match its figures.
const (
	arrayDisks   = 16
	arrayBlock   = 8 * size.KiB
	arrayCache   = 200 * size.MiB
	arrayClients = 16
	oldestAge    = 10
	// quickShare is how many times shorter the traces of a quick run are.
	quickShare = 5
)

// A synthetic is one of the traces of the paper's Table 1.
type synthetic struct {
	name, title string
	requests    int
}

var (
	trace1 = synthetic{"trace1", "Trace 1", 192_000}
	trace2 = synthetic{"trace2", "Trace 2", 750_000}
	trace3 = synthetic{"trace3", "Trace 3", 750_000}
)

// open starts the trace. Its name may hold several generators.
func (s synthetic) open(env Env) (trace.Source, error) {
	if env.Quick {
		s.requests /= quickShare
	}
	return workload.New(fmt.Sprintf("%s,requests=%d", s.name, s.requests), workload.Options{PageSize: arrayBlock, Seed: env.Seed})
}

// These lines of a chart use other tuning than the paper's, to show where a
// difference from its results comes from.
const (
	lowThresholdLRU   = "lazy-lru, T=2"
	lowThresholdClock = "lazy-clock, T=1.5"
	highIncrementLRU  = "lazy-lru, I=20"
)

var retuned = map[string]policy.Tuning{lowThresholdLRU: {Threshold: 2}, lowThresholdClock: {Threshold: 1.5}, highIncrementLRU: {Increment: 20}}

// arrayConfig returns the array, with as many of its last disks aged as old
// says. Every policy but the default gets the paper's W, T and I.
func arrayConfig(env Env, line string, old int, age float64) sim.Config {
	name, _, _ := strings.Cut(line, ",")
	models := append(slices.Repeat([]model.Model{model.IBM9LZX(0)}, arrayDisks-old), slices.Repeat([]model.Model{model.IBM9LZX(age)}, old)...)
	cfg := sim.Config{
		Policy: name, CacheBytes: arrayCache, PageBytes: arrayBlock, StripeBytes: arrayBlock, Clients: arrayClients,
		Devices: sim.DevicesOf(models), Network: sim.PaperNetwork(), Seed: env.Seed,
	}
	if name != policy.Default {
		cfg.Tuning = policy.Tuning{Window: 1000, Threshold: cmp.Or(retuned[line].Threshold, 5), Increment: retuned[line].Increment}
	}
	return cfg
}

// andDefault adds Ballast's default policy to a figure, for comparison.
func andDefault(names ...string) []string {
	if slices.Contains(names, policy.Default) {
		return names
	}
	return append(names, policy.Default)
}

// A panel is one graph of a figure. It has a line of throughputs for each name in lines.
type panel struct {
	name, title, xLabel string
	lines               []string
	xs                  []float64
	config              func(line string, x float64) sim.Config
	open                func(line string) (trace.Source, error)

	results map[string][]sim.Result // for each line, a result for each of xs
	paper   []report.Series
}

// agePanel plots throughput against the age of one disk.
func agePanel(env Env, t synthetic, policies ...string) *panel {
	p := &panel{
		name: t.name, title: t.title + ", one disk aged", xLabel: "age of the slow disk (years)", lines: policies,
		xs:     []float64{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, oldestAge},
		config: func(name string, age float64) sim.Config { return arrayConfig(env, name, 1, age) },
		open:   func(string) (trace.Source, error) { return t.open(env) },
	}
	if env.Quick {
		p.xs = []float64{0, oldestAge}
	}
	return p
}

// countPanel plots throughput against the number of two-year-old disks.
func countPanel(env Env, t synthetic, policies ...string) *panel {
	p := &panel{
		name: t.name + "-count", title: t.title + ", more and more old disks", xLabel: "two-year-old disks", lines: policies,
		xs:     []float64{0, 1, 2, 3, 4, 6, 8, 10, 12, 14, arrayDisks},
		config: func(name string, old float64) sim.Config { return arrayConfig(env, name, int(old), 2) },
		open:   func(string) (trace.Source, error) { return t.open(env) },
	}
	if env.Quick {
		p.xs = []float64{0, 1, 8, arrayDisks}
	}
	return p
}

// measurePanels runs every point of every panel.
func measurePanels(ctx context.Context, env Env, panels ...*panel) error {
	var points []func() error
	for _, p := range panels {
		p.results = map[string][]sim.Result{}
		for _, line := range p.lines {
			results := make([]sim.Result, len(p.xs))
			p.results[line] = results
			for i, x := range p.xs {
				points = append(points, func() error {
					source, err := p.open(line)
					if err == nil {
						results[i], err = sim.Run(ctx, p.config(line, x), source)
					}
					return err
				})
			}
		}
	}
	return env.each(ctx, len(points), func(i int) error { return points[i]() })
}

// at returns a line's throughput at x.
func (p *panel) at(line string, x float64) float64 {
	return p.results[line][slices.Index(p.xs, x)].ThroughputMBs
}

// compare checks a throughput that the paper's text gives, and marks it on the chart.
func (p *panel) compare(line string, x, paper float64, claim string) Check {
	i := slices.IndexFunc(p.paper, func(s report.Series) bool { return s.Name == line+" in the paper" })
	if i < 0 {
		i, p.paper = len(p.paper), append(p.paper, report.Series{Name: line + " in the paper", Reference: true})
	}
	p.paper[i].X, p.paper[i].Y = append(p.paper[i].X, x), append(p.paper[i].Y, paper)
	ours := p.at(line, x)
	return Check{Claim: claim, Paper: fmt.Sprintf("%g MB/s", paper), Ours: megabytes(ours), Holds: closeTo(ours, paper)}
}

// compareAged is compare for an agePanel.
func (p *panel) compareAged(line string, age, paper float64) Check {
	return p.compare(line, age, paper, fmt.Sprintf("%s, %s, age %g", line, p.name, age))
}

// closeTo reports whether our figure is within 15% of the paper's.
func closeTo(ours, paper float64) bool { return math.Abs(ours-paper) <= 0.15*paper }

func megabytes(v float64) string { return report.Format(v) + " MB/s" }

func (p *panel) chart() report.Chart {
	chart := report.Chart{Name: p.name, Title: p.title, XLabel: p.xLabel, YLabel: "MB/s"}
	for _, line := range p.lines {
		series := report.Series{Name: line, X: p.xs}
		for _, x := range p.xs {
			series.Y = append(series.Y, p.at(line, x))
		}
		chart.Series = append(chart.Series, series)
	}
	chart.Series = append(chart.Series, p.paper...)
	return chart
}

func (p *panel) table() report.Table {
	table := report.Table{Name: p.name, Title: p.title + " (MB/s)", Columns: append([]string{p.xLabel}, p.lines...)}
	for _, x := range p.xs {
		row := []any{x}
		if x == math.Trunc(x) {
			row[0] = int(x)
		}
		for _, line := range p.lines {
			row = append(row, p.at(line, x))
		}
		table.Add(row...)
	}
	return table
}

// figureOf builds a result from measured panels. Call it after compare, which
// adds the paper's points to their charts.
func figureOf(env Env, checks []Check, panels ...*panel) Result {
	result := Result{Checks: checks}
	if env.Quick {
		result.Notes = []string{"A quick run gives the partitions little time to settle."}
	}
	for _, p := range panels {
		result.Charts, result.Tables = append(result.Charts, p.chart()), append(result.Tables, p.table())
	}
	return result
}
