package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/tools/watch"
)

func init() { subcommands = append(subcommands, newWatchCommand) }

type watchFlags struct {
	length, interval time.Duration
	source, profile  string
	asJSON           bool
}

func newWatchCommand() *cobra.Command {
	var flags watchFlags
	cmd := &cobra.Command{
		Use:   "watch [DEV...]",
		Short: "Show each device's latency, live",
		Long: `Show the latency of every process's reads and writes, for each device, and flag
a device that falls behind its own history or similar disks. At the end, sum up
the whole time, with histograms.

DEV is a disk's name, a block device, or any path on a disk or an NFS mount. With
none, all are watched. Without CAP_BPF and CAP_PERFMON the figures come from
diskstats, which has means only.

"ballast help probe" explains the figures, and lists the JSON fields.`,
		Example: `  ballast watch
  ballast watch --for 5s --json sda /mnt/nas
  ballast watch --for 1m --save-profile sdb.json /dev/sdb`,
		RunE: flags.run,
	}
	cmd.Flags().DurationVar(&flags.length, "for", 0, "stop after this long (default: at Ctrl-C)")
	cmd.Flags().DurationVar(&flags.interval, "interval", time.Second, "time between samples")
	cmd.Flags().StringVar(&flags.source, "latency", "auto", "where latencies come from: auto, ebpf or diskstats")
	cmd.Flags().StringVar(&flags.profile, "save-profile", "", "write one device's service times to `FILE`, for sim and model=")
	cmd.Flags().BoolVar(&flags.asJSON, "json", false, "print one JSON document at the end")
	return cmd
}

func (f *watchFlags) check(devices int) error {
	switch {
	case f.length < 0:
		return usagef("--for must not be negative")
	case f.interval < 10*time.Millisecond:
		return usagef("--interval must be at least 10ms")
	case !slices.Contains([]string{"auto", watch.SourceProbe, watch.SourceDiskstats}, f.source):
		return usagef("--latency is auto, ebpf or diskstats, not %q", f.source)
	case f.profile == "":
		return nil
	case devices != 1:
		return usagef("--save-profile describes one device, and there are %d: name one", devices)
	}
	// Check that the profile can be written before spending time on the measurement.
	info, err := os.Stat(f.profile)
	if err == nil && !info.Mode().IsRegular() {
		return usagef("%s is not a regular file: give --save-profile a file's name", f.profile)
	}
	target := f.profile
	if err != nil {
		target = filepath.Dir(target)
	}
	if err := unix.Access(target, unix.W_OK); err != nil {
		return fmt.Errorf("cannot write %s: %w: choose another place for the profile", f.profile, err)
	}
	return nil
}

func (f *watchFlags) run(cmd *cobra.Command, args []string) error {
	devices, err := hostDevices(args)
	if err != nil {
		return err
	}
	if err := f.check(len(devices)); err != nil {
		return err
	}
	watcher, err := watch.New(topology.Local(), devices, f.source)
	if err != nil {
		return err
	}
	defer watcher.Close()
	ctx, cancel := withOptionalTimeout(cmd.Context(), f.length)
	defer cancel()
	for _, note := range watcher.Notes {
		cmd.PrintErrln("note:", printable.Line(note))
	}
	cmd.PrintErrln("watching; Ctrl-C stops and sums up")

	screen := watch.NewScreen(cmd.OutOrStdout())
	report, err := watcher.Run(ctx, f.interval, func(report watch.Report) error {
		if f.asJSON {
			return nil
		}
		return screen.Draw(append([]string{time.Now().Format(time.TimeOnly)}, report.Table()...))
	})
	if err != nil {
		return err
	}
	if f.asJSON {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = screen.Finish(slices.Concat([]string{fmt.Sprintf("Over %.1f s:", report.Seconds)}, report.Table(), report.Histograms()))
	}
	if err != nil || f.profile == "" {
		return err
	}
	if err := watcher.Profile().Save(f.profile); err != nil {
		return err
	}
	cmd.PrintErrln("saved the profile to", printable.Line(f.profile))
	return nil
}
