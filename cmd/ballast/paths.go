package main

import (
	"context"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() { subcommands = append(subcommands, newWarmCommand, newPinCommand, newUnpinCommand) }

// resolvePaths makes paths absolute and follows their links, which the daemon
// does not. A path that this user cannot reach is left for the daemon to judge.
func resolvePaths(args []string) (paths admin.Paths, err error) {
	for _, path := range args {
		if path == "" {
			return paths, usagef("a path is empty: name a file or a folder")
		}
		if path, err = realPath(path); err != nil {
			return paths, err
		}
		paths.Add(path)
	}
	return paths, nil
}

// realPath resolves as much of a path as exists.
func realPath(path string) (string, error) {
	if !filepath.IsAbs(path) {
		dir, err := filepath.Abs(".")
		if err != nil {
			return "", err
		}
		path = dir + "/" + path // To clean it would change the meaning of ".." after a link.
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved, nil
	}
	if path = filepath.Clean(path); path == "/" {
		return path, nil
	}
	dir, err := realPath(filepath.Dir(path))
	return filepath.Join(dir, filepath.Base(path)), err
}

// onPaths makes cmd call run with a client and its arguments as paths.
func onPaths(cmd *cobra.Command, run func(*admin.Client, admin.Paths) error) *cobra.Command {
	daemon := addDaemonFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		paths, err := resolvePaths(args)
		if err != nil {
			return err
		}
		client, err := daemon.client()
		if err != nil {
			return err
		}
		return run(client, paths)
	}
	return cmd
}

func needsPaths(_ *cobra.Command, args []string) error {
	if len(args) == 0 {
		return usagef("name a file or a folder")
	}
	return nil
}

// followLoading calls a route that loads files, and shows its progress.
func followLoading[In any](cmd *cobra.Command, client *admin.Client, route admin.Series[In, admin.Progress], in In) (admin.Progress, error) {
	var latest atomic.Pointer[admin.Progress]
	latest.Store(&admin.Progress{Counting: true})
	ctx, cancel := context.WithCancel(cmd.Context())
	stop := showProgress(ctx, cmd.ErrOrStderr(), func() (float64, string) {
		p := latest.Load()
		if p.Counting {
			return -1, "looking for files"
		}
		label := fmt.Sprintf("loading: %s of %s", size.Format(p.DoneBytes), size.Format(p.Bytes))
		if p.Yielding {
			label += ", slowly, since others are reading"
		}
		return float64(p.DoneBytes+p.ExcessBytes) / float64(max(p.Bytes, 1)), label
	})
	err := route.Call(ctx, client, in, func(p admin.Progress) { latest.Store(&p) })
	cancel()
	stop()
	return *latest.Load(), err
}

func countFiles(n int) string {
	if n == 1 {
		return "1 file"
	}
	return fmt.Sprintf("%d files", n)
}

func newWarmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "warm PATH...",
		Short: "Load files and folders into the cache",
		Long: `Load files and folders into the cache, and wait until they are there. While other
programs read from the same device, it takes about a fifth of that device's time.

It loads as much as fits, in memory and then in the tier, and says what is left
out. The pages may be evicted later like any others: to keep them, use pin.
A PATH may be under the mount or on the source.`,
		Example: `  ballast warm /mnt/fast/nas/models
  ballast warm --rate 20MiB /srv/hdd/index.db`,
		Args: needsPaths,
	}
	var rate size.Bytes
	cmd.Flags().Var(&rate, "rate", "load at most this much in a second")
	return onPaths(cmd, func(client *admin.Client, paths admin.Paths) error {
		began := time.Now()
		p, err := followLoading(cmd, client, admin.Warm, admin.Warming{Paths: paths, BytesPerSecond: int64(rate)})
		switch {
		case err != nil:
		case p.ExcessBytes > 0:
			fmt.Fprintf(cmd.ErrOrStderr(), "Warmed %s of %s in %.1f s. The other %s do not fit in the cache.\n",
				size.Format(p.DoneBytes), size.Format(p.Bytes), time.Since(began).Seconds(), size.Format(p.ExcessBytes))
		default:
			fmt.Fprintf(cmd.ErrOrStderr(), "Warmed %s, %s, in %.1f s.\n", countFiles(p.Files), size.Format(p.DoneBytes), time.Since(began).Seconds())
		}
		return err
	})
}

func newPinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pin [PATH...]",
		Short: "Keep files and folders in memory",
		Long: `Load files and folders, and keep them in memory until unpin. Files that are added,
changed or replaced later are loaded too. Pins may take 90% of the cache, and one
that cannot fit is refused. If interrupted, the daemon goes on loading.

A pin lasts as long as the daemon. To keep it for good, list it in the config
file, as pin = ["PATH", ...]. A PATH may be under the mount or on the source.
Without one, it lists the pins.`,
		Example: `  ballast pin /mnt/fast/hdd/index
  ballast pin`,
	}
	return onPaths(cmd, func(client *admin.Client, paths admin.Paths) error {
		if len(paths.List()) == 0 {
			return listPins(cmd, client)
		}
		p, err := followLoading(cmd, client, admin.Pin, paths)
		if err == nil {
			fmt.Fprintf(cmd.ErrOrStderr(), "Pinned. With earlier pins on the same devices, that makes %s, %s.\n", countFiles(p.Files), size.Format(p.DoneBytes))
		}
		return err
	})
}

func listPins(cmd *cobra.Command, client *admin.Client) error {
	settings, err := client.Config(cmd.Context())
	if err != nil || len(settings.Pins) == 0 {
		return err
	}
	table := newTable(cmd.OutOrStdout())
	fmt.Fprintln(table, "SIZE\tPINNED\tPATH\tNOTE")
	for _, pin := range settings.Pins {
		var all, pinned int64
		request := admin.Listing{Paths: admin.Paths{Paths: []string{pin}}, Uncached: true}
		err := admin.ListFiles.Call(cmd.Context(), client, request, func(files []admin.File) {
			for _, f := range files {
				if all += f.SizeBytes; f.Pinned {
					pinned += f.ResidentBytes
				}
			}
		})
		note := "-"
		if err != nil {
			note = oneLine(err.Error())
		} else if pinned < all {
			note = size.Format(all-pinned) + " is still loading, or does not fit"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", size.Format(all), size.Format(pinned), printable.Line(pin), printable.Line(note))
	}
	return table.Flush()
}

func newUnpinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unpin PATH...",
		Short: "Let pinned files and folders be evicted again",
		Long: `Remove the pins at and below each PATH. Their pages stay in the cache until they
are evicted or dropped.`,
		Example: `  ballast unpin /mnt/fast/hdd/index`,
		Args:    needsPaths,
	}
	return onPaths(cmd, func(client *admin.Client, paths admin.Paths) error {
		_, err := admin.Unpin.Call(cmd.Context(), client, paths)
		return err
	})
}
