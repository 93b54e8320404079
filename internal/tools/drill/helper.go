package drill

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"time"

	"github.com/ballastcache/ballast/internal/storage/inject"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

const (
	replyDescriptor = 3
	inputDescriptor = 4 // the command's standard input
	// timedOutCode is the exit status of a run that was stopped, as timeout(1) has it.
	timedOutCode = 124
	forever      = 100 * 365 * 24 * time.Hour
)

// A job is one run, as its helper gets it on standard input.
type job struct {
	Directory, WorkingDirectory string
	Command                     []string
	// Bare runs the command with no mount and no fault.
	Bare bool
	// OuterNamespace names the mount namespace that the helper must not be in.
	OuterNamespace string
	// OneUser is set in a user namespace, where only the user's own IDs exist.
	OneUser         bool
	Faults          []timedFault
	Seed            uint64
	Uncached        bool
	CacheBytes      int64
	Timeout, Sample time.Duration
}

// A reply is what the helper writes to replyDescriptor when it is done.
type reply struct {
	Run   Run
	Error string
}

// Help is the helper process. It does one job.
func Help(ctx context.Context) error {
	var j job
	if err := json.NewDecoder(os.Stdin).Decode(&j); err != nil || len(j.Command) == 0 {
		return errors.New("only `ballast drill` starts this command")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // until the drill ends or is killed
		cancel()
	}()
	var answer reply
	if err := j.do(ctx, &answer.Run); err != nil {
		answer.Error = err.Error()
	}
	return json.NewEncoder(os.NewFile(replyDescriptor, "replies")).Encode(answer)
}

func (j *job) do(ctx context.Context, run *Run) (err error) {
	var faults inject.Injector
	var meter traffic.Meter
	if !j.Bare {
		unmount, mountErr := j.mount(&faults, &meter)
		if mountErr != nil {
			return mountErr
		}
		defer func() { err = errors.Join(err, unmount()) }()
	}
	meter.Watch(forever)
	schedule := newPlayer(j, &faults, &meter)
	if err := schedule.advance(0); err != nil {
		return err
	}
	command, err := start(j.WorkingDirectory, j.Command)
	if err != nil {
		return err
	}
	run.TimedOut, err = schedule.play(ctx, command.exited)
	run.Seconds = time.Since(schedule.began).Seconds()

	// A program that is stopped must not wait for a fault while it shuts down. The
	// operations that it was stuck in are counted as they are let go.
	stopRest := func() { run.Stopped = command.stopAll(faults.Clear) }
	if run.TimedOut {
		stopRest()
		run.ExitCode = timedOutCode
	}
	schedule.finish(run)
	if !run.TimedOut {
		stopRest()
		run.ExitCode = command.exitCode
	}
	return err
}

func operations(counted traffic.ByOp, faults *inject.Injector) map[string]Operation {
	all := map[string]Operation{}
	for op := range model.NumOps {
		if tally := counted[op.String()]; tally != nil {
			all[op.String()] = Operation{tally.Summary(), faults.Affected(op)}
		}
	}
	return all
}
