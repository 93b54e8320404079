// Package view lays out the outcome of a simulation as text, CSV or a web page.
package view

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

// baseline is the policy that the others are compared with, if it was run.
const baseline = "lru"

// WriteText writes the trace's summary, the results and the devices' waits.
func WriteText(w io.Writer, o sim.Outcome) error {
	var text strings.Builder
	text.WriteString(Describe(o.Trace))
	if note := writesNote(o); note != "" {
		fmt.Fprintln(&text, note)
	}
	for _, table := range []report.Table{resultTable(o), deviceTable(o, 8)} {
		text.WriteString("\n")
		if err := table.WriteText(&text); err != nil {
			return err
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// Describe returns two lines about a trace.
func Describe(t sim.Summary) string {
	return fmt.Sprintf("%s (%s): %s requests, %s of them writes; %s accesses to pages of %s\n"+
		"The working set is %s, so no cache can miss less than %s of accesses.\n",
		printable.Line(strings.Join(t.Names, " ")), t.Format, report.Format(t.Requests), report.Format(ratio(t.Writes, t.Requests)),
		report.Format(t.PageAccesses), size.Format(t.PageBytes), workingSet(t), report.Format(report.Percent(t.ColdMissRatio)))
}

// writesNote explains why the policies come out alike, if writes are the reason.
func writesNote(o sim.Outcome) string {
	least := 1.0
	for _, r := range o.Results {
		var all, writes float64
		for _, d := range r.Devices {
			all, writes = all+d.WaitSeconds, writes+d.WriteWaitSeconds
		}
		least = min(least, writes/all)
	}
	if least > 0.5 {
		return fmt.Sprintf("Writes go through to the devices and take at least %s of the wait, which no policy can save.", report.Format(report.Percent(least)))
	}
	return ""
}

func workingSet(t sim.Summary) string {
	if t.WorkingSetExact {
		return size.Format(t.WorkingSetBytes)
	}
	return "about " + size.Format(t.WorkingSetBytes)
}

func ratio(part, whole int64) report.Percent { return report.Percent(float64(part) / float64(whole)) }

func micros(us float64) time.Duration { return time.Duration(us * 1e3) }

func resultTable(o sim.Outcome) report.Table {
	table := report.Table{Columns: []string{"policy", "cache", "MiB/s", "mean", "p99", "hits", "misses"}}
	bases, failures := map[int64]float64{}, false
	for _, r := range o.Results {
		if r.Policy == baseline {
			bases[r.CacheBytes] = r.ThroughputMBs
		}
		failures = failures || r.Errors > 0
	}
	compared := len(bases) > 0 && len(bases) < len(o.Results)
	tiered := o.Results[0].TierCapacityBytes > 0
	if tiered {
		table.Columns = append(table.Columns, "from tier", "tier wrote")
	}
	if failures {
		table.Columns = append(table.Columns, "errors")
	}
	if compared {
		table.Columns = append(table.Columns, "× "+baseline)
	}
	for _, r := range o.Results {
		row := []any{r.Policy, size.Bytes(r.CacheBytes), r.ThroughputMBs, micros(r.MeanLatencyUS), micros(r.P99LatencyUS), report.Percent(r.HitRatio), r.PageMisses}
		if tiered {
			fromTier := r.TierReadBytes / o.Trace.PageBytes
			row = append(row, ratio(fromTier, fromTier+r.OriginReads), size.Bytes(r.TierWrittenBytes))
		}
		if failures {
			row = append(row, r.Errors)
		}
		if compared {
			row = append(row, r.ThroughputMBs/bases[r.CacheBytes])
		}
		table.Add(row...)
	}
	return table
}

// deviceTable lists every device if there are at most limit. Otherwise it lists
// the limit/2 devices with the most waiting.
func deviceTable(o sim.Outcome, limit int) report.Table {
	table := report.Table{Columns: []string{"policy", "cache", "device", "model", "hits", "mean wait", "share of wait", "busy", "holds"}}
	tiered := o.Results[0].TierCapacityBytes > 0
	if tiered {
		table.Columns = append(table.Columns, "in tier")
	}
	devices := len(o.Results[0].Devices)
	shown := devices
	if devices > limit {
		shown = limit / 2
		table.Title = fmt.Sprintf("The %d of %d devices that were waited for most (--json lists all)", shown, devices)
	}
	waits := make([]float64, devices)
	for _, r := range o.Results {
		for i, d := range r.Devices {
			waits[i] += d.WaitSeconds
		}
	}
	for _, r := range o.Results {
		total := 0.0
		for _, d := range r.Devices {
			total += d.WaitSeconds
		}
		for _, i := range largest(waits, shown) {
			d := r.Devices[i]
			row := []any{r.Policy, size.Bytes(r.CacheBytes), d.Name, d.Model, ratio(d.PageAccesses-d.PageMisses, d.PageAccesses),
				micros(d.MeanWaitUS), report.Percent(d.WaitSeconds / total), report.Percent(d.Utilization), size.Bytes(d.ResidentBytes)}
			if tiered {
				row = append(row, size.Bytes(d.TierResidentBytes))
			}
			table.Add(row...)
		}
	}
	return table
}

// largest returns the indexes of the n largest values, in rising order.
func largest(values []float64, n int) []int {
	order := make([]int, len(values))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(values[b], values[a]) })
	return slices.Sorted(slices.Values(order[:min(n, len(order))]))
}

// WriteCSV writes a row for each result, under the names that JSON uses.
func WriteCSV(w io.Writer, o sim.Outcome) error {
	table := report.Table{Columns: []string{
		"policy", "cache_bytes", "requests", "page_accesses", "page_misses", "hit_ratio", "origin_reads", "hot_misses", "errors",
		"throughput_mb_s", "requests_per_s", "mean_latency_us", "p99_latency_us", "simulated_s", "working_set_bytes", "cold_miss_ratio",
	}}
	for _, d := range o.Results[0].Devices {
		table.Columns = append(table.Columns, "wait_s:"+d.Name)
	}
	tiered := o.Results[0].TierCapacityBytes > 0
	if tiered {
		table.Columns = append(table.Columns, "tier_read_bytes", "tier_written_bytes")
	}
	for _, r := range o.Results {
		row := []any{
			r.Policy, r.CacheBytes, r.Requests, r.PageAccesses, r.PageMisses, r.HitRatio, r.OriginReads, r.HotMisses, r.Errors,
			r.ThroughputMBs, r.RequestsPerSecond, r.MeanLatencyUS, r.P99LatencyUS, r.Seconds, o.Trace.WorkingSetBytes, o.Trace.ColdMissRatio,
		}
		for _, d := range r.Devices {
			row = append(row, d.WaitSeconds)
		}
		if tiered {
			row = append(row, r.TierReadBytes, r.TierWrittenBytes)
		}
		table.Add(row...)
	}
	return table.WriteCSV(w)
}
