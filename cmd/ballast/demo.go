package main

import (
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
		Short: "Watch the cache beat LRU on three modelled devices, without root",
		Long: `Run the real cache over an SSD, a hard disk and a NAS, each a temporary file
behind a model's latency: first with LRU, then with the default policy.`,
		Example: `  ballast demo`,
		Args:    cobra.NoArgs,
	}
	duration := cmd.Flags().Duration("for", 9*time.Second, "run each policy this long")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *duration < 100*time.Millisecond {
			return usagef("--for %v is too short to measure: give at least 100ms", *duration)
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			out = io.Discard
		}
		fmt.Fprintf(out, "Three devices of %s share %s of cache. One client reads %s at random from\nall three. Each bar is how much of a device is cached.\n",
			size.Format(demo.DeviceBytes), size.Format(demo.CacheBytes), size.Format(demo.BlockBytes))
		var runs []demo.Result
		for _, name := range []string{"lru", policy.Default} {
			fmt.Fprintf(out, "\n%-5s reads/s  %-21s%-21s%s\n", name, demo.Devices[0], demo.Devices[1], demo.Devices[2])
			allowToStop(time.Minute) // to stop its daemon, and remove its files
			run, err := demo.Run(cmd.Context(), name, *duration, func(step demo.Step) { printDemoStep(out, step) })
			if err != nil {
				return err
			}
			runs = append(runs, run)
		}
		lru, ours := runs[0], runs[1]
		speedUp := ours.ReadsPerSecond / lru.ReadsPerSecond
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]any{"runs": runs, "speedup": speedUp})
		}
		fmt.Fprintln(out)
		for _, p := range ours.Steps[len(ours.Steps)-1].Partitions {
			fmt.Fprintf(out, "%s  %s\n", p.Name, p.Reason)
		}
		_, err := fmt.Fprintf(out, "\nSpeed-up: %.1fx (%s %.0f reads/s, lru %.0f, over the last third of each run)\n",
			speedUp, ours.Policy, ours.ReadsPerSecond, lru.ReadsPerSecond)
		return err
	}
	return cmd
}

func printDemoStep(w io.Writer, step demo.Step) {
	const width = 10
	line := fmt.Sprintf("%4.1fs %7.0f", step.Seconds, step.ReadsPerSecond)
	for _, p := range step.Partitions {
		filled := min(width, int((p.ResidentBytes*width+demo.DeviceBytes/2)/demo.DeviceBytes))
		line += fmt.Sprintf("  %s%s %-8s", strings.Repeat("█", filled), strings.Repeat("░", width-filled), p.State)
	}
	fmt.Fprintln(w, strings.TrimRight(line, " "))
}
