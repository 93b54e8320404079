package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/tools/scenario"
)

func init() { subcommands = append(subcommands, newScenarioCommand) }

type scenarioFlags struct {
	policies                           []string
	simulate, live, onDaemon, checking bool
	daemon                             *daemonFlags
	nbd                                listen.Address
	html                               string
	asJSON                             bool
}

func newScenarioCommand() *cobra.Command {
	f := new(scenarioFlags)
	cmd := &cobra.Command{
		Use:   "scenario FILE",
		Short: "Play a file of loads and faults, simulated or live",
		Long: `Play a TOML file that schedules loads and faults, and report throughput, latency
and partition sizes over time. It runs in the simulator unless told otherwise.

With --live it runs in real time over NBD, on a daemon of its own whose devices
are scratch files behind the file's models. With --daemon it runs on a running
daemon's devices of the same names, and only reads them.

  duration = "60s"
  cache = "16MiB"
  clients = 8

  [[device]]
  name = "disk"        # disk0 to disk3
  count = 4
  model = "2ms"

  [[load]]             # on every device
  size = "16MiB"

  [[fault]]
  devices = ["disk1"]
  from = "20s"
  until = "40s"
  slow = "4x"

"ballast help scenario-files" lists every key, and the JSON fields.`,
		Example: `  ballast scenario examples/slow-disk.toml --policy auto,lru
  ballast scenario examples/slow-disk.toml --sim --live --html report.html
  ballast scenario drill.toml --daemon --json`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&f.policies, "policy", nil, "run once with each of these `POLICIES`, in place of the file's")
	flags.BoolVar(&f.simulate, "sim", false, "run in the simulator too, beside a live run")
	flags.BoolVar(&f.live, "live", false, "run in real time on a scratch daemon")
	flags.BoolVar(&f.onDaemon, "daemon", false, "run on a running daemon; --admin implies it")
	f.daemon = addDaemonFlags(cmd)
	flags.Var(&f.nbd, "nbd", "the running daemon's NBD socket (default: ask it)")
	flags.BoolVar(&f.checking, "check", false, "check the file, and exit")
	flags.StringVar(&f.html, "html", "", "also write a page of charts to `FILE`")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	_ = cmd.RegisterFlagCompletionFunc("policy", cobra.FixedCompletions(policy.Names(), cobra.ShellCompDirectiveNoFileComp)) // The flag exists, so this cannot fail.
	return cmd
}

func (f *scenarioFlags) check(path string) error {
	f.onDaemon = f.onDaemon || f.daemon.address != ""
	f.simulate = f.simulate || !f.live && !f.onDaemon
	switch {
	case f.onDaemon && f.live:
		return errors.New("--live starts a daemon of its own: give either it or --daemon")
	case f.onDaemon && !f.simulate && len(f.policies) > 0:
		return errors.New("a running daemon keeps its policy: leave out --policy")
	case f.nbd != "" && !f.onDaemon:
		return errors.New("--nbd names a running daemon's socket: give --daemon too")
	}
	for i, name := range f.policies {
		if f.policies[i] = strings.ToLower(strings.TrimSpace(name)); !slices.Contains(policy.Names(), f.policies[i]) {
			return fmt.Errorf("unknown policy %q: choose from %s", name, strings.Join(policy.Names(), ", "))
		}
	}
	return checkHTMLPath(f.html, path)
}

func (f *scenarioFlags) run(cmd *cobra.Command, path string) error {
	if err := f.check(path); err != nil {
		return usageError{err}
	}
	s, err := scenario.Read(path)
	if err != nil {
		return err
	}
	if f.checking {
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "The scenario is valid (duration: %v, devices: %d, loads: %d, faults: %d).\n", s.Duration, len(s.Cache.Devices), len(s.Loads), len(s.Faults))
		return err
	}
	allowToStop(time.Minute) // to clear its faults, and report
	results := scenario.NewReport(s)
	if results.Runs, err = f.playAll(cmd, s); err != nil {
		return err
	}
	if f.asJSON {
		err = printJSON(cmd.OutOrStdout(), results)
	} else {
		err = results.WriteText(cmd.OutOrStdout())
	}
	if err == nil && f.html != "" {
		err = report.Save(f.html, results.Page(commandLine()).WriteHTML)
	}
	if err == nil && cmd.Context().Err() != nil {
		return errors.New("interrupted; the report covers what had run")
	}
	return err
}

// A playFunc makes one run of a scenario.
type playFunc func(context.Context, scenario.Progress) (scenario.Run, error)

func (f *scenarioFlags) playAll(cmd *cobra.Command, s *scenario.Scenario) (runs []scenario.Run, err error) {
	plannedRuns := f.plannedRuns(s)
	var played atomic.Int64
	defer report.ShowProgress(cmd.ErrOrStderr(), func() (float64, string) {
		at := time.Duration(played.Load())
		return float64(at) / float64(s.Duration) / float64(len(plannedRuns)), fmt.Sprintf("%v of %v", (at % s.Duration).Truncate(time.Second), s.Duration)
	})()
	for i, play := range plannedRuns {
		run, err := play(cmd.Context(), func(at time.Duration) { played.Store(int64(time.Duration(i)*s.Duration + at)) })
		if err == nil && len(run.Samples) > 0 {
			runs = append(runs, run)
		}
		switch interrupted := cmd.Context().Err() != nil; {
		case interrupted && len(runs) == 0:
			return nil, errors.New("interrupted")
		case interrupted:
			return runs, nil
		case err != nil:
			return nil, err
		}
	}
	return runs, nil
}

// plannedRuns lists the simulated runs before the slow live ones, so that a
// mistake in the scenario shows at once.
func (f *scenarioFlags) plannedRuns(s *scenario.Scenario) (all []playFunc) {
	policies := f.policies
	if len(policies) == 0 {
		policies = []string{s.Cache.Policy}
	}
	add := func(wanted bool, play func(context.Context, *scenario.Scenario, string, scenario.Progress) (scenario.Run, error)) {
		for _, name := range policies {
			if wanted {
				all = append(all, func(ctx context.Context, p scenario.Progress) (scenario.Run, error) { return play(ctx, s, name, p) })
			}
		}
	}
	add(f.simulate, scenario.Simulate)
	add(f.live, scenario.Play)
	if f.onDaemon {
		all = append(all, func(ctx context.Context, p scenario.Progress) (scenario.Run, error) {
			target, err := f.target(ctx)
			if err != nil {
				return scenario.Run{}, err
			}
			return scenario.PlayOn(ctx, s, target, p)
		})
	}
	return all
}

func (f *scenarioFlags) target(ctx context.Context) (scenario.Target, error) {
	client, err := f.daemon.client()
	if err != nil {
		return scenario.Target{}, err
	}
	settings, err := client.Config(ctx)
	// The daemon's NBD address is of no use here if the daemon is on another host, or if
	// the kernel chose its port.
	if f.daemon.address.Exposed() || settings.NBD.AnyPort() {
		settings.NBD = ""
	}
	return scenario.Target{Admin: client, NBD: cmp.Or(f.nbd, settings.NBD), Certificates: f.daemon.certificates}, err
}
