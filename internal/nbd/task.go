package nbd

import (
	"io"
	"sync"
	"syscall"

	"github.com/ballastcache/ballast/internal/aligned"
)

// maxExtents bounds the reply to one block status request.
const maxExtents = 1024

// task is one call into the export: a request, or a piece of one.
type task struct {
	request
	parts *pieces // nil if this is the whole request
	off   int64   // where data belongs
	data  []byte
}

// pieces tracks a read or write that is carried out in several tasks.
type pieces struct {
	mu   sync.Mutex
	left int64
	err  error
}

func newPieces(r request) *pieces { return &pieces{left: r.length} }

// settle counts a piece as done. It reports whether that was the last, and the
// first error of any.
func (p *pieces) settle(length int, err error) (bool, error) {
	if p == nil {
		return true, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err == nil {
		p.err = err
	}
	p.left -= int64(length)
	return p.left == 0, p.err
}

// pieceLength returns how much of the range goes into a piece of at most limit
// bytes. Pieces meet on page boundaries, so that no page is torn between two.
func pieceLength(off, end int64, limit int) int {
	if end-off <= int64(limit) {
		return int(end - off)
	}
	return limit - int(off%aligned.Page)
}

// takePiece starts a task for the next piece of the range, and returns its length.
func (c *conn) takePiece(off, end int64) int {
	length := pieceLength(off, end, maxPiece)
	if granted := c.take(length); granted < length {
		return pieceLength(off, end, granted) // which takes a buffer of the same capacity
	}
	return length
}

func (c *conn) write(r request) error {
	c.unanswered.Add(1)
	var parts *pieces
	for off, end := r.offset, r.offset+r.length; off < end; {
		length := c.takePiece(off, end)
		if int64(length) < r.length && parts == nil {
			parts = newPieces(r)
		}
		t := task{request: r, parts: parts, off: off, data: aligned.Get(length)}
		if _, err := io.ReadFull(c.in, t.data); err != nil {
			c.release(t)
			return err
		}
		c.start(t)
		off += int64(length)
	}
	return nil
}

// start gives a task to an idle worker, or to a new one.
func (c *conn) start(t task) {
	select {
	case c.idle <- t:
	default:
		c.workers.Add(1)
		go c.work(t)
	}
}

// work lives as long as the connection, which keeps its grown stack in use.
func (c *conn) work(t task) {
	defer c.workers.Done()
	scratch := make([]byte, 0, maxStatusSize)
	for more := true; more; t, more = <-c.idle {
		c.finish(t, c.perform(t, scratch), scratch)
	}
}

// perform calls the export, and sends the data if there is any.
func (c *conn) perform(t task, scratch []byte) error {
	switch t.command {
	case cmdRead:
		err := readFull(c.export, t.data, t.off)
		if err == nil {
			c.send(c.appendDataHeader(scratch, t.request, t.off, len(t.data)), t.data)
		}
		return err
	case cmdWrite:
		_, err := c.export.WriteAt(t.data, t.off)
		return err
	case cmdFlush:
		return c.export.Flush()
	case cmdTrim:
		return c.export.Trim(t.offset, t.length)
	case cmdCache:
		return c.export.Prefetch(t.offset, t.length)
	case cmdWriteZeroes:
		return c.export.Zero(t.offset, t.length, t.flags&cmdFlagNoHole == 0)
	default:
		return c.sendBlockStatus(t.request)
	}
}

// finish ends a task and, if it is its request's last, the reply.
func (c *conn) finish(t task, err error, scratch []byte) {
	defer c.release(t)
	last, err := t.parts.settle(len(t.data), err)
	if !last {
		return
	}
	changes := t.command == cmdWrite || t.command == cmdWriteZeroes || t.command == cmdTrim
	if err == nil && changes && t.flags&cmdFlagFUA != 0 {
		err = c.export.FlushRange(t.offset, t.length)
	}
	answered := err == nil && (t.command == cmdBlockStatus || t.command == cmdRead && t.parts == nil)
	if !answered {
		c.send(c.appendResult(scratch, t.request, err), nil)
	}
	c.unanswered.Add(-1)
	c.stopIfDrained()
}

func (c *conn) release(t task) {
	if t.data != nil {
		aligned.Put(t.data)
	}
	c.budget.give(len(t.data))
}

func (c *conn) sendBlockStatus(r request) error {
	const extentSize = 8
	limit := maxExtents
	if r.flags&cmdFlagReqOne != 0 {
		limit = 1
	}
	var extents []byte
	for off, end := r.offset, r.offset+r.length; off < end; {
		length, hole, err := c.export.Extent(off, end-off)
		if err != nil {
			return err
		}
		if length <= 0 || length > end-off {
			return syscall.EIO
		}
		var state uint32
		if hole {
			state = stateHole | stateZero
		}
		if last := extents[max(len(extents)-extentSize, 0):]; len(last) > 0 && wire.Uint32(last[4:]) == state {
			wire.PutUint32(last, wire.Uint32(last)+uint32(length))
		} else {
			extents = wire.AppendUint32(wire.AppendUint32(extents, uint32(length)), state)
		}
		if off += length; len(extents) == limit*extentSize {
			break
		}
	}
	header := appendChunkHeader(nil, chunkFlagDone, chunkBlockStatus, r.cookie, 4+len(extents))
	c.send(wire.AppendUint32(header, allocationID), extents)
	return nil
}
