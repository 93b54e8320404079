package scenario

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// textRows is about how many samples the text shows.
	textRows = 20
	// Tables and line charts show this many devices, those whose size varies most.
	shownDevices = 6
)

func (r Run) label() string { return r.Policy + ", " + r.Mode }

// WriteText writes each run's phases, and some of its samples.
func (r Report) WriteText(w io.Writer) error {
	var text strings.Builder
	if r.Title != "" {
		fmt.Fprintf(&text, "%s\n\n", printable.Line(r.Title))
	}
	for i, run := range r.Runs {
		if i > 0 {
			text.WriteString("\n")
		}
		fmt.Fprintf(&text, "%s: %s\n\n", printable.Line(run.label()), r.setting(run))
		if err := r.phaseTable(run).WriteText(&text); err != nil {
			return err
		}
		text.WriteString("\n")
		if served := run.operationTable(); len(served.Rows) > 0 {
			if err := served.WriteText(&text); err != nil {
				return err
			}
			text.WriteString("\n")
		}
		if err := r.sampleTable(run).WriteText(&text); err != nil {
			return err
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func (r Report) setting(run Run) string {
	text := fmt.Sprintf("%s of cache, %s, %s", size.Format(run.CacheBytes), count(len(r.Devices), "device"), count(r.Clients, "client"))
	if len(r.Devices) > shownDevices {
		text += fmt.Sprintf("; tables show the %d devices whose size varies most", shownDevices)
	}
	if run.Interrupted {
		text += "; interrupted"
	}
	return text
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// shown returns the devices for a table, in the scenario's order.
func (r Report) shown(run Run) []int {
	order, swing := make([]int, len(r.Devices)), make([]int64, len(r.Devices))
	for id := range order {
		order[id] = id
		least, most := int64(math.MaxInt64), int64(0)
		for _, s := range run.Samples {
			least, most = min(least, s.Devices[id].TargetBytes), max(most, s.Devices[id].TargetBytes)
		}
		swing[id] = most - least
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(swing[b], swing[a]) })
	return slices.Sorted(slices.Values(order[:min(len(order), shownDevices)]))
}

var trafficColumns = []string{"MiB/s", "mean", "p99", "errors"}

func (t Traffic) cells() []any {
	if t.Requests == 0 {
		return []any{0, nil, nil, 0}
	}
	return []any{t.ThroughputMBs, time.Duration(t.MeanLatencyUS * 1e3), time.Duration(t.P99LatencyUS * 1e3), t.Errors}
}

func clock(seconds float64) string { return admin.Duration(seconds).Round(time.Millisecond).String() }

func (r Report) phaseTable(run Run) report.Table {
	table, shown := report.Table{Columns: slices.Concat([]string{"from", "until", "phase"}, trafficColumns)}, r.shown(run)
	for _, id := range shown {
		table.Columns = append(table.Columns, r.Devices[id])
	}
	for _, p := range run.Phases {
		row := append([]any{clock(p.FromSeconds), clock(p.UntilSeconds), p.Description}, p.cells()...)
		for _, id := range shown {
			row = append(row, size.Bytes(p.Partitions[id].ResidentBytes))
		}
		table.Add(row...)
	}
	return table
}

func (r Run) operationTable() report.Table {
	table := report.Table{Title: "Served to all clients, as the daemon timed it", Columns: append([]string{"from", "until"}, report.OperationColumns...)}
	for _, p := range r.Phases {
		table.AddOperations(p.Operations, clock(p.FromSeconds), clock(p.UntilSeconds))
	}
	return table
}

func (r Report) sampleTable(run Run) report.Table {
	table, shown := report.Table{Columns: slices.Concat([]string{"at"}, trafficColumns, []string{"hits"})}, r.shown(run)
	for _, id := range shown {
		table.Columns = append(table.Columns, r.Devices[id])
	}
	step := max((len(run.Samples)+textRows/2)/textRows, 1)
	for i := step - 1; i < len(run.Samples); i += step {
		s := run.Samples[i]
		row := append([]any{clock(s.AtSeconds)}, s.cells()...)
		if ratio := hitRatio(s.Devices...); math.IsNaN(ratio) {
			row = append(row, nil)
		} else {
			row = append(row, report.Percent(ratio))
		}
		for _, id := range shown {
			row = append(row, fmt.Sprintf("%8s %s", size.Format(s.Devices[id].ResidentBytes), s.Devices[id].State))
		}
		table.Add(row...)
	}
	return table
}

// hitRatio is NaN where nothing was read.
func hitRatio(devices ...DeviceSample) float64 {
	var hits, reads float64
	for _, d := range devices {
		hits, reads = hits+float64(d.Hits), reads+float64(d.Hits+d.Misses)
	}
	return hits / reads
}

// ms is NaN, which a chart leaves out, if no request ended.
func (t Traffic) ms(us float64) float64 {
	if t.Requests == 0 {
		return math.NaN()
	}
	return us / 1e3
}

func (r Run) series(name string, value func(Sample) float64) report.Series {
	series := report.Series{Name: name}
	for _, s := range r.Samples {
		series.X, series.Y = append(series.X, s.AtSeconds), append(series.Y, value(s))
	}
	return series
}

// Page lays out the report with charts. command is how it was made.
func (r Report) Page(command string) report.Page {
	page := report.Page{
		Title: cmp.Or(r.Title, "Ballast scenario"),
		Facts: []report.Fact{
			{Label: "Duration", Value: clock(r.Seconds)},
			{Label: "Cache", Value: size.Bytes(r.Runs[0].CacheBytes)},
			{Label: "Devices", Value: len(r.Devices)},
			{Label: "Clients", Value: r.Clients},
		},
	}
	if slices.ContainsFunc(r.Runs[0].Phases, func(p Phase) bool { return p.Requests > 0 }) {
		page.Sections = append(page.Sections, r.trafficSection())
	}
	for _, run := range r.Runs {
		page.Sections = append(page.Sections, report.Section{
			Title:  run.label(),
			Notes:  []string{r.setting(run) + ". The table gives each partition's size at the end of the phase."},
			Charts: r.deviceCharts(run),
			Tables: slices.DeleteFunc([]report.Table{r.phaseTable(run), run.operationTable()}, func(t report.Table) bool { return len(t.Rows) == 0 }),
		})
	}
	page.Sections = append(page.Sections, report.Section{Title: "Command", Code: command})
	return page
}

func (r Report) trafficSection() report.Section {
	throughput := report.Chart{Title: "Throughput", XLabel: "seconds", YLabel: "MiB/s"}
	latency := report.Chart{Title: "99th percentile latency", XLabel: "seconds", YLabel: "ms"}
	for _, run := range r.Runs {
		throughput.Series = append(throughput.Series, run.series(run.label(), func(s Sample) float64 { return s.ThroughputMBs }))
		latency.Series = append(latency.Series, run.series(run.label(), func(s Sample) float64 { return s.ms(s.P99LatencyUS) }))
	}
	return report.Section{Title: "Throughput and latency", Charts: []report.Chart{throughput, latency}}
}

func (r Report) deviceCharts(run Run) []report.Chart {
	sizes := report.Chart{Title: "Partitions", XLabel: "seconds", YLabel: "resident", YBytes: true}
	for id, name := range r.Devices {
		layer := run.series(name, func(s Sample) float64 { return float64(s.Devices[id].ResidentBytes) })
		for _, s := range run.Samples {
			layer.States = append(layer.States, s.Devices[id].State)
		}
		sizes.Series = append(sizes.Series, layer)
	}
	hits := report.Chart{Title: "Hits", XLabel: "seconds", YLabel: "% of pages read"}
	for _, id := range r.shown(run) {
		hits.Series = append(hits.Series, run.series(r.Devices[id], func(s Sample) float64 { return 100 * hitRatio(s.Devices[id]) }))
	}
	return []report.Chart{sizes, hits}
}
