package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/boot"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/text/textfile"
)

// These commands are for the systemd unit.

const systemConfig = "/etc/ballast/ballast.toml"

func init() {
	subcommands = append(subcommands, newGeneratorCommand, newUnmountDisksCommand, newUncoverCommand)
}

func newGeneratorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:    "systemd-generator DIR [EARLY_DIR LATE_DIR]",
		Short:  "Order the unit after its sources, and before the file systems on its disks",
		Args:   cobra.RangeArgs(1, 3),
		Hidden: true,
	}
	path := cmd.Flags().String("config", systemConfig, "the unit's config `FILE`")
	fstabPath := cmd.Flags().String("fstab", "/etc/fstab", "the `FILE` that lists file systems")
	cmd.RunE = func(_ *cobra.Command, dirs []string) error {
		if _, err := os.Stat(*path); errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		c, err := config.Load(*path)
		if err != nil {
			return err
		}
		fstab, err := textfile.ReadRaw(*fstabPath, 16<<20)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		for unit, text := range boot.DropIns(c, string(fstab)) {
			dir := filepath.Join(dirs[0], unit+".d")
			if err := os.MkdirAll(dir, 0o755); err != nil {
				return err
			}
			if err := os.WriteFile(filepath.Join(dir, "ballast.conf"), []byte("# From ballast-generator.\n"+text), 0o644); err != nil {
				return err
			}
		}
		return nil
	}
	return cmd
}

func newUnmountDisksCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:    "unmount-disks",
		Short:  "Unmount the file systems on a daemon's disks, before it stops",
		Args:   cobra.NoArgs,
		Hidden: true,
	}
	path := cmd.Flags().String("config", systemConfig, "the daemon's config `FILE`")
	// At a shutdown, systemd gives their programs 90 s to end.
	wait := cmd.Flags().Duration("wait", 100*time.Second, "how long to wait for those that are in use")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := config.Load(*path)
		if err != nil {
			return err
		}
		disks, err := admin.GetBlockDevices.Call(cmd.Context(), admin.NewClient(c.Admin, nil), admin.None{})
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), *wait)
		defer cancel()
		return boot.Unmount(ctx, disks.Names, cmd.ErrOrStderr())
	}
	return cmd
}

func newUncoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:    "uncover",
		Short:  "Give back the plain directories that a daemon which died had served in place",
		Args:   cobra.NoArgs,
		Hidden: true,
	}
	path := cmd.Flags().String("config", systemConfig, "the daemon's config `FILE`")
	cmd.RunE = func(*cobra.Command, []string) error {
		c, err := config.Load(*path)
		for _, dev := range c.Devices {
			if dev.InPlace {
				err = errors.Join(err, fuse.Uncover(dev.Source))
			}
		}
		return err
	}
	return cmd
}
