// Package nbdclient is a client of the Network Block Device protocol.
package nbdclient

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

// ErrDisconnected marks a request that failed because its connection ended.
// The server may or may not have carried it out.
var ErrDisconnected = errors.New("disconnected")

var errMalformedReply = errors.New("the server sent a malformed reply")

// Client is one connection to an export. Its methods are safe for concurrent
// use, and their requests are in flight together. Callers keep to the limits
// in [Info]. What the server lacks fails with [errors.ErrUnsupported].
//
// NBD cannot take a request back, so one that passes its deadline ends the
// connection.
type Client struct {
	socket net.Conn
	conn   net.Conn // socket, or TLS over it
	info   Info
	flags  uint16
	canMap bool

	sending sync.Mutex

	mu     sync.Mutex
	calls  map[uint64]*call
	cookie uint64
	broken error
}

// call is a request in flight. Until done is closed it belongs to the
// goroutine that receives replies.
type call struct {
	nbdproto.Request
	data   []byte
	filled [][2]int64 // the start and end of each part of data received
	extent int64
	hole   bool
	err    error
	done   chan struct{}
}

// Info describes the export.
func (c *Client) Info() Info { return c.info }

// Alive reports whether the connection still takes requests.
func (c *Client) Alive() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.broken == nil
}

// Read fills p from the export.
func (c *Client) Read(deadline time.Time, p []byte, off int64) error {
	return c.do(deadline, &call{Request: nbdproto.Request{Command: nbdproto.CmdRead, Offset: off, Length: int64(len(p))}, data: p})
}

// Write stores p in the export.
func (c *Client) Write(deadline time.Time, p []byte, off int64) error {
	return c.do(deadline, &call{Request: nbdproto.Request{Command: nbdproto.CmdWrite, Offset: off, Length: int64(len(p))}, data: p})
}

// WriteFUA stores p durably.
func (c *Client) WriteFUA(deadline time.Time, p []byte, off int64) error {
	if c.flags&nbdproto.FlagSendFUA == 0 {
		return errors.ErrUnsupported
	}
	return c.do(deadline, &call{Request: nbdproto.Request{Command: nbdproto.CmdWrite, Flags: nbdproto.CmdFlagFUA, Offset: off, Length: int64(len(p))}, data: p})
}

// Flush makes the writes that have returned durable.
func (c *Client) Flush(deadline time.Time) error {
	return c.doIfOffered(nbdproto.FlagSendFlush, deadline, nbdproto.Request{Command: nbdproto.CmdFlush})
}

// Trim discards a range.
func (c *Client) Trim(deadline time.Time, off, length int64) error {
	return c.doIfOffered(nbdproto.FlagSendTrim, deadline, nbdproto.Request{Command: nbdproto.CmdTrim, Offset: off, Length: length})
}

// Zero clears a range, and may leave a hole if deallocate is set.
func (c *Client) Zero(deadline time.Time, off, length int64, deallocate bool) error {
	r := nbdproto.Request{Command: nbdproto.CmdWriteZeroes, Offset: off, Length: length}
	if !deallocate {
		r.Flags = nbdproto.CmdFlagNoHole
	}
	return c.doIfOffered(nbdproto.FlagSendWriteZeroes, deadline, r)
}

// Extent returns the length, up to limit, of the hole or the data at off.
func (c *Client) Extent(deadline time.Time, off, limit int64) (length int64, hole bool, err error) {
	if !c.canMap {
		return 0, false, errors.ErrUnsupported
	}
	status := &call{Request: nbdproto.Request{Command: nbdproto.CmdBlockStatus, Flags: nbdproto.CmdFlagReqOne, Offset: off, Length: limit}}
	err = c.do(deadline, status)
	return min(status.extent, limit), status.hole, err
}

// Close says goodbye if it can, and fails the requests in flight.
func (c *Client) Close() {
	if c.sending.TryLock() {
		defer c.sending.Unlock()
		_ = c.conn.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
		_, _ = c.conn.Write(nbdproto.Request{Command: nbdproto.CmdDisconnect}.Append(nil))
	}
	c.abandon(net.ErrClosed)
}

func (c *Client) doIfOffered(flag uint16, deadline time.Time, r nbdproto.Request) error {
	if c.flags&flag == 0 {
		return errors.ErrUnsupported
	}
	return c.do(deadline, &call{Request: r})
}

func (c *Client) do(deadline time.Time, call *call) error {
	call.done = make(chan struct{})
	c.mu.Lock()
	if c.broken != nil {
		defer c.mu.Unlock()
		return c.broken
	}
	c.cookie++
	call.Cookie = c.cookie
	c.calls[call.Cookie] = call
	c.mu.Unlock()

	timer := time.AfterFunc(time.Until(deadline), func() { c.abandon(errors.New("a request timed out")) })
	defer timer.Stop()
	message := net.Buffers{call.Append(make([]byte, 0, nbdproto.RequestSize))}
	if call.Command == nbdproto.CmdWrite {
		message = append(message, call.data)
	}
	c.sending.Lock()
	_, err := message.WriteTo(c.conn)
	c.sending.Unlock()
	if err != nil {
		c.abandon(err)
	}
	<-call.done
	return call.err
}

