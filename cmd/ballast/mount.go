package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/coreos/go-systemd/v22/unit"
	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/frontend/fuse"
	"github.com/ballastcache/ballast/internal/text/printable"
)

func init() { subcommands = append(subcommands, newMountCommand) }

func newMountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount SOURCE DIR [-o OPTION,...]",
		Short: "Start a daemon in the background for one mount, as mount -t ballast does",
		Long: `Start "ballast serve" in the background, and return once DIR is mounted. umount
ends it. This is what "mount -t ballast" and a line of /etc/fstab run.

  a directory    appears at DIR, which may be the directory itself
  a FILE.toml    is a config, whose devices appear under DIR
  anything else  appears under DIR as one file

An OPTION is a flag of "ballast serve" without its dashes, an option of a device,
name=NAME or noexec. Those of mount and systemd, such as nofail, are ignored, and
there is no remount. The log goes to systemd's journal if systemd mounts, and else
to a file beside the admin socket.`,
		Example: `  ballast mount /mnt/nfs /mnt/fast -o cache=4GiB
  ballast mount /srv/media /srv/media -o cache=25%,ro`,
		Args: cobra.ExactArgs(2),
	}
	options := cmd.Flags().StringArrayP("options", "o", nil, "a list of `OPTION`s")
	sloppy := cmd.Flags().BoolP("sloppy", "s", false, "ignore unknown options")
	fake := cmd.Flags().BoolP("fake", "f", false, "only check the settings and the source")
	// mount(8) may pass these too.
	cmd.Flags().BoolP("no-mtab", "n", false, "ignored")
	cmd.Flags().BoolP("verbose", "v", false, "ignored")
	cmd.Flags().StringP("types", "t", "", "ignored")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		point, err := filepath.Abs(args[1])
		if err != nil {
			return err
		}
		// "mount -a" cannot tell, since the kernel does not list the mount by its source.
		if errors.Is(fuse.CheckPoint(point, false), fuse.ErrMounted) && !strings.Contains(strings.Join(*options, ","), "remount") {
			cmd.PrintErrf("Ballast is mounted at %s already.\n", printable.Line(point))
			return nil
		}
		serve, err := serveArguments(args[0], point, strings.Join(*options, ","), *sloppy)
		if err != nil {
			return err
		}
		if *fake {
			serve = slices.Insert(serve, 1, "--check")
		}
		err = startInBackground(cmd.Context(), serve, point)
		if err == nil && !*fake && slices.Contains(strings.Split(strings.Join(*options, ","), ","), "noexec") {
			err = forbidPrograms(point)
		}
		return err
	}
	return cmd
}

// forbidPrograms makes a mount noexec, or else ends it.
func forbidPrograms(point string) error {
	var now syscall.Statfs_t
	err := syscall.Statfs(point, &now)
	if err == nil {
		kept := uintptr(now.Flags) & (syscall.MS_RDONLY | syscall.MS_NOSUID | syscall.MS_NODEV)
		err = syscall.Mount("", point, "", kept|syscall.MS_REMOUNT|syscall.MS_BIND|syscall.MS_NOEXEC, "")
	}
	if err != nil {
		return errors.Join(fmt.Errorf("cannot make %s noexec, which needs root: %w", point, err), syscall.Unmount(point, syscall.MNT_DETACH))
	}
	return nil
}

// genericOptions are mount's own, or say what Ballast does anyway.
var genericOptions = strings.Fields(`defaults rw auto noauto nofail _netdev user users nouser owner group comment
	dev nodev suid nosuid exec noexec async atime noatime relatime strictatime lazytime nodiratime default_permissions`)

