package nbd

import (
	"fmt"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/storage/nbdproto"
)

const (
	// maxBatchedRead is the longest hit that is copied into the batch. Beyond
	// it, the copy costs more than a system call of its own.
	maxBatchedRead = 16 << 10
	// maxPiece is the longest part of a large request that goes to one worker.
	maxPiece = 1 << 20
)

func (c *conn) read(r nbdproto.Request) error {
	if r.Length <= maxBatchedRead && c.batchHit(r) {
		c.pacer.hitLength = int(r.Length)
		c.count(r, c.began, nil)
		return nil
	}
	c.unanswered.Add(1)
	whole := !c.structured || r.Flags&nbdproto.CmdFlagDF != 0
	var parts *pieces
	for off, end := r.Offset, r.Offset+r.Length; off < end; {
		var length int
		if !whole {
			length = c.takePiece(off, end)
		} else if length = c.take(int(r.Length)); int64(length) < r.Length {
			return c.streamRead(r, length)
		}
		if int64(length) < r.Length && parts == nil {
			parts = newPieces(r)
		}
		t := task{Request: r, began: c.began, parts: parts, off: off, data: aligned.Get(length)}
		if r.Length > maxBatchedRead && c.sendHit(t) {
			c.finish(t, nil, nil)
		} else if err := c.dispatch(t); err != nil {
			return err
		}
		off += int64(length)
	}
	return nil
}

// batchHit adds the reply to a read to the batch, if the export has it cached.
func (c *conn) batchHit(r nbdproto.Request) bool {
	length := int(r.Length)
	c.makeRoom(dataHeaderSize + length)
	batch := c.appendDataHeader(c.batch, r, r.Offset, length)
	if !c.export.ReadCached(batch[len(batch):][:length], r.Offset) {
		return false
	}
	c.batch = batch[:len(batch)+length]
	return true
}

// view carries sendHit's state through ViewCached without allocating.
type view struct {
	use        func(pages [][]byte)
	head, body []byte // what the socket has yet to take
}

// sendHit sends t's data, after the batch, if the export has it cached. What
// the socket takes at once goes straight from the cache's pages.
func (c *conn) sendHit(t task) bool {
	c.makeRoom(dataHeaderSize)
	c.view.head, c.view.body = c.appendDataHeader(c.batch, t.Request, t.off, len(t.data)), t.data
	c.sending.Lock()
	defer c.sending.Unlock()
	if c.encrypted && !c.export.ReadCached(t.data, t.off) || !c.encrypted && !c.export.ViewCached(t.off, len(t.data), c.view.use) {
		return false
	}
	c.sendLocked(c.view.head, c.view.body)
	c.batch = c.batch[:0]
	return true
}

// offerPages copies what the socket does not take, so that a slow client
// never keeps pages pinned.
func (c *conn) offerPages(pages [][]byte) {
	v := &c.view
	sent := c.socket.offer(v.head, pages)
	v.head, sent = v.head[min(sent, len(v.head)):], max(sent-len(v.head), 0)
	v.body = v.body[:0]
	for _, page := range pages {
		skipped := min(sent, len(page))
		v.body = append(v.body, page[skipped:]...)
		sent -= skipped
	}
}

// streamRead answers, through a buffer of the given length, a read whose reply
// must be in one piece and is too large for the budget.
func (c *conn) streamRead(r nbdproto.Request, length int) error {
	t := task{Request: r, began: c.began, data: aligned.Get(length)}
	defer c.finish(t, nil, nil)
	c.sendBatch()
	// Once the header is out an error cannot be told, so look for one first.
	err := c.export.Prefetch(r.Offset, r.Length)
	if err == nil {
		err = readFull(c.export, t.data, r.Offset)
	}
	if err != nil {
		c.send(c.appendResult(c.batch, r, err), nil)
		return nil
	}
	c.sending.Lock()
	defer c.sending.Unlock()
	c.sendLocked(c.appendDataHeader(c.batch, r, r.Offset, int(r.Length)), t.data)
	for done := int64(length); done < r.Length; done += int64(length) {
		part := t.data[:min(int64(length), r.Length-done)]
		if err := readFull(c.export, part, r.Offset+done); err != nil {
			c.abandon()
			return fmt.Errorf("the device failed halfway through a reply: %w", err)
		}
		c.sendLocked(nil, part)
	}
	return nil
}

func readFull(e *export, p []byte, off int64) error {
	if n, err := e.ReadAt(p, off); n < len(p) {
		return fmt.Errorf("read %d of %d bytes: %w", n, len(p), err)
	}
	return nil
}
