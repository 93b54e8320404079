package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/sim/view"
	"github.com/ballastcache/ballast/internal/sim/workload"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() { subcommands = append(subcommands, newSimCommand) }

// simExtensions has a function from each file that adds flags to sim. Each
// returns a hook, which gets the checked job and may change it or run it.
var simExtensions []func(*cobra.Command) func(*simJob) (done bool, err error)

// simJob is what sim's command line asks for.
type simJob struct {
	cmd           *cobra.Command
	input         sim.InputOptions
	plan          sim.Plan
	html          string
	asJSON, asCSV bool
}

// simFlags are the flags that are parsed into a simJob.
type simFlags struct {
	caches, policies, faults []string
	devices                  string
	page, stripe             size.Bytes
	warmup                   float64
	logGP                    bool
	tier                     tierFlags
}

func newSimCommand() *cobra.Command {
	job, f := new(simJob), simFlags{page: 4 * size.KiB}
	var extensions []func(*simJob) (bool, error)
	cmd := &cobra.Command{
		Use:   "sim TRACE...",
		Short: "Replay a trace against policies and modelled devices",
		Long: `Replay a trace through the daemon's own policy code, in virtual time. Equal
inputs and seeds give equal results.

TRACE is a file in any known format, plain or compressed; - for standard input;
or gen:NAME[,KEY=VALUE...]. Generators joined by + are mixed, each on the next
device, and groups joined by / are phases:
` + workload.Help() + `
Policies: ` + strings.Join(sim.Policies(), ", ") + `, or all.
Models: ssd, hdd, nas, ibm9lzx, ibm9lzx@AGE, a latency such as 5ms or 200us:8
(8 channels), or a profile saved by watch. A trace's devices take the models in
the natural order of their names. Without --devices, they take the latencies that
the trace recorded, if it has any.

For more, see "ballast help simulator" and "ballast help trace-formats".`,
		Example: `  ballast sim trace.csv.gz --cache 64MiB,256MiB --policy all --html report.html
  ballast sim gen:zipf,share=7+zipf,share=2+zipf --devices ssd,hdd,nas --clients 16
  blkparse -i sda | ballast sim - --cache 1GiB --json`,
		Args: func(_ *cobra.Command, traces []string) error {
			if len(traces) == 0 {
				return usagef("name a trace: a file, - for standard input, or a generator such as gen:zipf")
			}
			return nil
		},
		RunE: func(_ *cobra.Command, traces []string) error {
			if err := f.fill(job, traces); err != nil {
				return usageError{err}
			}
			for _, extend := range extensions {
				if done, err := extend(job); done || err != nil {
					return err
				}
			}
			return job.run()
		},
	}
	job.cmd = cmd
	f.declare(job)
	for _, addFlags := range simExtensions {
		extensions = append(extensions, addFlags(cmd))
	}
	return cmd
}

func (f *simFlags) declare(job *simJob) {
	flags, plan := job.cmd.Flags(), &job.plan
	flags.SortFlags = false
	flags.StringSliceVar(&f.caches, "cache", []string{"10%"}, "cache `SIZES`, such as 64MiB,1GiB, or percentages of the working set")
	flags.StringSliceVar(&f.policies, "policy", []string{policy.Default, "lru"}, "the `POLICIES` to compare")
	flags.StringVar(&f.devices, "devices", "hdd", "a `LIST` of models, such as 15xibm9lzx,ibm9lzx@10")
	f.tier.declare(flags, "put a tier of this size below the cache")
	flags.Var(&f.page, "page", "page size")
	flags.Var(&f.stripe, "stripe", "stripe the trace over the devices (RAID-0) in units of this size")
	flags.IntVar(&plan.Clients, "clients", 1, "requests outstanding at once")
	flags.Uint64Var(&plan.Seed, "seed", 1, "seed for generators, devices and policies")
	flags.Float64Var(&f.warmup, "warmup", 100*sim.DefaultWarmup, "the `PERCENT` of requests that throughput and latency leave out")
	flags.StringArrayVar(&f.faults, "fault", nil, "give a device, by its number, a `FAULT` such as 0:slow=2x,from=10s,until=1m")
	flags.BoolVar(&f.logGP, "loggp", false, "reach the devices over the paper's 10 Gbit/s network")
	flags.IntVar(&plan.Tuning.Window, "window", 0, "pin W, the device requests in an epoch")
	flags.Float64Var(&plan.Tuning.Threshold, "threshold", 0, "pin T, the multiple of the mean wait above which a partition grows")
	flags.IntVar(&plan.Tuning.Increment, "increment", 0, "pin I, the base correction in pages")
	flags.BoolVar(&plan.LiteralLottery, "literal-lottery", false, "give lottery tickets to every partition, as the paper's text does")
	flags.StringVar(&job.input.Format, "format", "", "read the trace in this `FORMAT`: "+strings.Join(trace.Formats(), ", "))
	flags.StringVar(&job.input.Units, "units", "", "the `UNIT` of a table's offsets and sizes: bytes, sectors, or sectors,bytes (default: as its format and rows show)")
	flags.BoolVar(&job.input.SkipBadLines, "skip-bad-lines", false, "count broken lines, and do not stop at the first")
	flags.StringVar(&job.html, "html", "", "also write a page of charts to `FILE`")
	flags.BoolVar(&job.asJSON, "json", false, "print JSON")
	flags.BoolVar(&job.asCSV, "csv", false, "print CSV")
	job.cmd.MarkFlagsMutuallyExclusive("json", "csv")
	for name, choices := range map[string][]string{"policy": sim.Policies(), "format": trace.Formats()} {
		_ = job.cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)) // Both flags exist, so this cannot fail.
	}
}

