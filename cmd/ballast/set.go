package main

import (
	"errors"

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
or a max. Under serve, a smaller cache gives its memory back before the command
returns; under steer, within a few seconds.`,
		Example: `  ballast set --cache 2GiB
  ballast set hdd --min 512MiB --max 1GiB
  ballast set hdd --writeback=false`,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.String("cache", "", "`SIZE` of the memory for pages, or a share such as 25%")
	window := flags.Int("window", 0, "pin `W`, the device reads in an epoch")
	threshold := flags.Float64("threshold", 0, "pin `T`, the relative wait above which a partition grows")
	increment := flags.Int("increment", 0, "pin `I`, the pages by which a partition first grows")
	flags.String("min", "", "the least `SIZE` of the cache that the named devices get")
	flags.String("max", "", "the largest `SIZE` of the cache that the named devices get")
	weight := flags.Float64("weight", 0, "multiply the cost of the named devices' misses by `N`")
	writeBack := flags.Bool("writeback", false, "acknowledge the named devices' writes from memory; =false to stop")
	readAhead := flags.Bool("readahead", false, "read ahead on the named devices; =false to stop")
	daemon := addDaemonFlags(cmd)
	cmd.ValidArgsFunction = daemon.completeDevices

	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		settings := admin.Settings{
			Window:    ifGiven(flags, "window", window),
			Threshold: ifGiven(flags, "threshold", threshold),
			Increment: ifGiven(flags, "increment", increment),
			Devices:   names,
			Weight:    ifGiven(flags, "weight", weight),
			WriteBack: ifGiven(flags, "writeback", writeBack),
			ReadAhead: ifGiven(flags, "readahead", readAhead),
		}
		for name, field := range map[string]**int64{"cache": &settings.CacheBytes, "min": &settings.MinBytes, "max": &settings.MaxBytes} {
			if !flags.Changed(name) {
				continue
			}
			// The daemon may be in another cgroup than this command.
			var callErr error
			bytes, err := size.ParseShare(flags.Lookup(name).Value.String(), func() (memory int64, _ error) {
				memory, callErr = daemonMemory(cmd, daemon)
				return memory, nil
			})
			if err != nil {
				return usagef("--%s: %v", name, err)
			} else if callErr != nil {
				return callErr
			}
			*field = &bytes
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

func daemonMemory(cmd *cobra.Command, daemon *daemonFlags) (int64, error) {
	client, err := daemon.client()
	if err != nil {
		return 0, err
	}
	status, err := client.Status(cmd.Context())
	if err == nil && status.MemoryBytes == 0 {
		err = errors.New("this daemon is too old to take a share of memory: give a size such as 2GiB")
	}
	return status.MemoryBytes, err
}
