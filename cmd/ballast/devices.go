package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/bpf"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/watch"
)

func init() { subcommands = append(subcommands, newDevicesCommand) }

func newDevicesCommand() *cobra.Command {
	var (
		length time.Duration
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "devices [DEV...]",
		Short: "List the disks and network mounts, with their latency",
		Long: `List every disk and network mount, or those that hold the given paths. It needs
no privileges.

READ and WRITE are mean latencies. For a device that is idle, the mean since it
appeared is given in brackets. PROBE is what the eBPF probe can time there.`,
		Example: `  ballast devices
  ballast devices --json /var/lib/postgresql`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if length < 0 {
				return usagef("--for must not be negative")
			}
			devices, err := hostDevices(args)
			if err != nil {
				return err
			}
			var document struct {
				Devices    []watch.Surveyed `json:"devices"`
				ProbeError string           `json:"probe_error,omitempty"`
			}
			if document.Devices, err = watch.Survey(cmd.Context(), topology.Local(), devices, length); err != nil {
				return err
			}
			probe, err := bpf.Open()
			if err == nil {
				err = probe.Close()
			}
			if err != nil {
				document.ProbeError = err.Error()
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), document)
			}
			if document.ProbeError != "" {
				defer cmd.PrintErrln("note:", printable.Line(document.ProbeError))
			}
			return printSurvey(cmd.OutOrStdout(), document.Devices)
		},
	}
	cmd.Flags().DurationVar(&length, "for", 500*time.Millisecond, "how long to measure latency")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// hostDevices returns the devices that args name, or with none, all of them.
func hostDevices(args []string) ([]topology.Device, error) {
	if len(args) == 0 {
		return topology.Local().Devices()
	}
	return topology.Local().Select(args)
}

// withOptionalTimeout ends the context after length, unless that is zero.
func withOptionalTimeout(ctx context.Context, length time.Duration) (context.Context, context.CancelFunc) {
	if length == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, length)
}

func printSurvey(out io.Writer, devices []watch.Surveyed) error {
	const mostMounts = 3
	table := newTable(out)
	fmt.Fprintln(table, "NAME\tKIND\tSIZE\tSCHEDULER\tREAD\tWRITE\tPROBE\tMOUNTS\tDETAIL")
	for _, d := range devices {
		capacity, detail, mounts := "", d.Model, d.Mounts
		if d.SizeBytes > 0 {
			capacity = size.Format(d.SizeBytes)
		}
		if len(d.Below) > 0 {
			detail = strings.TrimSpace(detail + " on " + strings.Join(d.Below, ","))
		}
		if len(mounts) > mostMounts {
			mounts = append(mounts[:mostMounts:mostMounts], fmt.Sprintf("+%d", len(mounts)-mostMounts))
		}
		read, write := d.Latencies()
		cells := []string{d.Name, d.Kind, capacity, d.Scheduler, read, write, d.Probe, strings.Join(mounts, ","), detail}
		for i, cell := range cells {
			cells[i] = cmp.Or(printable.Line(cell), "-")
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}
