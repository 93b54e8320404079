package nbd

import (
	"bufio"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/storage/nbdproto"
	"github.com/ballastcache/ballast/internal/volume"
)

const (
	inputSize = 32 << 10
	batchSize = 64 << 10
)

// conn is one client. Its reader takes the requests and answers hits itself.
// It hands whatever may block in the export to a worker, so replies go out of
// order.
type conn struct {
	server *Server
	socket *socket
	done   chan struct{}

	// Settled by the handshake.
	stream     net.Conn // socket, or TLS over it
	export     *export
	size       int64          // the export may grow, but a connection cannot be told
	flusher    *volume.Volume // the export, with this client's own record of failures
	encrypted  bool
	structured bool
	allocation bool

	// reading is held by the reader, who owns the fields below it.
	reading sync.Mutex
	in      *bufio.Reader
	unread  []byte // what an earlier process had read; it comes before the socket's
	batch   []byte // replies to send before the reader next waits
	view    view
	pacer   pacer
	running bool // the reader is a runner
	calm    int  // requests in a row that found no other in flight
	ended   error
	began   time.Time // when the request in hand arrived, if traffic is being counted

	budget  budget
	idle    chan task // workers wait here for their next task
	workers sync.WaitGroup

	// sending is held for each whole reply or chunk.
	sending sync.Mutex

	// For a pause.
	transmitting atomic.Bool
	parkedAt     atomic.Pointer[chan struct{}] // the last gate that has stopped the reader

	unanswered atomic.Int64 // requests given to workers
	draining   atomic.Bool
	drained    atomic.Bool
}

func newConn(server *Server, socket *socket) *conn {
	c := &conn{server: server, socket: socket, stream: socket, done: make(chan struct{}), idle: make(chan task)}
	c.budget.released.L = &c.budget.mu
	c.view.use = c.offerPages
	return c
}

// drain makes the connection end once its requests in flight are answered.
func (c *conn) drain() {
	c.draining.Store(true)
	c.stopIfDrained()
}

func (c *conn) stopIfDrained() {
	if c.draining.Load() && c.unanswered.Load() == 0 {
		c.drained.Store(true)
		c.socket.stopReading()
	}
}

// transmit serves requests until the client leaves or the connection is drained.
func (c *conn) transmit() error {
	c.budget.server, c.budget.export = &c.server.shared, &c.export.shared
	c.in = bufio.NewReaderSize(readerFunc(c.receive), inputSize)
	c.batch = aligned.Get(batchSize)[:0]
	defer aligned.Put(c.batch)

	c.transmitting.Store(true)
	err := c.watch()
	c.sendBatch()
	close(c.idle)
	c.workers.Wait()
	return err
}

// serveRequest fails with EAGAIN if no request comes within the wait.
func (c *conn) serveRequest(wait waiting) error {
	c.awaitResume()
	c.socket.wait = wait
	header, err := c.in.Peek(nbdproto.RequestSize)
	c.socket.wait = waitForever
	if err != nil {
		return err
	}
	// A request that comes after the drain began gets no answer. To refuse it with
	// ESHUTDOWN would fail it for good in QEMU, which otherwise sends it again
	// once it has reconnected.
	if c.draining.Load() {
		return io.EOF
	}
	if wire.Uint32(header) != nbdproto.MagicRequest {
		return errors.New("malformed request")
	}
	r := nbdproto.Request{
		Flags:   wire.Uint16(header[4:]),
		Command: wire.Uint16(header[6:]),
		Cookie:  wire.Uint64(header[8:]),
		Offset:  int64(wire.Uint64(header[16:])),
		Length:  int64(wire.Uint32(header[24:])),
	}
	_, _ = c.in.Discard(nbdproto.RequestSize) // they are buffered
	if r.Command == nbdproto.CmdDisconnect {
		return io.EOF
	}

	if c.calm++; c.unanswered.Load() > 0 {
		c.calm = 0
	}
	c.pacer.hitLength = 0
	c.began = c.export.Traffic.Begin()

	code, message := c.check(r)
	switch {
	case code != 0 || r.Length == 0 && r.Command != nbdproto.CmdFlush:
		if r.Command == nbdproto.CmdWrite {
			if _, err := io.CopyN(io.Discard, c.in, r.Length); err != nil {
				return err
			}
		}
		c.makeRoom(maxStatusSize)
		c.batch = c.appendStatus(c.batch, r, code, message)
	case r.Command == nbdproto.CmdRead:
		return c.read(r)
	case r.Command == nbdproto.CmdWrite:
		return c.write(r)
	default:
		c.unanswered.Add(1)
		c.take(0)
		return c.dispatch(task{Request: r, began: c.began, failures: c.failuresBefore(r)})
	}
	return nil
}