// serveArguments turns what mount(8) was given into a command line.
func serveArguments(source, point, options string, sloppy bool) ([]string, error) {
	flags := newServeCommand().Flags()
	args, name := []string{"serve"}, ""
	var deviceOptions []string
	for option := range strings.SplitSeq(options, ",") {
		key, value, hasValue := strings.Cut(option, "=")
		flag := strings.ReplaceAll(key, "_", "-")
		switch {
		case key == "" || strings.HasPrefix(strings.ToLower(key), "x-") || slices.Contains(genericOptions, key):
		case key == "name":
			name = value
		case key == "remount":
			return nil, errors.New("Ballast cannot remount: use `ballast set`, or unmount first") //nolint:staticcheck // a name
		case config.IsDeviceOption(key):
			deviceOptions = append(deviceOptions, option)
		case flags.Lookup(flag) != nil && hasValue:
			args = append(args, "--"+flag+"="+value)
		case flags.Lookup(flag) != nil && flags.Lookup(flag).NoOptDefVal != "":
			args = append(args, "--"+flag)
		case !sloppy:
			return nil, usagef("unknown option %q: give a flag of `ballast serve`, such as cache=4GiB, or an option of a device", option)
		}
	}
	dev := config.Device{Source: source}
	if dir, err := os.Getwd(); err == nil {
		dev.ResolvePaths(dir)
	}
	if strings.HasSuffix(source, ".toml") {
		if len(deviceOptions) > 0 || name != "" {
			return nil, usagef("%s has its own devices: give their options there", source)
		}
		return append(args, "--config="+dev.Source, "--mount="+point), nil
	}
	escape := strings.NewReplacer(",", ",,").Replace
	resolved, _ := filepath.EvalSymlinks(dev.Source) // serve reports a source that is not there
	resolvedPoint, _ := filepath.EvalSymlinks(point)
	switch info, err := os.Stat(dev.Source); {
	case filepath.Clean(dev.Source) == point || resolved != "" && resolved == resolvedPoint:
		deviceOptions = append(slices.DeleteFunc(deviceOptions, func(o string) bool { return o == "inplace" }), "inplace")
	case err == nil && info.IsDir():
		deviceOptions = append(deviceOptions, "at="+escape(point))
	default:
		args = append(args, "--mount="+point)
	}
	if base := filepath.Base(dev.Source); !dev.IsURI() && base != "/" {
		name = cmp.Or(name, strings.ReplaceAll(base, "=", "-"))
	}
	return append(args, "--", strings.Join(append([]string{cmp.Or(name, "disk") + "=" + escape(dev.Source)}, deviceOptions...), ",")), nil
}

// startInBackground returns once the daemon says that it is ready, in the way
// that it would tell systemd.
func startInBackground(ctx context.Context, args []string, point string) error {
	dir, err := admin.MakeDefaultDirectory()
	if err != nil {
		return err
	}
	notices, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(dir, fmt.Sprintf("mount-%d.sock", os.Getpid()))})
	if err != nil {
		return err
	}
	defer os.Remove(notices.LocalAddr().String())
	defer notices.Close()
	log := os.Stderr
	if info, err := log.Stat(); err != nil || info.Mode().Type() != fs.ModeSocket { // The journal is a socket.
		name := unit.UnitNamePathEscape(point)
		if log, err = os.OpenFile(filepath.Join(dir, name[max(len(name)-200, 0):]+".log"), os.O_RDWR|os.O_CREATE|os.O_TRUNC|os.O_APPEND, 0o600); err != nil {
			return err
		}
		defer log.Close()
	}
	self, err := os.Executable()
	if _, statErr := os.Stat(self); err != nil || statErr != nil {
		self = "/proc/self/exe"
	}
	daemon := &exec.Cmd{
		Path: self, Args: append([]string{"ballast"}, args...), Dir: "/", Stderr: log,
		Env: append(os.Environ(), "NOTIFY_SOCKET="+notices.LocalAddr().String()), SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := daemon.Start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = daemon.Process.Signal(syscall.SIGTERM) })() // it may have ended
	exited := make(chan error, 1)
	go func() {
		exited <- daemon.Wait()
		notices.Close()
	}()
	if _, err := notices.Read(make([]byte, 64)); err == nil {
		return nil
	}
	err = <-exited
	if err == nil || log == os.Stderr {
		return err
	}
	said, _ := io.ReadAll(io.NewSectionReader(log, 0, 64<<10)) // without it, the exit status must do
	_, reason, _ := strings.Cut("\n"+string(said), "\nballast: ")
	return errors.New(cmp.Or(reason, err.Error()))
}
