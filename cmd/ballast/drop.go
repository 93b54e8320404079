package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func init() { subcommands = append(subcommands, newDropCommand) }

func newDropCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drop [NAME|PATH...]",
		Short: "Forget the clean pages of some devices, files or folders, or of all",
		Long: `Forget cached pages, for a cold start or after a source has changed behind the
cache's back. Pages that wait for write-back stay, and pinned files are loaded again.

An argument with a slash is the path of a file or a folder, under the mount or on
the source, and may be gone by now. Any other names a device.`,
		Example: `  ballast drop
  ballast drop hdd
  ballast drop /mnt/fast/nas/old ./build`,
	}
	daemon := addDaemonFlags(cmd)
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		if strings.Contains(typed, "/") {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return daemon.completeDevices(cmd, args, typed)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var names, files []string
		for _, arg := range args {
			if strings.Contains(arg, "/") {
				files = append(files, arg)
			} else {
				names = append(names, arg)
			}
		}
		paths, err := resolvePaths(files)
		if err == nil && len(files) > 0 {
			err = callDaemon(cmd, daemon, admin.DropPaths, paths)
		}
		for _, path := range files {
			if _, missing := os.Lstat(path); err == nil && errors.Is(missing, fs.ErrNotExist) {
				cmd.PrintErrf("warning: there is no %q now; whatever was cached under that name is dropped\n", path)
			}
		}
		if err == nil && (len(names) > 0 || len(files) == 0) {
			err = callDaemon(cmd, daemon, admin.Drop, admin.Selection{Devices: names})
			if i := slices.IndexFunc(names, isFileHere); err != nil && i >= 0 {
				err = fmt.Errorf("%w; for the path, write ./%s", err, names[i])
			}
		}
		return err
	}
	return cmd
}

func isFileHere(name string) bool {
	_, err := os.Lstat(name)
	return err == nil
}
