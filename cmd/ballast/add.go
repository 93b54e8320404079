package main

import (
	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func init() { subcommands = append(subcommands, newAddCommand) }

func newAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add NAME=SOURCE[,OPTION...]...",
		Short: "Add devices to a running daemon",
		Long: `Add devices, written as for "ballast serve". They stay through reloads, until
they are removed or the daemon stops.`,
		Example: `  ballast add archive=/dev/sdc,ro,max=1GiB`,
		Args:    cobra.MinimumNArgs(1),
	}
	daemon := addDaemonFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		devices, err := parseDevices(args)
		if err != nil {
			return err
		}
		return callDaemon(cmd, daemon, admin.Add, admin.Additions{Devices: devices})
	}
	return cmd
}
