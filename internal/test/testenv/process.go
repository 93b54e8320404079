package testenv

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// waitTimeout is how long a loaded machine gets for what should take a moment.
const waitTimeout = 60 * time.Second

// Process is a child that ends with its test.
type Process struct {
	tb     testing.TB
	cmd    *exec.Cmd
	exited chan struct{}
	err    error
	output lockedBuffer
}

type lockedBuffer struct {
	sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.text.Write(p)
}

// Start runs a program in the background. The test's cleanup stops it, and
// shows its output if the test failed.
func Start(tb testing.TB, name string, args ...string) *Process {
	tb.Helper()
	NeedTools(tb, name)
	return StartCommand(tb, exec.Command(name, args...))
}

// StartCommand is [Start] for a command with its own environment or credentials.
func StartCommand(tb testing.TB, cmd *exec.Cmd) *Process {
	tb.Helper()
	p := &Process{tb: tb, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.output, &p.output, time.Second
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM // A test that times out runs no cleanup.
	if err := cmd.Start(); err != nil {
		tb.Fatal(err)
	}
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	tb.Cleanup(func() {
		_ = p.end(syscall.SIGTERM, 5*time.Second) // A test that cares about the result calls Stop.
		if output := p.Output(); tb.Failed() && output != "" {
			tb.Logf("%s printed:\n%s", cmd, output)
		}
	})
	return p
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Output returns what the process has printed so far, on both streams.
func (p *Process) Output() string {
	p.output.Lock()
	defer p.output.Unlock()
	return p.output.text.String()
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) {
	if err := p.cmd.Process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		p.tb.Errorf("signal %s: %v", p.cmd, err)
	}
}

// Wait returns nil if the process exits with status 0.
func (p *Process) Wait() error { return p.end(0, waitTimeout) }

// Stop sends SIGTERM and waits.
func (p *Process) Stop() error { return p.end(syscall.SIGTERM, waitTimeout) }

// Kill sends SIGKILL and waits.
func (p *Process) Kill() { _ = p.end(syscall.SIGKILL, waitTimeout) }

func (p *Process) end(signal syscall.Signal, limit time.Duration) error {
	p.Signal(signal)
	select {
	case <-p.exited:
	case <-time.After(limit):
		p.Signal(syscall.SIGKILL)
		<-p.exited
	}
	return p.err
}

// CPUTime returns the user and system time of all the process's threads.
func (p *Process) CPUTime() time.Duration {
	p.tb.Helper()
	// Build the clock id as clock_getcpuclockid does. /proc would be too coarse, since
	// it counts in ticks of 10 ms.
	const schedulerClock = 2
	var used unix.Timespec
	if err := unix.ClockGettime(int32(^p.PID()<<3|schedulerClock), &used); err != nil {
		p.tb.Fatalf("CPU time of %s: %v", p.cmd, err)
	}
	return time.Duration(used.Nano())
}

// RSS returns the process's resident bytes, now and at their peak.
func (p *Process) RSS() (now, peak int64) {
	p.tb.Helper()
	proc, err := procfs.NewProc(p.PID())
	if err != nil {
		p.tb.Fatal(err)
	}
	status, err := proc.NewStatus()
	if err != nil {
		p.tb.Fatal(err)
	}
	return int64(status.VmRSS), int64(status.VmHWM)
}

// Await waits for ready, and fails the test if the process ends first.
func (p *Process) Await(what string, ready func() bool) {
	p.tb.Helper()
	Eventually(p.tb, what, func() bool {
		if p.Exited() {
			p.tb.Fatalf("%s ended (%v) while the test waited for %s", p.cmd, p.err, what)
		}
		return ready()
	})
}

// Eventually polls until done, and fails the test if that takes a minute.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	for start := time.Now(); !done(); time.Sleep(min(time.Millisecond+time.Since(start)/10, 100*time.Millisecond)) {
		if time.Since(start) > waitTimeout {
			tb.Fatalf("waited %v for %s", waitTimeout, what)
		}
	}
}

// Run runs a program to its end and returns its standard output. It fails the
// test unless the program succeeds.
func Run(tb testing.TB, name string, args ...string) string {
	tb.Helper()
	NeedTools(tb, name)
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		tb.Fatalf("%s: %v\n%s%s", cmd, err, stdout, &stderr)
	}
	return string(stdout)
}
