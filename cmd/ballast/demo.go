package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/demo"
)

func init() { subcommands = append(subcommands, newDemoCommand) }

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show the gain on three scratch devices",
		Long: `Run the real cache over an SSD, a hard disk and a NAS, each a temporary file
behind a model's latency: first with LRU, then with the default policy.

With --steer, show what "ballast steer" gains over the kernel alone, on three
scratch ext4 file systems in a small cgroup. That needs root and mkfs.ext4. It
touches none of the host's file systems, and leaves nothing behind.`,
		Example: `  ballast demo
  sudo ballast demo --steer`,
		Args: cobra.NoArgs,
	}
	duration := cmd.Flags().Duration("for", 9*time.Second, "run each policy this long; with --steer, steer for 18s unless given")
	steer := cmd.Flags().Bool("steer", false, "steer the kernel's page cache, as root")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *duration < 100*time.Millisecond {
			return usagef("--for %v is too short to measure: give at least 100ms", *duration)
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			out = io.Discard
		}
		allowToStop(time.Minute) // It has daemons to stop and files to remove.
		var runs []demo.Result
		var err error
		if *steer {
			if !cmd.Flags().Changed("for") {
				*duration = 18 * time.Second
			}
			runs, err = runSteerDemo(cmd.Context(), out, *duration)
		} else {
			runs, err = runCacheDemo(cmd.Context(), out, *duration)
		}
		if err != nil {
			return err
		}
		baseline, ours := runs[0], runs[1]
		speedUp := ours.ReadsPerSecond / baseline.ReadsPerSecond
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]any{"runs": runs, "speedup": speedUp})
		}
		_, err = fmt.Fprintf(out, "\nSpeed-up: %.1fx (%s %.0f reads/s, %s %.0f, over the last %v of each run)\n",
			speedUp, ours.Policy, ours.ReadsPerSecond, baseline.Policy, baseline.ReadsPerSecond, (*duration / 3).Round(time.Millisecond))
		return err
	}
	return cmd
}

func runCacheDemo(ctx context.Context, out io.Writer, duration time.Duration) (runs []demo.Result, err error) {
	fmt.Fprintf(out, "Three devices of %s share %s of cache. One client reads %s at random from\nall three. Each bar is how much of a device is cached.\n",
		size.Format(demo.DeviceBytes), size.Format(demo.CacheBytes), size.Format(demo.BlockBytes))
	var run demo.Result
	for _, name := range []string{"lru", policy.Default} {
		printDemoHeading(out, name, demo.Devices)
		if run, err = demo.Run(ctx, name, duration, func(step demo.Step) { printDemoStep(out, step, demo.DeviceBytes) }); err != nil {
			return nil, err
		}
		runs = append(runs, run)
	}
	fmt.Fprintln(out)
	for _, p := range run.Steps[len(run.Steps)-1].Partitions {
		fmt.Fprintf(out, "%s  %s\n", p.Name, p.Reason)
	}
	return runs, nil
}

func runSteerDemo(ctx context.Context, out io.Writer, duration time.Duration) ([]demo.Result, error) {
	fmt.Fprintf(out, "Three scratch file systems hold %s each. One client reads %s at random from\nall three, in a cgroup of %s. Each bar is how much of a file the kernel caches.\n",
		size.Format(demo.SteerFileBytes), size.Format(demo.BlockBytes), size.Format(demo.SteerMemoryBytes))
	var labels []string
	for i, name := range demo.Devices {
		labels = append(labels, fmt.Sprintf("%s +%d ms", name, demo.SteerDelays[i].Milliseconds()))
	}
	return demo.Steer(ctx, duration,
		func(name string) { printDemoHeading(out, name, labels) },
		func(step demo.Step) { printDemoStep(out, step, demo.SteerFileBytes) })
}

func printDemoHeading(w io.Writer, name string, devices []string) {
	fmt.Fprintf(w, "\n%-6s reads/s  %-21s%-21s%s\n", name, devices[0], devices[1], devices[2])
}

func printDemoStep(w io.Writer, step demo.Step, deviceBytes int64) {
	const width = 10
	line := fmt.Sprintf("%4.1fs %8.0f", step.Seconds, step.ReadsPerSecond)
	for _, p := range step.Partitions {
		filled := min(width, int((p.ResidentBytes*width+deviceBytes/2)/deviceBytes))
		line += fmt.Sprintf("  %s%s %-8s", strings.Repeat("█", filled), strings.Repeat("░", width-filled), p.State)
	}
	fmt.Fprintln(w, strings.TrimRight(line, " "))
}
