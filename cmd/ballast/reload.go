package main

import (
	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func init() { subcommands = append(subcommands, newReloadCommand) }

func newReloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Apply the config file, the cluster's key and disks' new sizes",
		Long: `Have the daemon read its config file and the cluster's key again, and serve disks
that have grown at their new size. It makes all of the file's changes, or makes
none and says why. SIGHUP does the same, and logs the result.`,
		Example: "  ballast reload",
		Args:    cobra.NoArgs,
	}
	daemon := addDaemonFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return callDaemon(cmd, daemon, admin.Reload, admin.None{}) }
	return cmd
}
