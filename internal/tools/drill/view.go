package drill

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

// setting says in a sentence what was run.
func (r *Report) setting() string {
	text := r.Directory + " as a slow disk under the kernel's cache"
	if r.Uncached {
		text = r.Directory + " without the kernel's cache"
	}
	if r.CacheBytes > 0 {
		text += ", behind " + size.Format(r.CacheBytes) + " of Ballast's cache"
	}
	if r.Settings != "" {
		text += "; " + r.Settings
	}
	if repeats := len(r.groups[0].runs); repeats > 1 {
		text += fmt.Sprintf("; medians of %d runs, with their range", repeats)
	}
	if r.Incomplete {
		text += "; ended early"
	}
	return text
}

// WriteText writes the results, the operations, any phases, and the findings.
func (r *Report) WriteText(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintln(&text, printable.Line(r.setting()))
	for _, table := range slices.Concat([]report.Table{r.resultTable(), r.operationTable()}, r.phaseTables()) {
		if len(table.Rows) == 0 {
			continue
		}
		text.WriteString("\n")
		if err := table.WriteText(&text); err != nil {
			return err
		}
	}
	if len(r.Findings) > 0 {
		text.WriteString("\n")
	}
	for _, finding := range r.Findings {
		fmt.Fprintln(&text, printable.Line(finding.Text))
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func (r *Report) resultTable() report.Table {
	table := report.Table{Columns: []string{"fault", "exit"}}
	for _, s := range r.subjects() {
		if table.Columns = append(table.Columns, s.name); len(r.groups[0].runs) > 1 {
			table.Columns = append(table.Columns, "range")
		}
	}
	for _, g := range r.groups {
		row := []any{g.label, g.exits()}
		for _, s := range r.subjects() {
			var median, span any
			if values := g.spread(s.figure); values.n > 0 {
				if median, span = values.median, s.format(values.low)+" to "+s.format(values.high); s.name == "time" {
					median = time.Duration(values.median * float64(time.Second))
				}
			}
			if row = append(row, median); len(r.groups[0].runs) > 1 {
				row = append(row, span)
			}
		}
		table.Add(row...)
	}
	return table
}

// exits lists the different ways in which the runs ended.
func (g group) exits() string {
	var words []string
	for _, run := range g.runs {
		word := fmt.Sprint(run.ExitCode)
		if run.TimedOut {
			word = "timeout"
		}
		if !slices.Contains(words, word) {
			words = append(words, word)
		}
	}
	return strings.Join(words, ", ")
}

// ofOperation makes a figure of one operation's.
func ofOperation(op model.Op, pick func(Operation) float64) figure {
	return func(run Run) (float64, bool) {
		o, ok := run.Operations[op.String()]
		return pick(o), ok
	}
}

func (r *Report) operationTable() report.Table {
	table := report.Table{Columns: []string{"fault", "operation", "count", "affected", "errors", "p50", "p99", "max"}}
	for _, g := range r.swept() {
		for op := range model.NumOps {
			median := func(pick func(Operation) float64) float64 { return g.spread(ofOperation(op, pick)).median }
			count := func(pick func(Operation) int64) int64 {
				return int64(math.Ceil(median(func(o Operation) float64 { return float64(pick(o)) })))
			}
			latency := func(pick func(Operation) float64) time.Duration { return time.Duration(1e3 * median(pick)) }
			if calls := count(func(o Operation) int64 { return o.Count }); calls > 0 {
				table.Add(g.label, op.String(), calls, count(func(o Operation) int64 { return o.Affected }), count(func(o Operation) int64 { return o.Errors }),
					latency(func(o Operation) float64 { return o.P50US }), latency(func(o Operation) float64 { return o.P99US }), latency(func(o Operation) float64 { return o.MaxUS }))
			}
		}
	}
	return table
}

// phaseTables has a table for the first run of each step whose faults changed.
func (r *Report) phaseTables() (tables []report.Table) {
	for _, g := range r.swept() {
		table := report.Table{Title: "Phases of " + g.label, Columns: append([]string{"from", "until", "phase"}, report.OperationColumns...)}
		for _, p := range g.runs[0].Phases {
			leading := []any{formatSeconds(p.FromSeconds), formatSeconds(p.UntilSeconds), p.Description}
			if table.AddOperations(p.Operations, leading...); len(p.Operations) == 0 {
				table.Add(append(leading, "none ended", 0, 0, nil, nil, nil)...)
			}
		}
		if len(table.Rows) > 0 {
			tables = append(tables, table)
		}
	}
	return tables
}

// Page lays out the report with charts. command is how it was made.
func (r *Report) Page(command string) report.Page {
	results := report.Section{Title: "Results", Tables: []report.Table{r.resultTable()}}
	for _, finding := range r.Findings {
		results.Notes = append(results.Notes, finding.Text)
	}
	for _, s := range r.subjects() {
		unit := s.name
		if unit == "time" {
			unit = "seconds"
		}
		results.Charts = append(results.Charts, r.sweepChart(s.name, unit, r.groups, map[string]figure{s.name: s.figure}))
	}
	counts, latencies := map[string]figure{}, map[string]figure{}
	for op := range model.NumOps {
		counts[op.String()] = ofOperation(op, func(o Operation) float64 { return float64(o.Count) })
		latencies[op.String()] = ofOperation(op, func(o Operation) float64 { return o.P99US / 1e3 })
	}
	page := report.Page{Title: "Ballast drill", Subtitle: r.setting(), Sections: []report.Section{results, {
		Title:  "Operations",
		Notes:  []string{"These are the calls that reached Ballast, as it timed them."},
		Charts: []report.Chart{r.sweepChart("99th percentile latency", "ms", r.swept(), latencies), r.sweepChart("Operations", "count", r.swept(), counts)},
		Tables: []report.Table{r.operationTable()},
	}}}
	if timeline := r.timeline(); len(timeline.Charts[0].Series) > 0 || len(timeline.Tables) > 0 {
		page.Sections = append(page.Sections, timeline)
	}
	for _, g := range r.groups {
		if i := slices.IndexFunc(g.runs, func(run Run) bool { return run.LastOutput != "" }); i >= 0 {
			page.Sections = append(page.Sections, report.Section{Title: "Output of " + g.label, Code: g.runs[i].LastOutput})
		}
	}
	page.Sections = append(page.Sections, report.Section{Title: "Command", Code: command})
	return page
}

// sweepChart plots figures against the fault, with the range of the repeats.
func (r *Report) sweepChart(title, unit string, groups []group, figures map[string]figure) report.Chart {
	chart := report.Chart{Title: title, XLabel: cmp.Or(r.Sweep, "fault"), YLabel: unit}
	for _, g := range groups {
		chart.XTicks = append(chart.XTicks, cmp.Or(g.value, g.label))
	}
	least, most := math.Inf(1), 0.0
	for _, name := range slices.Sorted(maps.Keys(figures)) {
		series := report.Series{Name: name}
		for i, g := range groups {
			if s := g.spread(figures[name]); s.n > 0 {
				series.X, series.Y = append(series.X, float64(i)), append(series.Y, s.median)
				series.Low, series.High = append(series.Low, s.low), append(series.High, s.high)
				least, most = min(least, s.low), max(most, s.high)
			}
		}
		if len(series.X) > 0 {
			chart.Series = append(chart.Series, series)
		}
	}
	chart.LogY = least > 0 && most > 30*least
	return chart
}

func (r *Report) timeline() report.Section {
	rate := report.Chart{Title: "Operations over time", XLabel: "seconds", YLabel: "operations a second"}
	latency := report.Chart{Title: "Slowest operation", XLabel: "seconds", YLabel: "ms", LogY: true}
	for _, g := range r.swept() {
		rates, latencies := report.Series{Name: g.label}, report.Series{Name: g.label}
		for _, s := range g.runs[0].Samples {
			rates.X, rates.Y = append(rates.X, s.AtSeconds), append(rates.Y, float64(s.Count)/g.runs[0].Samples[0].AtSeconds)
			latencies.X, latencies.Y = rates.X, append(latencies.Y, s.MaxUS/1e3)
		}
		if len(rates.X) > 0 {
			rate.Series, latency.Series = append(rate.Series, rates), append(latency.Series, latencies)
		}
	}
	return report.Section{
		Title: "During a run", Notes: []string{"An operation counts when it ends, so a stall shows as no traffic and then one long latency."},
		Charts: []report.Chart{rate, latency}, Tables: r.phaseTables(),
	}
}
