package devices

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/storage/nbdclient"
)

const (
	defaultRemoteTimeout = 20 * time.Second
	firstRedialPause     = 10 * time.Millisecond
	longestRedialPause   = 500 * time.Millisecond
	// maxRemoteEffect bounds one zero, trim or status request, so that a
	// server that writes the zeroes out can answer within the timeout.
	maxRemoteEffect = 256 << 20
	// growTimeout is short, since a server of one client at a time never answers.
	growTimeout = 3 * time.Second
	// remoteIdleTime is how long after the last write a remote is flushed unasked.
	remoteIdleTime = 500 * time.Millisecond
)

var errRemoteChanged = errors.New("the export has changed")

// remote is an export of an NBD server, over one connection at a time.
type remote struct {
	uri      *nbdclient.URI
	info     nbdclient.Info // from the first connection; later ones must agree
	size     atomic.Int64   // replaces info.Size
	readOnly bool
	timeout  time.Duration
	blocks   aligned.Blocks

	open   context.Context // done once closed
	cancel context.CancelFunc

	// Each request shares inUse, so that Grow can replace an idle connection.
	inUse   sync.RWMutex
	dialing chan struct{} // a lock that can be given up on

	flushing sync.Mutex
	// unconfirmed is set from a failed flush until the server has answered
	// another. It is guarded by flushing.
	unconfirmed bool

	mu        sync.Mutex
	client    *nbdclient.Client
	unflushed *nbdclient.Client // the connection that has taken writes since the last flush
	flushErr  error             // what the next Flush must report
	idleTime  time.Duration
	idle      *time.Timer // runs flushWhenIdle; nil before the first write
}

func openRemote(source string, options Options) (*remote, error) {
	uri, err := nbdclient.ParseURI(source)
	if err != nil {
		return nil, err
	}
	r := &remote{uri: uri, timeout: cmp.Or(options.Timeout, defaultRemoteTimeout), idleTime: remoteIdleTime, dialing: make(chan struct{}, 1)}
	ctx, cancel := context.WithTimeout(context.Background(), r.timeout)
	defer cancel()
	if r.client, err = nbdclient.Dial(ctx, uri); err != nil {
		return nil, fmt.Errorf("cannot open %s: %w", uri, err)
	}
	r.info = r.client.Info()
	r.size.Store(r.info.Size)
	r.readOnly = options.ReadOnly || r.info.ReadOnly
	r.blocks = aligned.Blocks{Size: r.info.MinBlock, Memory: 1, Read: r.read, Write: r.write}
	r.open, r.cancel = context.WithCancel(context.Background())
	return r, nil
}

func (r *remote) Size() int64     { return r.size.Load() }
func (r *remote) ReadOnly() bool  { return r.readOnly }
func (r *remote) SectorSize() int { return int(r.info.MinBlock) }

func (r *remote) ReadAt(p []byte, off int64) (int, error)  { return r.blocks.ReadAt(p, off) }
func (r *remote) WriteAt(p []byte, off int64) (int, error) { return r.blocks.WriteAt(p, off) }

// remoteRequest is one request for a range, which can safely be sent twice.
type remoteRequest func(c *nbdclient.Client, deadline time.Time, off, length int64) error

func (r *remote) read(p []byte, start int64) (int, error) {
	return r.split(start, int64(len(p)), r.info.MaxPayload, func(c *nbdclient.Client, deadline time.Time, off, length int64) error {
		return c.Read(deadline, p[off-start:][:length], off)
	})
}

func (r *remote) write(p []byte, start int64) (int, error) {
	return r.split(start, int64(len(p)), r.info.MaxPayload, func(c *nbdclient.Client, deadline time.Time, off, length int64) error {
		return r.noteChange(c, c.Write(deadline, p[off-start:][:length], off))
	})
}

func (r *remote) Zero(off, length int64, deallocate bool) error {
	return r.blocks.Zero(off, length, func(off, length int64) error {
		_, err := r.split(off, length, maxRemoteEffect, func(c *nbdclient.Client, deadline time.Time, off, length int64) error {
			return r.noteChange(c, c.Zero(deadline, off, length, deallocate))
		})
		return err
	})
}

