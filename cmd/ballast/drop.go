package main

import (
	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func init() { subcommands = append(subcommands, newDropCommand) }

func newDropCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drop [NAME...]",
		Short: "Forget the clean pages of some devices, or of all",
		Long: `Forget cached pages, for a cold start or after a source has changed behind the
cache's back. Pages that wait for write-back stay.`,
		Example: `  ballast drop
  ballast drop hdd`,
	}
	daemon := addDaemonFlags(cmd)
	cmd.ValidArgsFunction = daemon.completeDevices
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		return callDaemon(cmd, daemon, admin.Drop, admin.Selection{Devices: names})
	}
	return cmd
}
