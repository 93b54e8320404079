package view

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/size"
)

// maxLayers is how many partitions a chart shows separately.
const maxLayers = 16

// Page lays out an outcome whose results have timelines. command is shown for
// running it again.
func Page(o sim.Outcome, command string) report.Page {
	var names []string
	for _, name := range o.Trace.Names {
		if o.Trace.Format != sim.Generated {
			name = filepath.Base(name)
		}
		names = append(names, name)
	}
	notes := []string{strings.TrimSpace("Throughput and latency leave out the warm-up. Counts cover the whole trace. " + writesNote(o))}
	for _, warning := range o.Trace.Warnings {
		notes = append(notes, "Warning: "+warning)
	}
	return report.Page{
		Title:    "Ballast simulation",
		Subtitle: fmt.Sprintf("%s (%s), in pages of %s", strings.Join(names, " "), o.Trace.Format, size.Format(o.Trace.PageBytes)),
		Facts: []report.Fact{
			{Label: "Requests", Value: o.Trace.Requests},
			{Label: "Writes", Value: ratio(o.Trace.Writes, o.Trace.Requests)},
			{Label: "Page accesses", Value: o.Trace.PageAccesses},
			{Label: "Devices", Value: len(o.Results[0].Devices)},
			{Label: "Working set", Value: workingSet(o.Trace)},
			{Label: "Cold-miss floor", Value: report.Percent(o.Trace.ColdMissRatio)},
		},
		Sections: []report.Section{
			{
				Title: "Throughput and latency",
				Notes: notes,
				Charts: []report.Chart{
					bars(o.Results, "Throughput", "MiB/s", func(r sim.Result) float64 { return r.ThroughputMBs }),
					bars(o.Results, "99th percentile latency", "ms", func(r sim.Result) float64 { return r.P99LatencyUS / 1e3 }),
				},
				Tables: []report.Table{resultTable(o)},
			},
			curveSection(o),
			partitionSection(o),
			{Title: "Devices", Tables: []report.Table{deviceTable(o, 2*maxLayers)}},
			{Title: "Command", Code: command},
		},
	}
}

// bars has a bar for each policy, grouped by size if there are several.
func bars(results []sim.Result, title, unit string, value func(sim.Result) float64) report.Chart {
	chart := report.Chart{Title: title, YLabel: unit, Series: byPolicy(results, value)}
	if len(chart.Series) == len(results) {
		chart.Title, chart.Series = title+" with "+size.Format(results[0].CacheBytes), make([]report.Series, 1)
		for _, r := range results {
			chart.Categories, chart.Series[0].Y = append(chart.Categories, r.Policy), append(chart.Series[0].Y, value(r))
		}
		return chart
	}
	for _, bytes := range chart.Series[0].X {
		chart.Categories = append(chart.Categories, size.Format(int64(bytes)))
	}
	return chart
}

// byPolicy returns a series for each policy, over the cache's size.
func byPolicy(results []sim.Result, value func(sim.Result) float64) (all []report.Series) {
	for _, r := range slices.SortedStableFunc(slices.Values(results), func(a, b sim.Result) int { return cmp.Compare(a.CacheBytes, b.CacheBytes) }) {
		i := slices.IndexFunc(all, func(s report.Series) bool { return s.Name == r.Policy })
		if i < 0 {
			i, all = len(all), append(all, report.Series{Name: r.Policy})
		}
		all[i].X, all[i].Y = append(all[i].X, float64(r.CacheBytes)), append(all[i].Y, value(r))
	}
	return all
}

func curveSection(o sim.Outcome) report.Section {
	all := slices.Concat(o.Results, o.Curves)
	misses := report.Chart{
		Title: "Misses by cache size", XLabel: "cache", YLabel: "% of page accesses", LogX: true, XBytes: true,
		Series: byPolicy(all, func(r sim.Result) float64 { return 100 * (1 - r.HitRatio) }),
	}
	sizes := misses.Series[0].X
	misses.Series = append(misses.Series, report.Series{
		Name: "cold-miss floor", X: []float64{sizes[0], sizes[len(sizes)-1]}, Y: slices.Repeat([]float64{100 * o.Trace.ColdMissRatio}, 2),
	})
	return report.Section{
		Title: "Miss curves",
		Notes: []string{"Misses differ in cost, so the policy with the fewest need not be the fastest."},
		Charts: []report.Chart{misses, {
			Title: "Throughput by cache size", XLabel: "cache", YLabel: "MiB/s", LogX: true, LogY: true, XBytes: true,
			Series: byPolicy(all, func(r sim.Result) float64 { return r.ThroughputMBs }),
		}},
	}
}

// partitionSection shows each policy at the last size given.
func partitionSection(o sim.Outcome) report.Section {
	section := report.Section{
		Title: "Partitions over time",
		Notes: []string{"Each band is the memory that one device holds. It is warming, warm or cooling while the policy finds that the device " +
			"needs more, as that need rises, holds or falls, and otherwise cool. A policy that sets no targets, such as lru, stays cool."},
	}
	bytes := o.Results[len(o.Results)-1].CacheBytes
	for _, r := range o.Results {
		if r.CacheBytes == bytes && r.Policy != "none" && len(r.Timeline) > 1 {
			section.Charts = append(section.Charts, Partitions(r))
		}
	}
	if len(section.Charts) == 0 {
		section.Notes = []string{"Nothing was cached for long enough to draw."}
	}
	return section
}

// Partitions draws a run's timeline as a stack coloured by state. If there are
// many devices, those that held least share one layer.
func Partitions(r sim.Result) report.Chart {
	chart := report.Chart{Title: r.Policy + ", " + size.Format(r.CacheBytes), XLabel: "simulated seconds", YLabel: "resident", YBytes: true}
	times, held := make([]float64, len(r.Timeline)), make([]float64, len(r.Devices))
	for i, s := range r.Timeline {
		times[i] = s.At.Seconds()
		for id, p := range s.Partitions {
			held[id] += float64(p.ResidentBytes)
		}
	}
	newLayer := func(name string) report.Series {
		return report.Series{Name: name, X: times, Y: make([]float64, len(times)), States: slices.Repeat([]string{""}, len(times))}
	}
	shownSeparately := largest(held, maxLayers)
	others := newLayer(fmt.Sprintf("%d others", len(held)-len(shownSeparately)))
	for id, d := range r.Devices {
		layer := others
		if slices.Contains(shownSeparately, id) {
			layer = newLayer(d.Name + " " + filepath.Base(d.Model))
			for i, s := range r.Timeline {
				layer.States[i] = s.Partitions[id].State
			}
			chart.Series = append(chart.Series, layer)
		}
		for i, s := range r.Timeline {
			layer.Y[i] += float64(s.Partitions[id].ResidentBytes)
		}
	}
	if len(shownSeparately) < len(held) {
		chart.Series = append(chart.Series, others)
	}
	return chart
}