func (f *simFlags) fill(job *simJob, traces []string) (err error) {
	plan := &job.plan
	switch {
	case f.page == 0 || plan.Clients == 0:
		return usagef("--page and --clients cannot be 0")
	case f.warmup == 0:
		plan.Warmup = -1
	case f.warmup > 0 && !math.IsInf(f.warmup, 0):
		plan.Warmup = f.warmup / 100
	default:
		return usagef("--warmup must be a percentage from 0 to below 100")
	}
	plan.PageBytes, plan.StripeBytes = int64(f.page), int64(f.stripe)
	plan.Policies = policyNames(f.policies)
	if f.logGP {
		plan.Network = sim.PaperNetwork()
	}
	plan.ModelsAssumed = !job.cmd.Flags().Changed("devices")
	if plan.Models, err = model.ParseList(f.devices); err != nil {
		return err
	}
	if plan.Tier, err = f.tier.parse(plan.PageBytes); err != nil {
		return err
	}
	if plan.Sizes, err = parseDistinct(f.caches, sim.ParseCacheSize); err != nil {
		return fmt.Errorf("--cache: %w", err)
	}
	if plan.Faults, err = parseDistinct(f.faults, sim.ParseFault); err != nil {
		return err
	}
	if err := plan.Check(); err != nil {
		return err
	}
	job.input.Traces, job.input.PageSize, job.input.Seed, job.input.Stdin = traces, plan.PageBytes, plan.Seed, job.cmd.InOrStdin()
	return checkHTMLPath(job.html, traces...)
}

// policyNames expands "all", and drops repeats.
func policyNames(given []string) (names []string) {
	for _, name := range given {
		expanded := []string{strings.ToLower(strings.TrimSpace(name))}
		if expanded[0] == "all" {
			expanded = sim.Policies()
		}
		names = append(names, slices.DeleteFunc(expanded, func(name string) bool { return slices.Contains(names, name) })...)
	}
	return names
}

func parseDistinct[T any](texts []string, parse func(string) (T, error)) (values []T, err error) {
	for _, text := range texts {
		value, err := parse(text)
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(values, func(v T) bool { return reflect.DeepEqual(v, value) }) {
			values = append(values, value)
		}
	}
	return values, nil
}

// checkHTMLPath reports a mistyped --html path before the work starts, and
// refuses one that would overwrite an input.
func checkHTMLPath(html string, inputs ...string) error {
	if html == "" {
		return nil
	}
	if _, err := os.Stat(filepath.Dir(html)); err != nil {
		return fmt.Errorf("--html: %w", err)
	}
	page, err := os.Stat(html)
	if err == nil && page.IsDir() {
		return fmt.Errorf("--html %s is a directory: name a file in it", html)
	}
	for _, path := range inputs {
		if stat, _ := os.Stat(path); os.SameFile(page, stat) {
			return fmt.Errorf("--html %s would overwrite the input: name another file", html)
		}
	}
	return nil
}

// withInput opens the trace, and shows a progress bar while use reads it.
func (job *simJob) withInput(use func(*sim.Input) error) error {
	if err := job.input.Check(); err != nil {
		return usageError{err}
	}
	in, err := sim.OpenInput(job.input)
	if err != nil {
		return err
	}
	defer in.Close()
	defer report.ShowProgress(job.cmd.ErrOrStderr(), in.Progress)()
	return use(in)
}

func (job *simJob) warn(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(job.cmd.ErrOrStderr(), "ballast: warning:", warning)
	}
}

func (job *simJob) run() error {
	job.plan.Timeline, job.plan.Curves = job.html != "", job.html != ""
	var outcome sim.Outcome
	err := job.withInput(func(in *sim.Input) (err error) {
		outcome, err = sim.Simulate(job.cmd.Context(), job.plan, in)
		return err
	})
	if errors.As(err, new(sim.PlanError)) {
		return usageError{err}
	} else if err != nil {
		return err
	}
	job.warn(outcome.Trace.Warnings)
	if err := job.print(job.cmd.OutOrStdout(), outcome); err != nil || job.html == "" {
		return err
	}
	return report.Save(job.html, view.Page(outcome, commandLine()).WriteHTML)
}

func (job *simJob) print(w io.Writer, outcome sim.Outcome) error {
	switch {
	case job.asJSON:
		return printJSON(w, outcome)
	case job.asCSV:
		return view.WriteCSV(w, outcome)
	}
	return view.WriteText(w, outcome)
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// commandLine returns this process's arguments as a shell would take them.
func commandLine() string {
	words := []string{"ballast"}
	for _, word := range os.Args[1:] {
		if !plainWord.MatchString(word) {
			word = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}
