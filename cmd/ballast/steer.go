package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/steer"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() { subcommands = append(subcommands, newSteerCommand) }

func newSteerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "steer [flags] [NAME=PATH[,OPTION...]...]",
		Short: "Make the kernel's own page cache favour slow devices",
		Long: `Make the kernel's page cache storage-aware. When memory is short, Ballast drops
the pages of fast devices that are least worth keeping, so that those of slow
devices stay. Programs change nothing, and no data passes through Ballast.

With no arguments it steers every disk and network file system, those mounted
later too. NAME=PATH steers only the file system that holds PATH, as a whole.

Options for a device:
  min=SIZE   the least of the cache that it gets
  max=SIZE   the most of the cache that it gets
  weight=N   multiply the cost of its misses

A SIZE may be a share of memory, such as 25%. Flags override the config file,
which SIGHUP reads again. It needs Linux 6.1 or later with BTF, and root or the
capabilities that ballast-steer.service lists.`,
		Example: `  sudo ballast steer
  sudo ballast steer --dry-run
  sudo ballast steer db=/var/lib/postgresql,min=1GiB nas=/mnt/nfs`,
	}
	source := configSource{forSteer: true}
	flags := cmd.Flags()
	flags.SortFlags = false
	dryRun := flags.Bool("dry-run", false, "change nothing, and report the waiting that steering would have saved")
	bindStateFlag(flags, new(config.Config))
	flags.StringVar(&source.file, "config", "", "read settings from a TOML `FILE`")
	shared := pflag.NewFlagSet("", pflag.ContinueOnError)
	shared.SortFlags = false
	bindServeFlags(shared, new(config.DefaultForSteer()))
	shared.VisitAll(func(flag *pflag.Flag) {
		if config.IsSteerKey(flag.Name) {
			flags.AddFlag(flag)
		}
	})
	flags.Lookup("cache").Usage = "hold the steered files to this much memory (default: all that programs leave)"
	flags.Lookup("socket-mode").Usage = "permissions of the metrics Unix socket"

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		source.flags, source.devices = flags, args
		var steerer *steer.Steerer
		err := runDaemon(cmd.Context(), cmd.ErrOrStderr(), source, func(c config.Config, p *process) (_ runningDaemon, err error) {
			steerer, err = steer.Start(c, *dryRun, p.log, p.reload)
			return steerer, err
		})
		if err != nil || !*dryRun {
			return err
		}
		return printDryRun(cmd.OutOrStdout(), steerer.Status())
	}
	return cmd
}

func bindStateFlag(flags *pflag.FlagSet, c *config.Config) {
	flags.StringVar(&c.State, "state", c.State, "remember in `DIR` what is worth keeping, and load it again after a boot")
}

func printDryRun(out io.Writer, status admin.Status) error {
	table := newTable(out)
	fmt.Fprintln(table, "DEVICE\tLATENCY\tREAD FROM IT\tWAITING")
	for _, d := range status.Devices {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", printable.Line(d.Name), admin.FormatLatency(d.MeanLatencyUS), size.Format(int64(d.OriginReadBytes)), admin.FormatSaving(d.Saving()))
	}
	fmt.Fprintln(table, printable.Line(status.Verdict()))
	return table.Flush()
}
