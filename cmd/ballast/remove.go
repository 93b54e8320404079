package main

import (
	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func init() { subcommands = append(subcommands, newRemoveCommand) }

func newRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove NAME...",
		Short: "Flush devices, and take them out of a running daemon",
		Long: `Flush devices and let go of their sources. A device stays if it has clients, or
dirty pages that cannot be written.`,
		Example: `  ballast remove archive
  ballast remove archive --force`,
		Args: cobra.MinimumNArgs(1),
	}
	daemon := addDaemonFlags(cmd)
	force := cmd.Flags().Bool("force", false, "disconnect the devices' clients")
	cmd.ValidArgsFunction = daemon.completeDevices
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		return callDaemon(cmd, daemon, admin.Remove, admin.Removals{Devices: names, Force: *force})
	}
	return cmd
}
