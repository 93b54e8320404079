package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"math"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon"
	"github.com/ballastcache/ballast/internal/daemon/config"
)

func init() { subcommands = append(subcommands, newServeCommand) }

func newServeCommand() *cobra.Command {
	var (
		source    configSource
		checkOnly bool
	)
	cmd := &cobra.Command{
		Use:   "serve [flags] NAME=SOURCE[,OPTION...]...",
		Short: "Cache devices, and serve them over NBD or a mount",
		Long: `Serve devices from one storage-aware cache. NAME becomes the NBD export, and the
entry under the mount. SOURCE is a file, a block device, a directory, an nbd://,
nbds:// or nbd+unix:// URI, or peer://NAME.

Options for a device:
  ro            refuse writes
  writeback     acknowledge a disk's writes from memory; a crash loses those
                not flushed
  shared        every peer reaches this same source
  exclusive     promise that only this daemon writes the disk, so that its pages
                in the tier outlive a restart
  noreadahead   never read ahead of sequential streams
  inplace       mount a directory over itself, so that programs keep their paths
  at=DIR        mount a directory by itself at DIR
  optional      start without it if it cannot be opened, and serve it once it can
  nokernelcache send every read through the mount to the daemon, for fault
                experiments and exact budgets; --policy none implies it
  min=SIZE      the least of the cache that it gets
  max=SIZE      the most of the cache that it gets
  weight=N      multiply the cost of its misses, for energy or money
  model=MODEL   add the latency of ssd, hdd, nas, ibm9lzx[@AGE], 5ms or a profile

ADDR is unix:PATH or HOST:PORT. Flags override the config file, which SIGHUP or
"ballast reload" reads again. SIGTERM finishes requests in flight, flushes, and exits.`,
		Example: `  ballast serve --cache 4GiB --nbd unix:/run/b.sock ssd=/dev/nvme1n1 hdd=/dev/sdb
  ballast serve --cache 4GiB --mount /mnt/fast nas=/mnt/nfs archive=/srv/hdd,ro
  ballast serve --cache 4GiB media=/srv/media,inplace
  ballast serve --config /etc/ballast/ballast.toml --check`,
		RunE: func(cmd *cobra.Command, args []string) error {
			source.flags, source.devices = cmd.Flags(), args
			if source.file == "" && cmd.Flags().NFlag() == 0 && len(args) == 0 {
				return usagef("nothing to serve: give NAME=SOURCE with --nbd or --mount, or give --config")
			}
			if checkOnly {
				return checkConfig(cmd.Context(), cmd.OutOrStdout(), source)
			}
			return serve(cmd.Context(), cmd.ErrOrStderr(), source)
		},
	}
	cmd.Flags().StringVar(&source.file, "config", "", "read settings from a TOML `FILE`")
	cmd.Flags().BoolVar(&checkOnly, "check", false, "check the settings and sources, and exit")
	bindServeFlags(cmd.Flags(), new(config.Default()))
	cmd.Flags().SortFlags = false
	return cmd
}

func checkConfig(ctx context.Context, out io.Writer, source configSource) error {
	c, err := source.load()
	if err != nil {
		return err
	}
	running, err := daemon.Check(ctx, c, daemonsReading(source.file)...)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "The settings are valid (cache: %s, devices: %d).\n", c.Cache, len(c.Devices))
	if running {
		fmt.Fprintln(out, "Their daemon is running, so the sources and sockets that it has open were not tried.")
	}
	return nil
}

func serve(ctx context.Context, logs io.Writer, source configSource) error {
	daemon.BecomeIOFlusher()
	return runDaemon(ctx, logs, source, func(c config.Config, p *process) (runningDaemon, error) {
		allowToStop(math.MaxInt64) // the daemon has its own limits, and may have writes to save
		options := daemon.Options{Reload: p.reload, Restart: p.restart}
		if p.predecessor != nil {
			return daemon.TakeOver(ctx, p.predecessor, c, p.log, options)
		}
		d, err := daemon.StartWith(ctx, c, p.log, options)
		if err == nil && c.NBD == "" && !c.HasMount() && c.PeerListen == "" {
			p.log.Warn("no client can reach the devices: give --nbd ADDR or --mount DIR")
		}
		return d, err
	})
}

func newLogger(w io.Writer, c config.Config) (*slog.Logger, *slog.LevelVar) {
	level := new(slog.LevelVar)
	level.Set(c.LogLevel)
	options := &slog.HandlerOptions{Level: level}
	if c.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, options)), level
	}
	return slog.New(slog.NewTextHandler(w, options)), level
}
