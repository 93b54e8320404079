// Ballast is a storage-aware page cache for Linux.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/text/printable"
)

// subcommands holds a constructor from each subcommand's file.
var subcommands []func() *cobra.Command

// usageError is a mistake on the command line, which exits with status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "ballast",
		Short: "A storage-aware page cache",
		Long: `Ballast caches devices of different speeds in one pool of RAM, and gives the
most memory to the devices that make you wait.`,
		Example: `  ballast demo
  ballast serve --cache 4GiB --nbd unix:/run/b.sock ssd=/dev/nvme1n1 hdd=/dev/sdb`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	for _, newCommand := range subcommands {
		root.AddCommand(newCommand())
	}
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Example = "  ballast completion bash > /etc/bash_completion.d/ballast"
		for _, shell := range completion.Commands() {
			shell.Example = fmt.Sprintf("  ballast completion %s > ballast.%[1]s", shell.Name())
		}
	}
	return root
}

// helperNames are the links by which mount and systemd run a command.
var helperNames = map[string]string{"mount.ballast": "mount", "ballast-generator": "systemd-generator"}

func main() { os.Exit(run()) }

func run() int {
	runtime.MemProfileRate = 0 // A library links the profiler in, and its tables would take a megabyte.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	defer context.AfterFunc(ctx, func() {
		stop() // a second signal kills the process
		exitIfStuck()
	})()

	root := newRootCommand()
	if command, ok := helperNames[filepath.Base(os.Args[0])]; ok {
		root.SetArgs(append([]string{command}, os.Args[1:]...))
	}
	// Whatever cobra refuses before a command starts is a usage error.
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	message := printable.Line(oneLine(err.Error()))
	if !started || errors.As(err, new(usageError)) {
		fmt.Fprintf(os.Stderr, "ballast: %s (see '%s --help')\n", message, cmd.CommandPath())
		return 2
	}
	fmt.Fprintf(os.Stderr, "ballast: %s\n", message)
	return 1
}
