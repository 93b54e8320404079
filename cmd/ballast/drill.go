package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/drill"
	"github.com/ballastcache/ballast/internal/tools/scenario"
)

func init() { subcommands = append(subcommands, newDrillCommand, newDrillHelperCommand) }

type drillFlags struct {
	drill.Options
	settings        *[]model.Setting
	sweeps          []string
	cache           size.Bytes
	scenario, html  string
	asJSON, verbose bool
}

func newDrillCommand() *cobra.Command {
	f := new(drillFlags)
	cmd := &cobra.Command{
		Use:   "drill DIR [flags] -- COMMAND...",
		Short: "See how a program copes when its disk turns slow",
		Long: `Run COMMAND once on the bare directory, and then once for each value of --sweep
with DIR behind a fault. Only COMMAND and the processes that it starts see the
fault, so a server must be started by it. It needs no daemon, and no root where
user namespaces are allowed. The command's changes to DIR are real. Standard
input, unless it is a terminal, is given to every run from its start.

DIR acts like a slow disk under the kernel's cache, which starts each run empty.
Repeated reads and stats, opens and buffered writes escape the fault, and fsync
pays for those writes. Naming open or write in --only makes each such call feel
it, and with --uncached every call does.

` + faultSettingsHelp + `

"ballast help drill-report" describes the report and its JSON.`,
		Example: `  ballast drill /var/lib/app --sweep delay=0,1ms,10ms,100ms --only fsync --path 'pg_wal/*' \
      --metric 'tps = ([0-9.]+)' --html report.html -- ./start-and-benchmark.sh
  ballast drill data --stall --after 10s --sweep for=0,1s,5s,30s --timeout 2m -- ./load.sh
  ballast drill data --errno ENOSPC --only write --sweep errors=0,0.1%,1% --reset ./restore.sh -- ./load.sh
  ballast drill data --scenario bad-day.toml -- ./load.sh`,
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.sweeps, "sweep", nil, "run once for each value of one of the fault's flags, given as `KEY=V,V,...`")
	f.settings = addFaultFlags(flags)
	for _, timing := range [][2]string{{"after", "start the fault `TIME` into each run"}, {"for", "end the fault after `TIME`"}} {
		flags.Func(timing[0], timing[1], func(value string) error {
			*f.settings = append(*f.settings, model.Setting{Key: timing[0], Value: value})
			return nil
		})
	}
	flags.StringVar(&f.scenario, "scenario", "", "play the faults of this scenario `FILE` during each run")
	flags.Uint64Var(&f.Seed, "seed", 1, "equal seeds give equal runs of errors and jitter")
	flags.BoolVar(&f.Uncached, "uncached", false, "turn off the kernel's cache, so that every call feels the fault")
	flags.Var(&f.cache, "cache", "put `SIZE` of Ballast's cache in front of the fault, to show what it would save")
	flags.StringArrayVar(&f.Metrics, "metric", nil, "take the program's own figure from the first group of this `REGEX` in its output; may be repeated, and named as in (?P<tps>...)")
	flags.IntVar(&f.Repeat, "repeat", 1, "go through the sweep `N` times")
	flags.DurationVar(&f.Timeout, "timeout", 0, "stop a run after `TIME`, and report a hang")
	flags.StringVar(&f.Reset, "reset", "", "run this shell `COMMAND` between runs, on the bare directory")
	flags.BoolVar(&f.SkipBare, "no-bare", false, "leave out the run on the bare directory")
	flags.BoolVarP(&f.verbose, "verbose", "v", false, "show the command's output, on standard error")
	flags.StringVar(&f.html, "html", "", "also write a page of charts to `FILE`")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	return cmd
}

func (f *drillFlags) plan(cmd *cobra.Command, args []string) (*drill.Plan, error) {
	switch {
	case cmd.ArgsLenAtDash() != 1 || len(args) < 2:
		return nil, errors.New("give one directory, and the command after --, as in: ballast drill DIR --sweep delay=0,10ms -- COMMAND")
	case len(f.sweeps) > 1:
		return nil, errors.New("a drill has one --sweep: give the other setting as a flag")
	case len(f.sweeps) == 1:
		f.Sweep = f.sweeps[0]
	}
	if err := checkHTMLPath(f.html, f.scenario); err != nil {
		return nil, err
	}
	f.Directory, f.Command, f.Settings, f.CacheBytes = args[0], args[1:], *f.settings, int64(f.cache)
	// A terminal cannot be replayed, and /dev/null need not be.
	if stdin, err := os.Stdin.Stat(); err == nil && stdin.Mode()&os.ModeCharDevice == 0 {
		f.Input = os.Stdin
	}
	return drill.NewPlan(f.Options)
}

func (f *drillFlags) run(cmd *cobra.Command, args []string) (err error) {
	if f.scenario != "" {
		if f.Schedule, err = scenario.ReadSchedule(f.scenario); err != nil {
			return err
		}
	}
	plan, err := f.plan(cmd, args)
	if err != nil {
		return usageError{err}
	}
	results, runErr := f.runWithProgress(cmd, plan)
	switch {
	case results.Empty():
		return runErr
	case f.asJSON:
		err = printJSON(cmd.OutOrStdout(), results)
	default:
		err = results.WriteText(cmd.OutOrStdout())
	}
	if f.html != "" { // even if the terminal has gone
		err = cmp.Or(report.Save(f.html, results.Page(commandLine()).WriteHTML), err)
	}
	if runErr != nil {
		return fmt.Errorf("%w; the report covers what had run", runErr)
	}
	return err
}

func (f *drillFlags) runWithProgress(cmd *cobra.Command, plan *drill.Plan) (*drill.Report, error) {
	stopBar := func() {}
	defer func() { stopBar() }()
	watcher := drill.Watcher{Output: io.Discard}
	if f.verbose {
		watcher.Output = cmd.ErrOrStderr()
	}
	watcher.Starting = func(label string, done, total int) {
		text, began := fmt.Sprintf("run %d of %d: %s", done+1, total, printable.Line(label)), time.Now()
		if f.verbose {
			fmt.Fprintln(cmd.ErrOrStderr(), "---", text)
			return
		}
		stopBar()
		stopBar = report.ShowProgress(cmd.ErrOrStderr(), func() (float64, string) {
			return float64(done) / float64(total), fmt.Sprint(text, ", ", time.Since(began).Truncate(time.Second))
		})
	}
	ctx := cmd.Context()
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		var stop context.CancelFunc
		ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP)
		defer stop()
	}
	return plan.Run(ctx, watcher)
}

func newDrillHelperCommand() *cobra.Command {
	return &cobra.Command{
		Use: drill.HelperCommand, Short: "Do one run of a drill", Hidden: true, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return drill.Help(cmd.Context()) },
	}
}
