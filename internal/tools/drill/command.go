package drill

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// stopGrace is how long processes have to end after SIGTERM, and then after SIGKILL.
const stopGrace = 5 * time.Second

// A command is the user's program, with every process that it starts. The helper
// adopts those that lose their parent, so daemons cannot outlive the run.
type command struct {
	exited   chan struct{} // the program itself
	exitCode int           // set before exited is closed
	allGone  chan struct{}
}

// start runs a program through the shell, which enters the working directory and
// loads the program. Either may lie on the helper's own mount, and a Go process
// that waits for its own mount between fork and exec can deadlock.
func start(workingDirectory string, words []string) (*command, error) {
	// The FUSE library leaves its descriptor open across exec. In the program's hands
	// it would keep the mount waiting for a helper that has been killed.
	descriptors, _ := os.ReadDir("/proc/self/fd") // the helper was started through /proc
	for _, entry := range descriptors {
		if fd, _ := strconv.Atoi(entry.Name()); fd > unix.Stderr {
			unix.CloseOnExec(fd)
		}
	}
	c, started := &command{exited: make(chan struct{}), allGone: make(chan struct{})}, make(chan error)
	go func() {
		// Ambient capabilities and the parent's death signal both belong to a thread.
		runtime.LockOSThread()
		err := errors.Join(unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0), dropMountCapability())
		pid := 0
		if err == nil {
			pid, err = syscall.ForkExec(shell, append([]string{"sh", "-c", `cd "$0" 2>/dev/null; exec "$@"`, workingDirectory}, words...), &syscall.ProcAttr{
				Env: os.Environ(), Files: []uintptr{inputDescriptor, 1, 2}, Sys: &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL},
			})
		}
		if started <- err; err == nil {
			c.reap(pid)
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("cannot start the command: %w", err)
	}
	return c, nil
}

// dropMountCapability keeps from the program what the helper was given in order to mount.
func dropMountCapability() error {
	return unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_LOWER, unix.CAP_SYS_ADMIN, 0, 0)
}

func (c *command) reap(program int) {
	defer close(c.allGone)
	for {
		var status unix.WaitStatus
		switch pid, err := unix.Wait4(-1, &status, 0, nil); {
		case errors.Is(err, unix.ECHILD):
			return
		case pid == program:
			if c.exitCode, program = status.ExitStatus(), 0; status.Signaled() {
				c.exitCode = 128 + int(status.Signal()) // as a shell has it
			}
			close(c.exited)
		}
	}
}

// stopAll ends every process that still runs, and returns how many there were.
// It calls signalled once they have been told to end.
func (c *command) stopAll(signalled func()) (running int) {
	running = signalDescendants(unix.SIGTERM)
	signalled()
	select {
	case <-c.allGone:
		return running
	case <-time.After(stopGrace):
	}
	// Again and again, since a process may fork between the listing and the signal.
	for giveUp := time.After(stopGrace); ; {
		signalDescendants(unix.SIGKILL)
		select {
		case <-c.allGone:
			return running
		case <-giveUp:
			return running
		case <-time.After(50 * time.Millisecond):
		}
	}
}

func signalDescendants(signal unix.Signal) (count int) {
	processes, _ := procfs.AllProcs() // the helper was started through /proc
	children := map[int][]procfs.ProcStat{}
	for _, process := range processes {
		if stat, err := process.Stat(); err == nil {
			children[stat.PPID] = append(children[stat.PPID], stat)
		}
	}
	for queue := children[os.Getpid()]; len(queue) > 0; queue = append(queue[1:], children[queue[0].PID]...) {
		if unix.Kill(queue[0].PID, signal) == nil && queue[0].State != "Z" {
			count++
		}
	}
	return count
}

// killAllIn kills the processes of a run's mount namespace, for when its helper
// has died and cannot.
func killAllIn(namespace *os.File) {
	theirs, err := namespace.Stat()
	if own, ownErr := os.Stat(mountNamespace); err != nil || ownErr != nil || os.SameFile(own, theirs) {
		return
	}
	for found, giveUp := true, time.Now().Add(stopGrace); found && time.Now().Before(giveUp); time.Sleep(10 * time.Millisecond) {
		found = false
		processes, _ := procfs.AllProcs() // The namespace was opened through /proc.
		for _, process := range processes {
			if its, err := os.Stat(fmt.Sprintf("/proc/%d/ns/mnt", process.PID)); err == nil && os.SameFile(its, theirs) {
				found = unix.Kill(process.PID, unix.SIGKILL) == nil || found
			}
		}
	}
}
