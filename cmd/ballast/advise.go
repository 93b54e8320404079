package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/advise"
	"github.com/ballastcache/ballast/internal/trace"
)

func init() { subcommands = append(subcommands, newAdviseCommand) }

type adviseFlags struct {
	advise.Options
	input            sim.InputOptions
	cache, page      size.Bytes
	tier             tierFlags
	devices, html    string
	length           time.Duration
	daemon           *daemonFlags
	asJSON, asConfig bool
}

func newAdviseCommand() *cobra.Command {
	f := &adviseFlags{page: 4 * size.KiB}
	cmd := &cobra.Command{
		Use:   "advise [TRACE...]",
		Short: "Say whether Ballast would help a workload, and with what settings",
		Long: `Compare what you could do for a workload: nothing, more memory for the kernel,
steer, serve, or serve with a tier. It prints the command for the best choice, and
each device's miss curve. If the trace cannot tell, it says that first.

TRACE is anything that sim reads. For file systems, use "record --page-cache". One
from record carries the devices' latencies and the number of clients; for others,
give --devices and --clients. With no TRACE, advise listens to a running daemon,
and changes nothing in it.

"ballast help advice" explains the prediction, and lists the JSON fields.`,
		Example: `  ballast advise programs.trace
  ballast advise host.trace --cache 4GiB --html advice.html
  ballast advise gen:zipf+zipf --devices ssd,hdd --cache 64MiB --toml > ballast.toml
  ballast advise --for 1m`,
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(&f.cache, "cache", "the memory that you can spare (default: none for a page cache's trace; else the daemon's, or what is enough, up to 1GiB)")
	f.tier.declare(flags, "the space that you can spare on a fast disk, for a tier")
	flags.Var(&f.page, "page", "page size, unless a daemon has its own")
	flags.StringVar(&f.devices, "devices", "", "a `LIST` of models, as for sim, in place of the trace's latencies")
	flags.IntVar(&f.Clients, "clients", 0, "requests outstanding at once (default: as in the trace)")
	flags.DurationVar(&f.Overhead, "overhead", advise.DefaultOverhead, "the `TIME` that a request takes to reach Ballast and return, in place of what was measured")
	flags.StringVar(&f.input.Format, "format", "", "read the trace in this `FORMAT`: "+strings.Join(trace.Formats(), ", "))
	flags.StringVar(&f.input.Units, "units", "", "the `UNIT` of a table's offsets and sizes: bytes, sectors, or sectors,bytes (default: as its format and rows show)")
	flags.BoolVar(&f.input.SkipBadLines, "skip-bad-lines", false, "count broken lines, and do not stop at the first")
	flags.DurationVar(&f.length, "for", 30*time.Second, "listen to the daemon for this `TIME`")
	f.daemon = addDaemonFlags(cmd)
	flags.StringVar(&f.html, "html", "", "also write a page of charts to `FILE`")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	flags.BoolVar(&f.asConfig, "toml", false, "print only the config")
	cmd.MarkFlagsMutuallyExclusive("json", "toml")
	return cmd
}

func (f *adviseFlags) check(cmd *cobra.Command, traces []string) (err error) {
	given := cmd.Flags().Changed
	switch {
	case len(traces) > 0 && (given("admin") || given("for")):
		return errors.New("--admin and --for are for a running daemon: give them or a trace, not both")
	case f.length <= 0:
		return fmt.Errorf("--for is %v: give a time such as 30s", f.length)
	case f.page == 0 || given("clients") && f.Clients == 0:
		return errors.New("--page and --clients cannot be 0")
	case given("devices"):
		if f.Models, err = model.ParseList(f.devices); err != nil {
			return err
		}
	}
	if given("cache") && f.cache < f.page {
		return fmt.Errorf("a cache of %s holds no page of %s: give a size with its unit, such as 1GiB", size.Format(int64(f.cache)), f.page)
	}
	if f.Tier, err = f.tier.parse(int64(f.page)); err != nil {
		return err
	}
	f.CacheBytes, f.TierBytes, f.OverheadGiven = int64(f.cache), int64(f.tier.size), given("overhead")
	f.input.Traces, f.input.PageSize, f.input.Seed, f.input.Stdin = traces, int64(f.page), 1, cmd.InOrStdin()
	return cmp.Or(f.Check(int64(f.page)), f.input.Check(), checkHTMLPath(f.html, traces...))
}

func (f *adviseFlags) run(cmd *cobra.Command, traces []string) error {
	if len(traces) == 0 {
		if err := f.loadDaemonConfig(cmd); err != nil {
			return err
		}
	}
	if err := f.check(cmd, traces); err != nil {
		return usageError{err}
	}
	if len(traces) == 0 {
		dir, err := os.MkdirTemp("", "ballast")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		f.input.Traces = []string{filepath.Join(dir, "daemon.trace")}
		if err := f.recordDaemon(cmd, f.input.Traces[0]); err != nil {
			return err
		}
	}
	advice, err := f.analyze(cmd)
	if errors.Is(err, context.Canceled) {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	if len(traces) == 0 {
		advice.Trace.Names = []string{}
	}
	if err := f.print(cmd, advice); err != nil || f.html == "" {
		return err
	}
	return report.Save(f.html, advice.Page(commandLine()).WriteHTML)
}

// loadDaemonConfig fetches the running daemon's settings and the cost of its trips, to use as defaults.
func (f *adviseFlags) loadDaemonConfig(cmd *cobra.Command) error {
	client, err := f.daemon.client()
	if err != nil {
		return err
	}
	settings, err := client.Config(cmd.Context())
	if err != nil {
		return fmt.Errorf("with no trace, advise asks a daemon, but %w", err)
	}
	if f.Daemon = &settings; !cmd.Flags().Changed("page") {
		f.page = size.Bytes(settings.Page)
	}
	for _, name := range []string{"admin", "tls-certificates"} {
		if flag := cmd.Flags().Lookup(name); flag.Changed {
			f.DaemonFlags = append(f.DaemonFlags, "--"+name, flag.Value.String())
		}
	}
	if status, err := client.Status(cmd.Context()); err == nil && !cmd.Flags().Changed("overhead") {
		const enoughTrips = 100
		if trips, seconds := status.Trips(); trips >= enoughTrips {
			f.Overhead = time.Duration(seconds * 1e9 / float64(trips))
		}
	}
	present := f.tier
	present.size = settings.TierSize
	f.DaemonTier, _ = present.parse(int64(f.page)) // check reports a bad model.
	return nil
}

// recordDaemon records the daemon's requests to a new file.
func (f *adviseFlags) recordDaemon(cmd *cobra.Command, path string) error {
	client, err := f.daemon.client()
	if err != nil {
		return err
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	recording, err := client.Record(cmd.Context(), nil, 0)
	if err != nil {
		return err
	}
	defer recording.Close()
	cmd.PrintErrf("listening to the daemon for %v\n", f.length)
	ctx, cancel := context.WithTimeout(cmd.Context(), f.length)
	defer cancel()
	summary, err := recording.Run(ctx, file)
	switch {
	case cmd.Context().Err() != nil:
		return errors.New("interrupted")
	case err == nil && summary.Requests == 0:
		return fmt.Errorf("the daemon had no requests in %v: ask again while the workload runs", f.length)
	}
	return err
}

func (f *adviseFlags) analyze(cmd *cobra.Command) (advise.Advice, error) {
	in, err := sim.OpenInput(f.input)
	if err != nil {
		return advise.Advice{}, err
	}
	defer in.Close()
	defer report.ShowProgress(cmd.ErrOrStderr(), in.Progress)()
	return advise.Analyze(cmd.Context(), in, f.Options)
}

func (f *adviseFlags) print(cmd *cobra.Command, advice advise.Advice) error {
	switch {
	case f.asJSON:
		return printJSON(cmd.OutOrStdout(), advice)
	case f.asConfig:
		cmd.PrintErrln(advice.Verdict)
		_, err := fmt.Fprint(cmd.OutOrStdout(), advice.Config)
		return err
	}
	return advice.WriteText(cmd.OutOrStdout())
}
