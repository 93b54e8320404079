package devices

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
)

// Only the connection that took a write can vouch for it: a server that has
// restarted would gladly flush writes that it no longer has. So a connection
// that breaks with unflushed writes fails the next Flush.

var errWritesLost = health.WithCure(
	fmt.Errorf("the connection broke after writes that were not flushed, which may be lost: %w", syscall.EIO),
	"check the server, and then the data that was being written (fsck)")

// noteChange records, if err is nil, that only a flush on c can make a change
// durable. It returns err.
func (r *remote) noteChange(c *nbdclient.Client, err error) error {
	if err != nil || !c.Info().CanFlush {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.markUnflushed(c)
	if r.idle == nil {
		r.idle = time.AfterFunc(r.idleTime, r.flushWhenIdle)
	} else {
		r.idle.Reset(r.idleTime)
	}
	return nil
}

// markUnflushed runs under r.mu.
func (r *remote) markUnflushed(c *nbdclient.Client) {
	if r.unflushed != nil && r.unflushed != c {
		r.flushErr = errWritesLost
	}
	if r.unflushed == nil || c == r.client {
		r.unflushed = c
	}
}

// flushWhenIdle lets the server of an idle device restart without harm. A file
// system that has been synced still writes a little after its last flush.
func (r *remote) flushWhenIdle() {
	r.flushing.Lock()
	defer r.flushing.Unlock()
	r.flushWrites()
}

// flushWrites flushes the connection that has taken writes, and leaves any
// failure in r.flushErr. It reports whether there was such a connection.
func (r *remote) flushWrites() bool {
	r.mu.Lock()
	client := r.unflushed
	r.unflushed = nil
	r.mu.Unlock()
	if client == nil {
		return false
	}
	err := client.Flush(time.Now().Add(r.timeout))
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case errors.Is(err, nbdclient.ErrDisconnected):
		r.flushErr = errWritesLost
	case err != nil:
		r.flushErr = err
		r.markUnflushed(client)
	}
	return true
}

// Flush reports each failure once. After one, it succeeds only when the server
// has answered a flush again.
func (r *remote) Flush() error {
	r.flushing.Lock()
	defer r.flushing.Unlock()
	sent := r.flushWrites()
	r.mu.Lock()
	err := r.flushErr
	r.flushErr = nil
	r.mu.Unlock()
	if err != nil {
		err = fmt.Errorf("flush %s: %w", r.uri, err)
	} else if r.unconfirmed && !sent {
		err = r.send(0, 0, func(c *nbdclient.Client, deadline time.Time, _, _ int64) error {
			if !c.Info().CanFlush {
				return nil
			}
			return c.Flush(deadline)
		})
	}
	r.unconfirmed = err != nil
	return err
}
