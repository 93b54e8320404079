package nbd

import (
	"io"
	"sync"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

// maxExtents bounds the reply to one block status request.
const maxExtents = 1024

// task is one call into the export: a request, or a piece of one.
type task struct {
	nbdproto.Request
	began    time.Time
	parts    *pieces // nil if this is the whole request
	off      int64   // where data belongs
	data     []byte
	failures uint64 // of the export's flushes before the request began; only with FUA
	extents  []byte // the answer to a block status request
}

// pieces tracks a read or write that is carried out in several tasks.
type pieces struct {
	mu   sync.Mutex
	left int64
	err  error
}

func newPieces(r nbdproto.Request) *pieces { return &pieces{left: r.Length} }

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

func (c *conn) write(r nbdproto.Request) error {
	c.unanswered.Add(1)
	var parts *pieces
	failures := c.failuresBefore(r)
	for off, end := r.Offset, r.Offset+r.Length; off < end; {
		length := c.takePiece(off, end)
		if int64(length) < r.Length && parts == nil {
			parts = newPieces(r)
		}
		t := task{Request: r, began: c.began, parts: parts, off: off, data: aligned.Get(length), failures: failures}
		if _, err := io.ReadFull(c.in, t.data); err != nil {
			c.release(t)
			return err
		}
		if err := c.dispatch(t); err != nil {
			return err
		}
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
		err := c.perform(&t)
		c.answer(t, err, scratch)
	}
}

// perform calls the export.
func (c *conn) perform(t *task) (err error) {
	switch t.Command {
	case nbdproto.CmdRead:
		return readFull(c.export, t.data, t.off)
	case nbdproto.CmdFlush:
		return c.flusher.Flush()
	case nbdproto.CmdCache:
		return c.export.Prefetch(t.Offset, t.Length)
	case nbdproto.CmdBlockStatus:
		t.extents, err = c.listExtents(t.Request)
		return err
	case nbdproto.CmdWrite:
		_, err = c.export.WriteAt(t.data, t.off)
	case nbdproto.CmdTrim:
		err = c.export.Trim(t.Offset, t.Length)
	case nbdproto.CmdWriteZeroes:
		err = c.export.Zero(t.Offset, t.Length, t.Flags&nbdproto.CmdFlagNoHole == 0)
	}
	if err == nil && t.parts == nil {
		err = c.honourFUA(*t)
	}
	return err
}

// failuresBefore is [task.failures] for a request that is about to start.
func (c *conn) failuresBefore(r nbdproto.Request) uint64 {
	if r.Flags&nbdproto.CmdFlagFUA == 0 {
		return 0
	}
	return c.export.Failures()
}

func (c *conn) honourFUA(t task) error {
	if t.Flags&nbdproto.CmdFlagFUA == 0 {
		return nil
	}
	return c.export.FlushRange(t.Offset, t.Length, t.failures)
}

// answer sends what a task has yielded, and finishes it.
func (c *conn) answer(t task, err error, scratch []byte) {
	switch {
	case err != nil:
	case t.Command == nbdproto.CmdRead:
		c.send(c.appendDataHeader(scratch, t.Request, t.off, len(t.data)), t.data)
	case t.Command == nbdproto.CmdBlockStatus:
		header := appendChunkHeader(scratch, nbdproto.ChunkFlagDone, nbdproto.ChunkBlockStatus, t.Cookie, 4+len(t.extents))
		c.send(wire.AppendUint32(header, allocationID), t.extents)
	}
	c.finish(t, err, scratch)
}

// finish ends a task and, if it is its request's last, the reply.
func (c *conn) finish(t task, err error, scratch []byte) {
	defer c.release(t)
	last, err := t.parts.settle(len(t.data), err)
	if !last {
		return
	}
	if err == nil && t.parts != nil && t.Command == nbdproto.CmdWrite {
		err = c.honourFUA(t)
	}
	c.count(t.Request, t.began, err)
	answered := err == nil && (t.Command == nbdproto.CmdBlockStatus || t.Command == nbdproto.CmdRead && t.parts == nil)
	if !answered {
		c.send(c.appendResult(scratch, t.Request, err), nil)
	}
	c.unanswered.Add(-1)
	c.stopIfDrained()
}

// count adds a request that has ended to the export's traffic.
func (c *conn) count(r nbdproto.Request, began time.Time, err error) {
	if began.IsZero() {
		return
	}
	op, moved := model.Stat, int64(0)
	switch r.Command {
	case nbdproto.CmdRead:
		op, moved = model.Read, r.Length
	case nbdproto.CmdWrite:
		op, moved = model.Write, r.Length
	case nbdproto.CmdCache:
		op = model.Read
	case nbdproto.CmdTrim, nbdproto.CmdWriteZeroes:
		op = model.Write
	case nbdproto.CmdFlush:
		op = model.Fsync
	}
	c.export.Traffic.End(began, op, moved, err != nil)
}

func (c *conn) release(t task) {
	if t.data != nil {
		aligned.Put(t.data)
	}
	c.budget.give(len(t.data))
}

func (c *conn) listExtents(r nbdproto.Request) ([]byte, error) {
	const extentSize = 8
	limit := maxExtents
	if r.Flags&nbdproto.CmdFlagReqOne != 0 {
		limit = 1
	}
	var extents []byte
	for off, end := r.Offset, r.Offset+r.Length; off < end; {
		length, hole, err := c.export.Extent(off, end-off)
		if err != nil {
			return nil, err
		}
		if length <= 0 || length > end-off {
			return nil, syscall.EIO
		}
		var state uint32
		if hole {
			state = nbdproto.StateHole | nbdproto.StateZero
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
	return extents, nil
}
