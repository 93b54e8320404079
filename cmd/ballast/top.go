package main

import (
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ballastcache/ballast/internal/tools/top"
)

func init() { subcommands = append(subcommands, newTopCommand) }

func newTopCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch a running daemon's partitions move",
		Long: `Show each partition's resident size against its target, its state, its recent
hit ratio and latency, and why it has its size. Where the devices do not all fit,
the arrow keys choose the one to explain. q quits. NO_COLOR turns colour off.`,
		Example: `  ballast top
  ballast top --interval 250ms --admin unix:/run/ballast/admin.sock`,
		Args: cobra.NoArgs,
	}
	daemon := addDaemonFlags(cmd)
	interval := cmd.Flags().Duration("interval", time.Second, "time between updates")
	asJSON := cmd.Flags().Bool("json", false, "print the status once, as JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *interval < 50*time.Millisecond {
			return usagef("--interval %v is too short: give at least 50ms", *interval)
		}
		if *asJSON {
			return showStatus(cmd, daemon, true)
		}
		if !term.IsTerminal(int(os.Stdout.Fd())) {
			return usagef("top needs a terminal: use `ballast status` in scripts")
		}
		client, err := daemon.client()
		if err != nil {
			return err
		}
		return top.Run(cmd.Context(), client.Status, *interval)
	}
	return cmd
}
