package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() { subcommands = append(subcommands, newFlushCommand) }

func newFlushCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "flush [NAME...]",
		Short: "Make every acknowledged write durable, on some devices or on all",
		Long: `Write back dirty pages, then flush the devices themselves. It shows what is left
as it goes, and fails if anything cannot be written.`,
		Example: `  ballast flush
  ballast flush hdd`,
	}
	daemon := addDaemonFlags(cmd)
	cmd.ValidArgsFunction = daemon.completeDevices
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		client, err := daemon.client()
		if err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(cmd.Context())
		defer cancel()
		total := dirtyBytes(ctx, client, names)
		stop := showProgress(ctx, cmd.ErrOrStderr(), func() (float64, string) {
			left := dirtyBytes(ctx, client, names)
			return max(0, 1-float64(left)/float64(max(total, 1))), "flushing: " + size.Format(left) + " left"
		})
		_, err = admin.Flush.Call(ctx, client, admin.Selection{Devices: names})
		cancel()
		stop()
		if err == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "Flushed; %s were dirty.\n", size.Format(total))
		}
		return err
	}
	return cmd
}

func dirtyBytes(ctx context.Context, client *admin.Client, names []string) (dirty int64) {
	status, _ := client.Status(ctx) // If the daemon is down, the flush reports it.
	for _, d := range status.Devices {
		if len(names) == 0 || slices.Contains(names, d.Name) {
			dirty += d.DirtyBytes
		}
	}
	return dirty
}

// showProgress draws a bar on a terminal, and prints a line a second
// anywhere else. Call stop once ctx has ended.
func showProgress(ctx context.Context, w io.Writer, poll func() (float64, string)) (stop func()) {
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		return report.ShowProgress(w, poll)
	}
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Second):
			}
			if _, label := poll(); ctx.Err() == nil {
				fmt.Fprintln(w, label)
			}
		}
	}()
	return func() { <-stopped }
}
