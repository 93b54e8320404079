package handover

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// VersionsCommand is the subcommand that prints a release's versions, as one line
	// of numbers.
	VersionsCommand = "handover-versions"
	versionsTimeout = 30 * time.Second

	// variable is set in the environment of a successor, whose channel is successorFD.
	variable    = "BALLAST_HANDOVER"
	successorFD = 3
)

// CheckSuccessor fails unless the binary at path can take over from this release. One
// that knows nothing of hand-overs would start as a second daemon on the same sources.
func CheckSuccessor(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, versionsTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, path, VersionsCommand)
	cmd.Args[0], cmd.WaitDelay = "ballast", time.Second // Under another name it may be mount's helper.
	output, err := cmd.Output()
	const cure = "install another, or stop the daemon and start it again"
	switch versions := strings.Fields(string(output)); {
	case errors.As(err, new(*exec.ExitError)):
		return fmt.Errorf("%s cannot take over, since it is an earlier release or is broken (%w): %s", path, err, cure)
	case err != nil:
		return fmt.Errorf("cannot start the new process: %w", err)
	case !slices.Contains(versions, strconv.Itoa(Version)):
		return fmt.Errorf("%s cannot take over, since it knows the hand-over's versions %.40q and not %d: %s", path, strings.Join(versions, " "), Version, cure)
	}
	return nil
}

// Start runs cmd as the successor.
func Start(cmd *exec.Cmd) (*Channel, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	theirs := os.NewFile(uintptr(ends[1]), "hand-over")
	defer theirs.Close()
	channel, err := newChannel(ends[0])
	if err != nil {
		return nil, err
	}
	cmd.ExtraFiles, cmd.Env = []*os.File{theirs}, append(cmd.Environ(), variable+"=1")
	if err := cmd.Start(); err != nil {
		channel.Close()
		return nil, err
	}
	return channel, nil
}

// Exited is closed once a successor has ended. It does not reap it: one that dies just
// before this process exits must be left for the supervisor to find.
func Exited(successor *os.Process) <-chan struct{} {
	exited, pid := make(chan struct{}), successor.Pid
	go func() {
		defer close(exited)
		var err error = unix.EINTR
		for errors.Is(err, unix.EINTR) {
			err = unix.Waitid(unix.P_PID, pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil)
		}
	}()
	return exited
}

// Inherited returns the channel to this process's predecessor, or nil if it has none.
func Inherited() (*Channel, error) {
	if os.Getenv(variable) == "" {
		return nil, nil
	}
	os.Unsetenv(variable)
	// A predecessor that gives up kills its child. Any other process would live on and serve beside it.
	maker, err := unix.GetsockoptUcred(successorFD, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err == nil && int(maker.Pid) != os.Getppid() {
		return nil, errors.New("the daemon that hands over is not this process's parent: a script in the binary's place must start it with exec")
	}
	return newChannel(successorFD)
}
