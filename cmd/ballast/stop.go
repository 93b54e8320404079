package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func init() { subcommands = append(subcommands, newStopCommand) }

func newStopCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stop",
		Short: "Flush every device, and end the daemon",
		Long: `Flush and close every device, unmount, and end the daemon. If programs still have
files open or are connected, or dirty pages cannot be written, it says so and
stops nothing. It fails if any write could not be saved.`,
		Example: `  ballast stop
  ballast stop --force`,
		Args: cobra.NoArgs,
	}
	daemon := addDaemonFlags(cmd)
	force := cmd.Flags().Bool("force", false, "cut off its programs, and give up what cannot be written")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := daemon.client()
		if err != nil {
			return err
		}
		if _, err := admin.Stop.Call(cmd.Context(), client, admin.StopRequest{Force: *force}); err != nil {
			return err
		}
		awaitSilence(cmd.Context(), client)
		return nil
	}
	return cmd
}

// awaitSilence waits for a daemon that is ending to close its admin socket.
func awaitSilence(ctx context.Context, client *admin.Client) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for _, err := client.Status(ctx); err == nil; _, err = client.Status(ctx) {
		time.Sleep(10 * time.Millisecond)
	}
}
