package drill

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// HelperCommand is the hidden subcommand that must call [Help].
const HelperCommand = "drill-helper"

// Watcher follows a drill as it runs.
type Watcher struct {
	// Starting is called before each run, which is number done+1 of total.
	Starting func(label string, done, total int)
	// Output gets everything that the commands print.
	Output io.Writer
}

// Run carries out the plan. If it is interrupted or fails, the report still has
// the runs that were finished.
func (p *Plan) Run(ctx context.Context, w Watcher) (*Report, error) {
	steps := p.steps
	if !p.SkipBare {
		steps = slices.Concat([]step{{label: bareLabel}}, steps)
	}
	// Repeats go round the whole sweep, so that a machine's drift affects every value alike.
	runs, total := make([][]Run, len(steps)), len(steps)*p.Repeat
	var err error
	p.input, err = newInput(p.Input)
	for done := 0; done < total && err == nil; done++ {
		i := done % len(steps)
		w.Starting(steps[i].label, done, total)
		if done > 0 {
			err = p.reset(ctx, w.Output)
		}
		var run Run
		if err == nil {
			run, err = p.runOnce(ctx, steps[i], done/len(steps), w.Output)
		}
		if err == nil {
			runs[i] = append(runs[i], run)
		}
	}
	if ctx.Err() != nil && err != nil {
		err = errors.New("interrupted")
	}
	return p.newReport(steps, runs, err != nil), err
}

func (p *Plan) reset(ctx context.Context, echo io.Writer) error {
	if p.Reset == "" {
		return nil
	}
	var printed output
	cmd := exec.CommandContext(ctx, shell, "-c", p.Reset)
	cmd.Stdout, cmd.WaitDelay = io.MultiWriter(&printed, echo), time.Second
	cmd.Stderr, cmd.SysProcAttr = cmd.Stdout, &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return unix.Kill(-cmd.Process.Pid, unix.SIGTERM) }
	if err := cmd.Run(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return withOutput(fmt.Errorf("the reset command failed (%w)", err), printed.String())
	}
	return nil
}

func (p *Plan) runOnce(ctx context.Context, s step, repeat int, echo io.Writer) (Run, error) {
	j := job{
		Directory: p.Directory, Command: p.Command, Bare: s.label == bareLabel, Faults: s.faults, Seed: p.Seed + uint64(repeat),
		Uncached: p.Uncached, CacheBytes: p.CacheBytes, Timeout: p.Timeout, Sample: p.sample(),
	}
	var printed output
	stdin, err := p.input.open()
	if err != nil {
		return Run{}, err
	}
	defer stdin.Close()
	run, err := delegate(ctx, j, stdin, io.MultiWriter(&printed, echo))
	if failure := p.input.failure.Load(); failure != nil {
		err = *failure
	}
	text := printed.String()
	if errors.Is(err, errHelperDied) {
		err = withOutput(err, text)
	}
	run.Fault, run.Repeat = s.label, repeat+1
	for i, m := range p.metrics {
		value, ok := m.find(text)
		if !ok {
			continue
		}
		if run.Metrics == nil {
			run.Metrics = map[string]float64{}
		}
		if run.Metrics[m.name] = value; i == 0 {
			run.Metric = &value
		}
	}
	if run.ExitCode != 0 || len(run.Metrics) < len(p.metrics) {
		run.LastOutput = excerpt(text)
	}
	return run, err
}

func withOutput(err error, printed string) error {
	if text := excerpt(printed); text != "" {
		return fmt.Errorf("%w: %s", err, text)
	}
	return err
}

var errHelperDied = errors.New("the drill's helper process died")

// delegate has a helper do one job. The helper gives up when its standard input
// closes, which happens however this process ends.
func delegate(ctx context.Context, j job, stdin *os.File, printed io.Writer) (Run, error) {
	var err error
	if j.WorkingDirectory, err = os.Getwd(); err != nil {
		return Run{}, fmt.Errorf("cannot find the working directory (%w): change to one that exists", err)
	}
	j.OuterNamespace, _ = os.Readlink(mountNamespace) // without /proc the helper cannot start either
	replies, replyEnd, err := os.Pipe()
	if err != nil {
		return Run{}, err
	}
	defer replies.Close()
	helper, orders, err := startHelper(!j.Bare, printed, replyEnd, stdin)
	replyEnd.Close()
	if err != nil {
		return Run{}, err
	}
	// If the helper is killed, its namespace must outlive it. Otherwise its exit would
	// unmount file systems that write to its own mount, and wait for itself.
	namespace, namespaceErr := os.Open(fmt.Sprintf("/proc/%d/ns/mnt", helper.Process.Pid))
	if namespaceErr == nil {
		defer namespace.Close()
	}
	j.OneUser = helper.SysProcAttr.UidMappings != nil
	defer context.AfterFunc(ctx, func() { orders.Close() })()
	var answer reply
	if err = json.NewEncoder(orders).Encode(j); err == nil {
		err = json.NewDecoder(replies).Decode(&answer)
	}
	if err != nil {
		_ = unix.Kill(-helper.Process.Pid, unix.SIGKILL) // whatever the helper left in its process group
		if namespaceErr == nil && !j.Bare {
			killAllIn(namespace)
		}
	}
	exit := helper.Wait()
	switch {
	case ctx.Err() != nil:
		return Run{}, ctx.Err()
	case err != nil:
		return Run{}, fmt.Errorf("%w (%w)", errHelperDied, errors.Join(exit, err))
	case answer.Error != "":
		return Run{}, errors.New(answer.Error)
	}
	return answer.Run, nil
}

// startHelper tries a mount namespace alone, which needs root, and then one
// inside a user namespace. There the user keeps their own ID, since programs
// such as PostgreSQL refuse to run as root.
func startHelper(isolated bool, printed io.Writer, files ...*os.File) (helper *exec.Cmd, orders io.WriteCloser, err error) {
	ways := []syscall.SysProcAttr{{}}
	if isolated {
		same := func(id int) []syscall.SysProcIDMap {
			return []syscall.SysProcIDMap{{ContainerID: id, HostID: id, Size: 1}}
		}
		ways = []syscall.SysProcAttr{{Cloneflags: unix.CLONE_NEWNS}, {
			Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWUSER, AmbientCaps: []uintptr{unix.CAP_SYS_ADMIN},
			UidMappings: same(os.Geteuid()), GidMappings: same(os.Getegid()),
		}}
	}
	for _, way := range ways {
		way.Setsid = true // Ctrl-C reaches only this process, which ends the run in order
		helper = &exec.Cmd{
			Path: "/proc/self/exe", Args: []string{os.Args[0], HelperCommand}, SysProcAttr: &way,
			Stdout: printed, Stderr: printed, ExtraFiles: files, WaitDelay: time.Second,
		}
		if orders, err = helper.StdinPipe(); err != nil {
			return nil, nil, err
		}
		if err = helper.Start(); err == nil {
			return helper, orders, nil
		}
	}
	return nil, nil, errNoNamespace(err)
}

func errNoNamespace(cause error) error {
	return fmt.Errorf("cannot make a mount namespace (%w): run as root, or allow unprivileged user namespaces "+
		"(the sysctls user.max_user_namespaces and, on Ubuntu, kernel.apparmor_restrict_unprivileged_userns)", cause)
}
