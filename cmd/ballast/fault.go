package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/storage/model"
)

func init() { subcommands = append(subcommands, newFaultCommand) }

func newFaultCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "fault NAME... flags",
		Short: "Make a running daemon's devices slow, failing or stuck",
		Long: `Inject a fault between the cache and a device. Hits do not feel it. A request
that is made to fail never reaches the device, so stored data stays whole.

A new fault replaces the device's last one. It lasts until --for has passed, it
is cleared, or the daemon stops, and "ballast status" shows it meanwhile.`,
		Example: `  ballast fault hdd --slow 4x --for 30s
  ballast fault hdd nas --delay 5ms --jitter 2ms --errors 1%
  ballast fault --clear`,
	}
	var fault model.Fault
	flags := cmd.Flags()
	flags.SortFlags = false
	addFaultFlags(flags, &fault)
	duration := flags.Duration("for", 0, "end the fault after this `TIME` (default: when it is cleared)")
	clearing := flags.Bool("clear", false, "end the fault of the named devices, or of all")
	seed := flags.Uint64("seed", 1, "equal seeds give equal runs of errors and jitter")
	daemon := addDaemonFlags(cmd)
	cmd.ValidArgsFunction = daemon.completeDevices

	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		noFault := fault == model.Fault{}
		switch {
		case *clearing && (!noFault || flags.Changed("for")):
			return usagef("--clear ends a fault, and takes no other fault flag")
		case !*clearing && noFault:
			return usagef("give a fault, such as --slow 2x, or --clear")
		case !*clearing && len(names) == 0:
			return usagef("name the device that is to have the fault")
		case flags.Changed("for") && *duration <= 0:
			return usagef("--for is %v: give a time such as 30s", *duration)
		}
		request := admin.FaultRequest{Devices: names, Fault: admin.FaultFrom(fault), ForSeconds: duration.Seconds(), Seed: *seed}
		return callDaemon(cmd, daemon, admin.SetFault, request)
	}
	return cmd
}

func addFaultFlags(flags *pflag.FlagSet, fault *model.Fault) {
	setter := func(name string) func(string) error {
		return func(value string) error { return fault.Set(name, value) }
	}
	flags.Func("slow", "multiply each request's time by `FACTOR`, such as 2x", setter("slow"))
	flags.Func("delay", "add `TIME` to each request", setter("delay"))
	flags.Func("jitter", "add from nothing up to `TIME` to each request", setter("jitter"))
	flags.Func("bandwidth", "move at most `SIZE` a second", setter("bandwidth"))
	flags.Func("errors", "fail this `SHARE` of requests, such as 1%", setter("errors"))
	flags.BoolFunc("stall", "hold every request until the fault ends", setter("stall"))
}
