package main

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/sim/cluster"
	"github.com/ballastcache/ballast/internal/sim/view"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() { simExtensions = append(simExtensions, addClusterFlags) }

type clusterFlags struct {
	nodes, directory     int
	strategies           []string
	layout               string
	linkRate, originRate string
	latency              time.Duration
	serverCache          size.Bytes
}

func addClusterFlags(cmd *cobra.Command) func(*simJob) (bool, error) {
	f, flags := new(clusterFlags), cmd.Flags()
	flags.IntVar(&f.nodes, "nodes", 0, "simulate `N` cooperating nodes, each with --cache and --clients")
	flags.StringSliceVar(&f.strategies, "coop", []string{coop.Default, "none"}, "with --nodes, the `STRATEGIES` to compare")
	flags.StringVar(&f.layout, "layout", string(cluster.Home), "with --nodes, the `LAYOUT`: home (a server keeps devices and directory), shared (nodes share the directory) or local (each file on one node's disk)")
	flags.StringVar(&f.linkRate, "link", "1Gbit", "with --nodes, the `RATE` of each node's link")
	flags.StringVar(&f.originRate, "origin-link", "", "with --nodes, the `RATE` of the server's link (default as --link)")
	flags.DurationVar(&f.latency, "link-latency", cluster.Gigabit().Latency, "with --nodes, the time that a message takes one way")
	flags.Var(&f.serverCache, "server-cache", "with --nodes, the server's own cache")
	flags.IntVar(&f.directory, "directory", 0, "with --nodes, the most `COPIES` that one directory lists (default all)")
	for name, choices := range map[string][]string{"coop": coop.Names(), "layout": {string(cluster.Home), string(cluster.Shared), string(cluster.Local)}} {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)) // Both flags exist, so this cannot fail.
	}
	cmd.Long += "\nStrategies, with --nodes: " + strings.Join(coop.Names(), ", ") + ", or all."
	cmd.Example += "\n  ballast sim gen:copy --nodes 12 --link 100Mbit --cache 48MiB --devices ssd --coop none,nfs-cc"

	return func(job *simJob) (bool, error) {
		if flags.Changed("nodes") {
			return true, f.run(job)
		}
		for _, name := range []string{"coop", "layout", "link", "origin-link", "link-latency", "server-cache", "directory"} {
			if flags.Changed(name) {
				return true, usagef("--%s is for a cluster: add --nodes N", name)
			}
		}
		return false, nil
	}
}

// plan builds and checks the part of the plan that does not depend on the trace.
func (f *clusterFlags) plan(job *simJob) (cluster.Plan, error) {
	flags, host := job.cmd.Flags(), job.plan
	for _, name := range []string{"fault", "loggp", "literal-lottery", "tier-size"} {
		if flags.Changed(name) {
			return cluster.Plan{}, fmt.Errorf("--%s is for one host: leave it out, or leave out --nodes", name)
		}
	}
	p := cluster.Plan{Policies: []string{""}, Config: cluster.Config{
		Tuning: host.Tuning, PageBytes: host.PageBytes, Clients: host.Clients, Seed: host.Seed, Warmup: host.Warmup,
		Devices: host.Models, StripeBytes: host.StripeBytes, Layout: cluster.Layout(strings.ToLower(f.layout)),
		ServerCacheBytes: int64(f.serverCache), DirectoryCopies: f.directory, Hardware: cluster.Gigabit(),
	}}
	if flags.Changed("policy") {
		p.Policies = host.Policies
		if len(p.Policies) == len(sim.Policies()) {
			p.Policies = slices.DeleteFunc(p.Policies, func(name string) bool { return name == sim.Belady })
		}
	}
	p.Strategies = strategyNames(f.strategies, p.Layout)
	for _, s := range host.Sizes {
		p.Sizes = append(p.Sizes, s.For(sim.Summary{PageBytes: host.PageBytes}))
	}
	var err error
	if p.Hardware.LinkRate, err = parseLinkRate(f.linkRate); err != nil {
		return p, fmt.Errorf("--link: %w", err)
	}
	if p.Hardware.OriginLinkRate, err = parseLinkRate(cmp.Or(f.originRate, f.linkRate)); err != nil {
		return p, fmt.Errorf("--origin-link: %w", err)
	}
	p.Hardware.Latency = f.latency
	early := p
	early.Tuning.Threshold = 0 // Its valid range depends on the trace's number of devices.
	return p, early.Check(f.nodes)
}

