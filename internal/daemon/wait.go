package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/health"
)

// A call into a hung source cannot be interrupted. So whoever must stay
// responsive makes the call on another goroutine, and may leave it behind.

const (
	// sourceTimeout is the longest wait for a source that does not answer. It is
	// above a remote's own deadline.
	sourceTimeout = 25 * time.Second
	// stallCheckInterval is how often a wait looks for a stall.
	stallCheckInterval = 100 * time.Millisecond
	// minDrainTime is what requests in flight get even on a stalled device.
	minDrainTime = time.Second
)

var errStopping = errors.New("the daemon is stopping")

// await returns what work returns, or the context's cause if that ends first.
// If work then succeeds after all, undo is called, unless it is nil.
func await(ctx context.Context, work func() error, undo func()) error {
	result := make(chan error)
	go func() {
		err := work()
		select {
		case result <- err:
		case <-ctx.Done():
			if err == nil && undo != nil {
				undo()
			}
		}
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return abandoned{context.Cause(ctx)}
	}
}

// abandoned is the error for work that [await] has left running.
type abandoned struct{ error }

func (a abandoned) Unwrap() error { return a.error }

func isAbandoned(err error) bool { return errors.As(err, new(abandoned)) }

// awaitNewSource is await for work on a source that is not open yet.
func awaitNewSource(ctx context.Context, c config.Device, work func() error, undo func()) error {
	limit := sourceTimeout
	if c.Optional {
		limit = health.StallTime // it is tried again later
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, health.StallError(limit))
	defer cancel()
	return await(ctx, work, undo)
}

// untilStalled returns a context that ends once the device has not
// answered for limit, though not before atLeast has passed. A source that is
// slow, but answers, may take as long as it needs.
func untilStalled(parent context.Context, limit, atLeast time.Duration, dev *device) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(parent)
	go func() {
		for pause := max(atLeast, stallCheckInterval); ; pause = stallCheckInterval {
			select {
			case <-ctx.Done():
				return
			case <-time.After(pause):
			}
			if waited := dev.health.Tick(); waited >= limit {
				cancel(health.StallError(waited))
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}

// awaitDevice is await for work that calls the device's source.
func (d *Daemon) awaitDevice(dev *device, work func() error) error {
	ctx, stop := untilStalled(d.running, health.StallTime, 0, dev)
	defer stop()
	return await(ctx, work, nil)
}

// noteAbandoned keeps Stop from waiting for a cache that such work still uses.
func (d *Daemon) noteAbandoned(err error) {
	if isAbandoned(err) {
		d.leftRunning.Store(true)
	}
}
