package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon"
	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/handover"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() { subcommands = append(subcommands, newRestartCommand, newHandOverVersionsCommand) }

func newHandOverVersionsCommand() *cobra.Command {
	return &cobra.Command{
		Use: handover.VersionsCommand, Short: "Print the versions of the hand-over that this release can take", Hidden: true, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), handover.Version)
			return err
		},
	}
}

func newRestartCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restart",
		Short: "Hand the daemon over to a new process, with only a pause for its clients",
		Long: `Start the binary and the config that are now on disk, and hand the running daemon
over to that process: its sockets, its clients' connections and open files, its
cached pages, its partitions' sizes and its place among its peers. Dirty pages
are written back first. Like a reload, it undoes "ballast set".

If the new process cannot start or take over, the old one carries on, and this
command says why.`,
		Example: "  ballast restart",
		Args:    cobra.NoArgs,
	}
	flags := addDaemonFlags(cmd)
	force := cmd.Flags().Bool("force", false, "cut NBD connections with TLS, which cannot be handed over")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	file := cmd.Flags().String("config", "", "find the daemon by the admin socket in its config `FILE`")
	cmd.MarkFlagsMutuallyExclusive("admin", "config")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *file != "" {
			c, err := config.Load(*file)
			if err != nil {
				return err
			}
			flags.address = c.Admin
		}
		client, err := flags.client()
		if err != nil {
			return err
		}
		result, err := admin.Restart.Call(cmd.Context(), client, admin.RestartRequest{Force: *force})
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), result)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Process %d has taken over, with %s of cached pages. Clients waited %v.\n",
			result.PID, size.Format(result.MovedBytes), admin.Duration(result.PauseSeconds).Round(time.Millisecond))
		return err
	}
	return cmd
}

// restart is the daemon's side of `ballast restart`.
func (p *process) restart(request admin.RestartRequest) (admin.Restarted, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.restarting.Store(true)
	defer p.restarting.Store(false)
	d, ok := p.daemon.(*daemon.Daemon)
	if !ok {
		return admin.Restarted{}, errors.New("the daemon did not start")
	}
	return d.Restart(daemon.Successor{
		Command:    &exec.Cmd{Path: p.executable, Args: os.Args, Stdout: os.Stdout, Stderr: os.Stderr},
		Loaded:     p.loaded,
		TakingOver: func(pid int) { tellSystemd("MAINPID=" + strconv.Itoa(pid)) },
	}, request.Force)
}

// ownPath returns the path that this program was started by. That leads to the
// new binary after an upgrade, even one that only changes a symbolic link.
func ownPath() string {
	const running = "/proc/self/exe"
	self, _ := os.Stat(running) // without /proc, nothing below matches
	named, _ := exec.LookPath(os.Args[0])
	resolved, _ := os.Executable()
	for _, path := range []string{named, resolved} {
		if info, err := os.Stat(path); err == nil && self != nil && os.SameFile(info, self) && !strings.HasPrefix(path, "/proc/self/") {
			return path
		}
	}
	return running
}