// commandFlags holds the flags that each command takes beside CmdFlagFUA.
var commandFlags = [nbdproto.CmdBlockStatus + 1]uint16{
	nbdproto.CmdRead:        nbdproto.CmdFlagDF,
	nbdproto.CmdWriteZeroes: nbdproto.CmdFlagNoHole,
	nbdproto.CmdBlockStatus: nbdproto.CmdFlagReqOne,
}

// check returns the error that a request has earned, or zero.
func (c *conn) check(r nbdproto.Request) (code syscall.Errno, message string) {
	writes := r.Command == nbdproto.CmdWrite || r.Command == nbdproto.CmdWriteZeroes
	beyond := r.Offset < 0 || r.Length > c.size-r.Offset
	switch {
	case int(r.Command) >= len(commandFlags):
		return syscall.EINVAL, "unknown command"
	case r.Flags&^(commandFlags[r.Command]|nbdproto.CmdFlagFUA) != 0 || r.Flags&nbdproto.CmdFlagDF != 0 && !c.structured:
		return syscall.EINVAL, "the command does not take these flags"
	case c.export.readOnly && (writes || r.Command == nbdproto.CmdTrim):
		return syscall.EPERM, "the export is read-only"
	case r.Command == nbdproto.CmdFlush && (r.Offset != 0 || r.Length != 0):
		return syscall.EINVAL, "a flush takes no range"
	case beyond && writes:
		return syscall.ENOSPC, "the range passes the export's end"
	case beyond:
		return syscall.EINVAL, "the range passes the export's end"
	case r.Length > nbdproto.MaxPayload && r.Command == nbdproto.CmdRead && c.structured:
		return syscall.EOVERFLOW, "the request is larger than the maximum payload"
	case r.Length > nbdproto.MaxPayload && (r.Command == nbdproto.CmdRead || r.Command == nbdproto.CmdWrite):
		return syscall.EINVAL, "the request is larger than the maximum payload"
	case r.Command == nbdproto.CmdBlockStatus && (!c.allocation || r.Length == 0):
		return syscall.EINVAL, "block status needs a range and the context " + nbdproto.AllocationContext
	}
	return 0, ""
}

// take is budget.take, but leaves no reply waiting while it waits.
func (c *conn) take(length int) int {
	if c.budget.tryTake(length) {
		return length
	}
	c.sendBatch()
	return c.budget.take(length)
}

// makeRoom makes sure that the batch can take length more bytes.
func (c *conn) makeRoom(length int) {
	if len(c.batch)+length > cap(c.batch) {
		c.sendBatch()
	}
}

func (c *conn) sendBatch() {
	if len(c.batch) > 0 {
		c.send(c.batch, nil)
		c.batch = c.batch[:0]
	}
}

func (c *conn) send(head, body []byte) {
	c.sending.Lock()
	defer c.sending.Unlock()
	c.sendLocked(head, body)
}

// sendLocked ends the connection if it fails: half a reply may have gone out.
func (c *conn) sendLocked(head, body []byte) {
	var err error
	if c.encrypted {
		if _, err = c.stream.Write(head); err == nil {
			_, err = c.stream.Write(body)
		}
	} else {
		err = c.socket.writeAll(head, body)
	}
	if err != nil {
		c.abandon()
	}
}

func (c *conn) abandon() {
	c.drained.Store(true)
	c.socket.cut()
}
