package daemon

import (
	"context"
	"errors"
	"math"
)

// A command that has succeeded must hold in whichever process serves.
//
// The old process has Daemon.changing throughout, which keeps out changes of the
// config. The other commands that change something run in [Daemon.outsideRestart].
//
// The new process has Daemon.takingOver until it has the pages and its own config.
// The commands that those would undo wait for it.

const allCommands = math.MaxInt64

var errRestarted = errors.New("the daemon has restarted meanwhile: try again")

// outsideRestart runs a command before a restart's pause, or after one that failed.
func (d *Daemon) outsideRestart(do func() error) error {
	_ = d.commands.Acquire(context.Background(), 1) // Only its context could make it fail.
	defer d.commands.Release(1)
	if d.replaced.Load() {
		return errRestarted
	}
	return do()
}

// commandOutsideRestart is [Daemon.outsideRestart] for a route's function.
func commandOutsideRestart[In any](d *Daemon, do func(In) error) func(In) error {
	return func(in In) error { return d.outsideRestart(func() error { return do(in) }) }
}

// holdCommands waits for the commands that are running, and holds back later ones.
func (r *restart) holdCommands() (release func(), err error) {
	ctx, cancel := context.WithTimeout(r.running, quietTime)
	defer cancel()
	if r.commands.Acquire(ctx, allCommands) != nil {
		return nil, errors.New("a flush or a drop is still running: try again when it has ended")
	}
	return func() { r.commands.Release(allCommands) }, nil
}
