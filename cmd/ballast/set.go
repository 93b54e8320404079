package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() { subcommands = append(subcommands, newSetCommand) }

func newSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set [NAME...] flags",
		Short: "Change the cache's size or tuning, or a device's limits, while it serves",
		Long: `Change a running daemon. Either every change is made, or none. Changes last until
the daemon stops or reloads its config. Zero unpins W, T or I, and lifts a min
or a max. A smaller cache gives its memory back before the command returns.`,
		Example: `  ballast set --cache 2GiB
  ballast set hdd --min 512MiB --max 1GiB
  ballast set hdd --writeback=false`,
	}
	var cacheSize, least, most size.Bytes
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(&cacheSize, "cache", "memory for pages")
	window := flags.Int("window", 0, "pin `W`, the device reads in an epoch")
	threshold := flags.Float64("threshold", 0, "pin `T`, the relative wait above which a partition grows")
	increment := flags.Int("increment", 0, "pin `I`, the pages by which a partition first grows")
	flags.Var(&least, "min", "the least of the cache that the named devices get")
	flags.Var(&most, "max", "the most of the cache that the named devices get")
	weight := flags.Float64("weight", 0, "multiply the cost of the named devices' misses by `N`")
	writeBack := flags.Bool("writeback", false, "acknowledge the named devices' writes from memory; =false to stop")
	readAhead := flags.Bool("readahead", false, "read ahead on the named devices; =false to stop")
	daemon := addDaemonFlags(cmd)
	cmd.ValidArgsFunction = daemon.completeDevices

	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		settings := admin.Settings{
			CacheBytes: ifGiven(flags, "cache", (*int64)(&cacheSize)),
			Window:     ifGiven(flags, "window", window),
			Threshold:  ifGiven(flags, "threshold", threshold),
			Increment:  ifGiven(flags, "increment", increment),
			Devices:    names,
			MinBytes:   ifGiven(flags, "min", (*int64)(&least)),
			MaxBytes:   ifGiven(flags, "max", (*int64)(&most)),
			Weight:     ifGiven(flags, "weight", weight),
			WriteBack:  ifGiven(flags, "writeback", writeBack),
			ReadAhead:  ifGiven(flags, "readahead", readAhead),
		}
		if err := settings.Check(); err != nil {
			return usageError{err}
		}
		return callDaemon(cmd, daemon, admin.Set, settings)
	}
	return cmd
}

func ifGiven[T any](flags *pflag.FlagSet, name string, value *T) *T {
	if flags.Changed(name) {
		return value
	}
	return nil
}