// abandon ends the connection, which makes receiveReplies fail every call.
func (c *Client) abandon(cause error) {
	c.mu.Lock()
	if c.broken == nil {
		c.broken = fmt.Errorf("%w: %s", ErrDisconnected, cause.Error())
	}
	c.mu.Unlock()
	c.socket.Close()
}

func (c *Client) receiveReplies() {
	in := bufio.NewReaderSize(c.conn, 32<<10)
	var err error
	for err == nil {
		err = c.receiveReply(in)
	}
	c.abandon(err)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, call := range c.calls {
		call.err = c.broken
		close(call.done)
	}
	clear(c.calls)
}

// receiveReply takes one simple reply or one chunk.
func (c *Client) receiveReply(in *bufio.Reader) error {
	header, err := in.Peek(nbdproto.SimpleReplySize)
	if err != nil {
		return err
	}
	magic, word, cookie := wire.Uint32(header), wire.Uint32(header[4:]), wire.Uint64(header[8:])
	_, _ = in.Discard(nbdproto.SimpleReplySize) // they are buffered
	c.mu.Lock()
	call := c.calls[cookie]
	c.mu.Unlock()

	last := true
	switch {
	case call == nil || magic != nbdproto.MagicSimpleReply && magic != nbdproto.MagicChunk:
		return errMalformedReply
	case magic == nbdproto.MagicChunk:
		last = word>>16&nbdproto.ChunkFlagDone != 0
		err = call.receiveChunk(in, uint16(word))
	case word != 0:
		call.err = serverError(word, "")
	case call.Command == nbdproto.CmdRead:
		err = call.fill(in, call.Offset, call.Length)
	}
	switch {
	case err != nil || !last:
		return err
	case errors.Is(call.err, syscall.ESHUTDOWN):
		return errors.New("the server is shutting down")
	case call.err == nil && !call.complete():
		return errMalformedReply
	}
	c.mu.Lock()
	delete(c.calls, cookie)
	c.mu.Unlock()
	close(call.done)
	return nil
}

func (c *call) receiveChunk(in *bufio.Reader, kind uint16) error {
	var word [8]byte
	if _, err := io.ReadFull(in, word[:4]); err != nil {
		return err
	}
	length := int64(wire.Uint32(word[:]))
	if kind == nbdproto.ChunkOffsetData && length > 8 {
		if _, err := io.ReadFull(in, word[:]); err != nil {
			return err
		}
		return c.fill(in, int64(wire.Uint64(word[:])), length-8)
	}
	if length > nbdproto.MaxOption {
		return errMalformedReply
	}
	f := nbdproto.Fields{Rest: make([]byte, length)}
	if _, err := io.ReadFull(in, f.Rest); err != nil {
		return err
	}
	switch {
	case kind == nbdproto.ChunkNone:
	case kind == nbdproto.ChunkOffsetHole && length == 12:
		return c.fill(nil, int64(f.Uint64()), int64(f.Uint32()))
	case kind == nbdproto.ChunkBlockStatus:
		f.Uint32() // the context's id
		c.extent = int64(f.Uint32())
		c.hole = f.Uint32()&(nbdproto.StateHole|nbdproto.StateZero) == nbdproto.StateHole|nbdproto.StateZero
	case kind&nbdproto.ChunkErrorBit != 0:
		c.err = serverError(f.Uint32(), string(f.Take(int(f.Uint16()))))
	default:
		return errMalformedReply
	}
	if f.Spoiled {
		return errMalformedReply
	}
	return nil
}

// fill takes part of a read's data from in, or zeroes if in is nil.
func (c *call) fill(in io.Reader, off, length int64) error {
	start := off - c.Offset
	if c.Command != nbdproto.CmdRead || off < c.Offset || length == 0 || start > c.Length-length || int64(len(c.filled)) >= c.Length {
		return errMalformedReply
	}
	c.filled = append(c.filled, [2]int64{start, start + length})
	if in == nil {
		clear(c.data[start:][:length])
		return nil
	}
	_, err := io.ReadFull(in, c.data[start:][:length])
	return err
}

// complete reports whether a reply without an error gave all that was asked for.
func (c *call) complete() bool {
	if c.Command != nbdproto.CmdRead {
		return c.Command != nbdproto.CmdBlockStatus || c.extent > 0
	}
	slices.SortFunc(c.filled, func(a, b [2]int64) int { return cmp.Compare(a[0], b[0]) })
	end := int64(0)
	for _, part := range c.filled {
		if part[0] != end {
			return false
		}
		end = part[1]
	}
	return end == c.Length
}

func serverError(code uint32, message string) error {
	errno := syscall.Errno(code)
	if errno != syscall.ESHUTDOWN && errno != syscall.ENOTSUP {
		errno = nbdproto.ErrorCode(errno)
	}
	if message == "" {
		return errno
	}
	return fmt.Errorf("%w (the server says %.200q)", errno, message)
}