// strategyNames expands "all" to the strategies that suit the layout, and drops repeats.
func strategyNames(given []string, layout cluster.Layout) (names []string) {
	for _, name := range given {
		expanded := []string{cmp.Or(strings.ToLower(strings.TrimSpace(name)), coop.Default)}
		if expanded[0] == "all" {
			expanded = slices.DeleteFunc(coop.Names(), func(name string) bool {
				s, _ := coop.Parse(name)
				return s.NeedsServer() && layout != cluster.Home
			})
		}
		names = append(names, slices.DeleteFunc(expanded, func(name string) bool { return slices.Contains(names, name) })...)
	}
	return names
}

var linkRate = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kmg])(?:bit|bit/s|bps)$`)

// parseLinkRate returns the bytes of payload a second on a link of that speed.
func parseLinkRate(text string) (float64, error) {
	match := linkRate.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if match == nil {
		return 0, fmt.Errorf("%q is no link rate: give one such as 100Mbit or 10Gbit", text)
	}
	number, err := strconv.ParseFloat(match[1], 64)
	return cluster.PayloadRate(number * map[string]float64{"k": 1e3, "m": 1e6, "g": 1e9}[match[2]]), err
}

func (f *clusterFlags) run(job *simJob) error {
	plan, err := f.plan(job)
	if err != nil {
		return usageError{err}
	}
	w, summary, err := f.load(job)
	if err != nil {
		return err
	}
	for i, s := range job.plan.Sizes {
		plan.Sizes[i] = s.For(summary)
	}
	if plan.StripeBytes == 0 {
		devices, err := job.plan.DevicesFor(summary)
		if err != nil {
			return err
		}
		plan.Devices = nil
		for _, d := range devices {
			plan.Devices = append(plan.Devices, d.Model)
		}
	}
	if err := plan.Check(f.nodes); err != nil {
		return usageError{err}
	}
	if warning := job.plan.DeviceWarning(len(summary.Devices)); warning != "" {
		summary.Warnings = append(summary.Warnings, warning)
	}
	if idle := w.IdleNodes(); idle > 0 && summary.Format != sim.Generated {
		summary.Warnings = append(summary.Warnings, fmt.Sprintf("the trace has no requests for %d of the %d nodes, which only lend memory", idle, f.nodes))
	}
	job.warn(summary.Warnings)

	progress := new(cluster.Progress)
	stop := report.ShowProgress(job.cmd.ErrOrStderr(), func() (float64, string) { return progress.Fraction(), fmt.Sprintf("%d nodes", f.nodes) })
	results, err := cluster.Compare(job.cmd.Context(), plan, w, progress)
	stop()
	if err != nil {
		return err
	}
	return job.printCluster(view.Cluster{Trace: summary, Nodes: f.nodes, Layout: plan.Layout, Results: results})
}

func (f *clusterFlags) load(job *simJob) (w *cluster.Workload, summary sim.Summary, err error) {
	ctx := job.cmd.Context()
	job.input.Nodes = f.nodes
	err = job.withInput(func(in *sim.Input) error {
		err := in.Replay(false, func(source trace.Source) (err error) {
			w, err = cluster.Load(ctx, source, f.nodes)
			return err
		})
		if err == nil {
			summary, err = in.Survey(ctx)
		}
		return err
	})
	if err == nil && summary.Format == "clf" {
		w.DealInTurn()
	}
	return w, summary, err
}

func (job *simJob) printCluster(outcome view.Cluster) (err error) {
	switch out := job.cmd.OutOrStdout(); {
	case job.asJSON:
		err = printJSON(out, outcome)
	case job.asCSV:
		err = outcome.WriteCSV(out)
	default:
		err = outcome.WriteText(out)
	}
	if err != nil || job.html == "" {
		return err
	}
	return report.Save(job.html, outcome.Page(commandLine()).WriteHTML)
}
