package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/storage/model"
)

func init() { subcommands = append(subcommands, newFaultCommand) }

// faultSettingsHelp explains the flags that fault and drill share.
const faultSettingsHelp = `The operations are read, write and fsync (the group "data"), and open, stat,
readdir, create, mkdir, link, rename, unlink, rmdir and setattr ("metadata").

A GLOB is as in .gitignore: '*.db' matches at any depth, 'pg_wal/*' from the top,
** crosses directories, and a directory stands for all that is in it. --path may
be repeated.`

func newFaultCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fault NAME... flags",
		Short: "Make a running daemon's devices slow, failing or stuck",
		Long: `Inject a fault between the cache and a device's source. Hits do not feel it, and
nor do opens or stats of files already known, unless --only names them. A request
that is made to fail never reaches the source, so stored data stays whole.

A device can have several faults, whose effects add up. A new one replaces those
with the same --only, --path and --range. It lasts until --for has passed, it is
cleared, or the daemon stops, and "ballast status" shows it meanwhile.

` + faultSettingsHelp,
		Example: `  ballast fault hdd --slow 4x --for 30s
  ballast fault hdd nas --delay 5ms --jitter 2ms --errors 1%
  ballast fault db --delay 20ms --only fsync --path 'pg_wal/*' --ramp 1m
  ballast fault hdd --delay 500ms --share 1% --range 1GiB-2GiB
  ballast fault nas --stall --flap 2s/30s
  ballast fault --clear`,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	settings := addFaultFlags(flags)
	duration := flags.Duration("for", 0, "end the fault after this `TIME` (default: when it is cleared)")
	adding := flags.Bool("add", false, "replace no fault")
	clearing := flags.Bool("clear", false, "end the faults of the named devices, or of all; --only, --path and --range pick one")
	seed := flags.Uint64("seed", 1, "equal seeds give equal runs of errors and jitter")
	daemon := addDaemonFlags(cmd)
	cmd.ValidArgsFunction = daemon.completeDevices

	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		rule, err := model.ParseRule(*settings)
		switch {
		case err != nil:
			return usageError{err}
		case *clearing && (!rule.Harmless() || flags.Changed("for") || *adding):
			return usagef("--clear ends a fault, and takes no other fault flag")
		case !*clearing && rule.Harmless():
			return usagef("give a fault, such as --slow 2x, or --clear")
		case !*clearing && len(names) == 0:
			return usagef("name the device that is to have the fault")
		case flags.Changed("for") && *duration <= 0:
			return usagef("--for is %v: give a time such as 30s", *duration)
		}
		request := admin.FaultRequest{Devices: names, Fault: admin.FaultFrom(rule), Add: *adding, ForSeconds: duration.Seconds(), Seed: *seed}
		return callDaemon(cmd, daemon, admin.SetFault, request)
	}
	return cmd
}

// addFaultFlags returns the list that collects the flags' values.
func addFaultFlags(flags *pflag.FlagSet) *[]model.Setting {
	settings := new([]model.Setting)
	for _, kind := range model.SettingKinds {
		collect := func(value string) error {
			*settings = append(*settings, model.Setting{Key: kind.Key, Value: value})
			return nil
		}
		if kind.Key == "stall" {
			flags.BoolFunc(kind.Key, kind.Help, collect)
		} else {
			flags.Func(kind.Key, kind.Help+", such as "+kind.Example, collect)
		}
	}
	return settings
}
