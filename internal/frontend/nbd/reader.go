package nbd

import (
	"errors"
	"io"
	"runtime"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

// One goroutine at a time is a connection's reader: whichever holds
// conn.reading. There are two kinds.
//
// The watcher lives as long as the connection. It waits in Go's poller, and
// reads whenever there is input and no other reader.
//
// A runner takes over while the client sends only hits, or one request at a
// time. It polls for a moment, then sleeps in the kernel, and carries out lone
// misses itself. So a request costs at most one wake-up, and no scheduling.
// During such a miss it leaves the socket to the watcher, so the next request
// never waits for the device.

const (
	// calmRequests is how many requests in a row must find no other in flight
	// before a runner starts.
	calmRequests = 8
	// A goroutine that goes 10 ms without yielding has its processor taken,
	// after which the runtime's monitor wakes fifty times in quick succession.
	yieldInterval = 5 * time.Millisecond
)

// errRelieved tells a runner that the watcher has become the reader.
var errRelieved = errors.New("relieved")

// watch returns when no more requests will be read.
func (c *conn) watch() error {
	err := c.socket.watch(func() bool {
		c.reading.Lock()
		for c.ended == nil {
			if c.calm >= calmRequests && c.startRunner() {
				return false
			}
			err := c.serveRequest(waitNever)
			if errors.Is(err, syscall.EAGAIN) {
				break
			}
			c.ended = err
		}
		defer c.reading.Unlock()
		return c.ended != nil
	})
	if err != nil {
		c.abandon()
	}
	c.reading.Lock() // for good
	return errors.Join(c.ended, err)
}

// startRunner hands conn.reading to a new runner, if there may be one.
func (c *conn) startRunner() bool {
	c.calm = 0
	// Requests that TLS has buffered would escape the watcher's notice.
	if c.encrypted {
		return false
	}
	// A runner keeps its processor while it sleeps, so one must be left over.
	if c.server.runners.Add(1) >= int64(runtime.GOMAXPROCS(0)) {
		c.server.runners.Add(-1)
		return false
	}
	c.workers.Go(c.run)
	return true
}

func (c *conn) run() {
	defer c.server.runners.Add(-1)
	c.socket.unwatch()
	c.running = true
	var err error
	for yielded := time.Now(); err == nil && (c.in.Buffered() >= nbdproto.RequestSize || c.unanswered.Load() == 0); {
		if time.Since(yielded) > yieldInterval {
			runtime.Gosched()
			yielded = time.Now()
		}
		err = c.serveRequest(waitBriefly)
	}
	if errors.Is(err, errRelieved) {
		return
	}
	c.sendBatch()
	c.calm = 0
	if err != nil && !errors.Is(err, syscall.EAGAIN) {
		c.ended = err
		c.socket.stopReading() // which wakes the watcher
	}
	c.stepAside()
}

func (c *conn) stepAside() {
	c.running = false
	if err := c.socket.rewatch(); err != nil {
		c.ended = err
		c.socket.failWatch()
	}
	c.reading.Unlock()
}

// dispatch has a task carried out, by the runner itself if it has nothing else to do.
func (c *conn) dispatch(t task) error {
	if !c.running || t.parts != nil || c.in.Buffered() > 0 || c.unanswered.Load() > 1 {
		c.start(t)
		return nil
	}
	c.sendBatch()
	c.stepAside()
	err := c.perform(&t)
	// Return before replying, or the client's next request wakes the watcher.
	if !c.stepBack() {
		c.answer(t, err, nil)
		return errRelieved
	}
	c.answer(t, err, c.batch)
	return nil
}

// stepBack undoes stepAside, unless the watcher is reading or has met the end.
func (c *conn) stepBack() bool {
	if !c.reading.TryLock() {
		return false
	}
	if c.ended != nil {
		c.reading.Unlock()
		return false
	}
	c.socket.unwatch()
	c.running = true
	return true
}

type readerFunc func(p []byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// receive is the source of conn.in.
func (c *conn) receive(p []byte) (int, error) {
	c.sendBatch()
	if c.drained.Load() {
		return 0, io.EOF
	}
	if len(c.unread) > 0 {
		n := copy(p, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	if c.socket.wait == waitBriefly {
		c.pacer.pace(c.socket)
	}
	return c.stream.Read(p)
}
