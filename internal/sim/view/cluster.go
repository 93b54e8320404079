package view

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Cluster is the outcome of simulating several nodes.
type Cluster struct {
	Trace   sim.Summary      `json:"trace"`
	Nodes   int              `json:"nodes"`
	Layout  cluster.Layout   `json:"layout"`
	Results []cluster.Result `json:"results"`
}

// WriteText writes the trace's summary, where reads came from, and the loads.
func (c Cluster) WriteText(w io.Writer) error {
	var text strings.Builder
	text.WriteString(Describe(c.Trace))
	for _, table := range c.tables() {
		text.WriteString("\n")
		if err := table.WriteText(&text); err != nil {
			return err
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func (c Cluster) tables() []report.Table {
	reads := report.Table{
		Title:   fmt.Sprintf("Reads on %s nodes, with a cache each", report.Format(c.Nodes)),
		Columns: []string{"coop", "policy", "cache", "MiB/s", "mean", "p99", "local", "peer", "origin", "hot misses", "cold misses"},
	}
	loads := report.Table{
		Title: "Loads, and the nodes' speedup over no cooperation",
		Columns: []string{
			"coop", "policy", "cache", "disk", "server link", "messages a read", "directory", "its requests", "busiest peer", "worst node", "best node",
		},
	}
	for _, r := range c.Results {
		pages := r.LocalReads + r.PeerReads + r.OriginReads
		reads.Add(r.Coop, r.Policy, size.Bytes(r.CacheBytes), r.ThroughputMBs, r.MeanLatency(), micros(r.P99LatencyUS),
			ratio(r.LocalReads, pages), ratio(r.PeerReads, pages), ratio(r.OriginReads, pages), r.HotMisses, r.ColdMisses)
		worst, best := r.SpeedupRange()
		loads.Add(r.Coop, r.Policy, size.Bytes(r.CacheBytes), report.Percent(r.DiskUtilization), report.Percent(r.OriginLinkUtilization),
			r.MessagesPerRead, size.Bytes(r.DirectoryBytes), r.DirectoryRequests, ratio(r.BusiestPeerReads, r.PeerReads), worst, best)
	}
	return []report.Table{reads, loads}
}

// WriteCSV writes a row for each result, under the names that JSON uses.
func (c Cluster) WriteCSV(w io.Writer) error {
	table := report.Table{Columns: []string{
		"coop", "policy", "cache_bytes", "requests", "page_accesses", "page_misses", "local_reads", "peer_reads", "origin_reads",
		"hot_misses", "cold_misses", "throughput_mb_s", "mean_latency_us", "p99_latency_us", "origin_disk_utilization",
		"origin_link_utilization", "messages_per_read", "directory_requests", "directory_bytes", "busiest_peer_reads",
	}}
	for _, r := range c.Results {
		table.Add(r.Coop, r.Policy, r.CacheBytes, r.Requests, r.PageAccesses, r.PageMisses, r.LocalReads, r.PeerReads, r.OriginReads,
			r.HotMisses, r.ColdMisses, r.ThroughputMBs, r.MeanLatencyUS, r.P99LatencyUS, r.DiskUtilization,
			r.OriginLinkUtilization, r.MessagesPerRead, r.DirectoryRequests, r.DirectoryBytes, r.BusiestPeerReads)
	}
	return table.WriteCSV(w)
}

// Page returns the tables with charts. command is shown for running it again.
func (c Cluster) Page(command string) report.Page {
	labels := c.labels()
	bars := func(name string, y func(cluster.Result) float64) report.Series {
		series := report.Series{Name: name}
		for _, r := range c.Results {
			series.Y = append(series.Y, y(r))
		}
		return series
	}
	gains := report.Chart{Title: "Each node's gain or loss", XLabel: "nodes, from the worst served", YLabel: "speedup over no cooperation"}
	for i, r := range c.Results {
		line := report.Series{Name: labels[i]}
		for rank, n := range r.Nodes {
			line.X, line.Y = append(line.X, float64(rank+1)), append(line.Y, cmp.Or(n.Speedup, math.NaN()))
		}
		slices.Sort(line.Y)
		gains.Series = append(gains.Series, line)
	}
	return report.Page{
		Title: "Ballast cluster simulation", Subtitle: command,
		Facts: []report.Fact{
			{Label: "nodes", Value: c.Nodes}, {Label: "layout", Value: string(c.Layout)},
			{Label: "requests", Value: c.Trace.Requests}, {Label: "working set", Value: size.Bytes(c.Trace.WorkingSetBytes)},
		},
		Sections: []report.Section{{Title: "Strategies", Notes: c.Trace.Warnings, Tables: c.tables(), Charts: []report.Chart{{
			Title: "Mean response time", YLabel: "ms", Categories: labels,
			Series: []report.Series{bars("mean", func(r cluster.Result) float64 { return r.MeanLatencyUS / 1000 })},
		}, {
			Title: "Where pages came from", YLabel: "pages", Categories: labels,
			Series: []report.Series{
				bars("local", func(r cluster.Result) float64 { return float64(r.LocalReads) }),
				bars("peer", func(r cluster.Result) float64 { return float64(r.PeerReads) }),
				bars("origin", func(r cluster.Result) float64 { return float64(r.OriginReads) }),
			},
		}, gains}}},
	}
}

// labels names each result by its strategy, and by its policy and size where
// those differ.
func (c Cluster) labels() (labels []string) {
	for _, r := range c.Results {
		label := r.Coop
		if slices.ContainsFunc(c.Results, func(o cluster.Result) bool { return o.Coop == r.Coop && o.Policy != r.Policy }) {
			label += " " + r.Policy
		}
		if slices.ContainsFunc(c.Results, func(o cluster.Result) bool { return o.CacheBytes != r.CacheBytes }) {
			label += " " + size.Format(r.CacheBytes)
		}
		labels = append(labels, label)
	}
	return labels
}