func (r *remote) Trim(off, length int64) error {
	err := r.blocks.Interior(off, length, func(off, length int64) error {
		_, err := r.split(off, length, maxRemoteEffect, func(c *nbdclient.Client, deadline time.Time, off, length int64) error {
			return r.noteChange(c, c.Trim(deadline, off, length))
		})
		return err
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

func (r *remote) Extent(off, limit int64) (length int64, hole bool, err error) {
	mask := r.info.MinBlock - 1
	start, end := off&^mask, (off+min(limit, maxRemoteEffect)+mask)&^mask
	err = r.send(start, end-start, func(c *nbdclient.Client, deadline time.Time, off, span int64) (err error) {
		length, hole, err = c.Extent(deadline, off, span)
		return err
	})
	if length -= off - start; errors.Is(err, errors.ErrUnsupported) || err == nil && length <= 0 {
		return limit, false, nil
	}
	if err != nil {
		return 0, false, err
	}
	return min(length, limit), hole, nil
}

// split covers a range with requests of at most limit bytes.
func (r *remote) split(off, length, limit int64, request remoteRequest) (int, error) {
	for done := int64(0); done < length; done += limit {
		if err := r.send(off+done, min(limit, length-done), request); err != nil {
			return int(done), err
		}
	}
	return int(length), nil
}

// send makes a request, on as many connections as it takes and time allows.
func (r *remote) send(off, length int64, request remoteRequest) error {
	deadline := time.Now().Add(r.timeout)
	r.inUse.RLock()
	defer r.inUse.RUnlock()
	for pause := time.Duration(0); ; pause = min(max(2*pause, firstRedialPause), longestRedialPause) {
		client, err := r.connection(deadline, pause)
		if err == nil {
			if err = request(client, deadline, off, length); err == nil {
				return nil
			}
		}
		final := errors.Is(err, errRemoteChanged) || client != nil && !errors.Is(err, nbdclient.ErrDisconnected)
		switch {
		case r.open.Err() != nil:
			return fmt.Errorf("%s: %w", r.uri, os.ErrClosed)
		case final:
			return fmt.Errorf("%s: %w", r.uri, err)
		case time.Until(deadline) <= max(2*pause, firstRedialPause):
			// The cause's own errno, such as a socket's EPERM, is not the device's.
			return fmt.Errorf("%s: no answer within %v (%s): %w", r.uri, r.timeout, err.Error(), syscall.ETIMEDOUT)
		}
	}
}

func (r *remote) current() *nbdclient.Client {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.client
}

// connection returns the live connection, or makes one after the pause.
func (r *remote) connection(deadline time.Time, pause time.Duration) (*nbdclient.Client, error) {
	if client := r.current(); client.Alive() {
		return client, nil
	}
	ctx, cancel := context.WithDeadline(r.open, deadline)
	defer cancel()
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	}
	select {
	case r.dialing <- struct{}{}:
		defer func() { <-r.dialing }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if client := r.current(); client.Alive() {
		return client, nil
	}
	client, err := nbdclient.Dial(ctx, r.uri)
	if err != nil {
		return nil, err
	}
	if err := r.checkSameExport(client.Info()); err != nil {
		client.Close()
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.client = client
	return client, nil
}

func (r *remote) checkSameExport(now nbdclient.Info) error {
	if now.Size != r.Size() {
		return health.WithCure(fmt.Errorf("%w: it had %d bytes and now has %d", errRemoteChanged, r.Size(), now.Size),
			"restore its size, or open it again; `ballast reload` accepts a larger one")
	}
	if now.MinBlock > r.info.MinBlock || now.MaxPayload < r.info.MaxPayload {
		return health.WithCure(fmt.Errorf("%w: its block sizes are now stricter", errRemoteChanged), "restore them, or open it again")
	}
	return nil
}

// Grow needs a new connection, since a connection's size never changes.
func (r *remote) Grow() error {
	ctx, cancel := context.WithTimeout(r.open, growTimeout)
	defer cancel()
	info, err := nbdclient.Probe(ctx, r.uri)
	if err != nil || info.Size <= r.Size() {
		return err
	}
	r.flushing.Lock()
	defer r.flushing.Unlock()
	r.inUse.Lock()
	defer r.inUse.Unlock()
	r.flushWrites()
	r.current().Close()
	r.size.Store(info.Size)
	return nil
}

func (r *remote) Close() error {
	r.cancel()
	r.dialing <- struct{}{} // so that no connection is made after ours is closed
	defer func() { <-r.dialing }()
	r.mu.Lock()
	if r.idle != nil {
		r.idle.Stop()
	}
	r.mu.Unlock()
	r.current().Close()
	return nil
}
