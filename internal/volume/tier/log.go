package tier

import (
	"errors"
	"io"
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/aligned"
)

const (
	// maxBatches bounds the memory for blocks that wait to be written. A block
	// that finds no room is not stored, so no read waits for the tier's disk.
	maxBatches = 24
	// These bound how many segments the cleaner keeps free.
	minReserve, maxReserve = 2, 32
	// cleanerSample bounds the search for the emptiest segment.
	cleanerSample = 4096
	// retryInterval is how long the tier takes no blocks after a write has failed.
	retryInterval = 2 * time.Second
)

// log is the segments that are being filled and written. Tier.mu guards it.
type log struct {
	batches []*batch // oldest first
	// heads are the batches that have room. New blocks mostly die young and moved
	// ones live on, so keeping them apart leaves less to copy.
	heads      [2]*batch
	staging    map[segmentID]*batch
	writeBegan time.Time // zero between writes
	retryAt    time.Time
	cursor     int // where the cleaner looks next
}

// The two heads of the log.
const (
	newBlocks = iota
	movedBlocks
)

// batch is a segment whose blocks are in memory.
type batch struct {
	segment         segmentID
	data            []byte
	filled, written int       // blocks
	since           time.Time // when the oldest unwritten block came
}

// mayWrite reports whether the tier takes blocks now. The caller holds the lock.
func (t *Tier) mayWrite() bool {
	now := time.Now()
	return t.loaded && t.readErr == nil && t.indexErr == nil && now.After(t.retryAt) && t.withinBudget(now)
}

// head returns a batch with room, or nil. The last free segment is the cleaner's.
func (t *Tier) head(kind int) *batch {
	if b := t.heads[kind]; b != nil && b.filled < t.perSegment {
		return b
	}
	wake(t.wakeWriter)
	if len(t.free) == 0 || len(t.free) == 1 && kind == newBlocks || len(t.batches) >= maxBatches {
		return nil
	}
	b := &batch{segment: t.free[len(t.free)-1], data: aligned.Get(storedSegment)}
	t.free, t.batches, t.staging[b.segment] = t.free[:len(t.free)-1], append(t.batches, b), b
	t.heads[kind] = b
	return b
}

// stage adds a live entry and its bytes to a batch that has room.
func (t *Tier) stage(b *batch, e entry, block []byte) {
	now := time.Now()
	if b.filled == b.written {
		b.since = now
	}
	e.flags = e.flags&^recorded | staged
	copy(b.data[int64(b.filled)*t.slotSize:], block)
	t.link(t.firstSlot(b.segment)+slot(b.filled), e)
	t.wear.add(now, t.slotSize)
	if b.filled++; b.filled == t.perSegment {
		wake(t.wakeWriter)
	}
}

// stagedBlock returns the bytes of a staged entry, until the lock is released.
func (t *Tier) stagedBlock(s slot) []byte {
	id := t.segmentOf(s)
	return t.staging[id].data[int64(s-t.firstSlot(id))*t.slotSize:][:t.slotSize]
}

// store takes a new block, if there is room. The caller holds the lock.
func (t *Tier) store(sh *share, e entry, tag tag, block []byte) bool {
	b := t.head(newBlocks)
	if b == nil {
		return false
	}
	var ok bool
	if e.frame, ok = t.takeFrame(sh, e.position, tag, policy.Read); ok {
		e.share, e.flags = uint16(sh.partition), e.flags|live
		t.stage(b, e, block)
	}
	return ok
}

// runWriter writes batches and cleans segments until the tier stops.
func (t *Tier) runWriter() {
	defer close(t.writerDone)
	tick := time.Tick(tickInterval)
	for stopping := false; !stopping; {
		select {
		case <-t.stop:
			stopping = true
		case <-t.wakeWriter:
		case <-tick:
		}
		t.mu.Lock()
		for busy := true; busy; {
			// Cleaning takes turns with writing, or a long stream would use up the reserve.
			busy = !stopping && t.clean()
			busy = t.writeBatch(stopping) || busy
		}
		for stopping && len(t.batches) > 0 {
			t.finishBatch(t.batches[0])
		}
		t.mu.Unlock()
	}
}

// writeBatch writes the oldest batch that is full or has waited, and reports
// whether it did. It releases the lock meanwhile.
func (t *Tier) writeBatch(now bool) bool {
	i := slices.IndexFunc(t.batches, func(b *batch) bool {
		return b.written < b.filled && (b.filled == t.perSegment || now || time.Since(b.since) >= tickInterval)
	})
	if i < 0 {
		return false
	}
	b := t.batches[i]
	from, to := b.written, b.filled
	first := t.firstSlot(b.segment)
	t.writeBegan = time.Now()
	t.mu.Unlock()
	_, err := t.files.data.WriteAt(b.data[int64(from)*t.slotSize:int64(to)*t.slotSize], t.slotOffset(first+slot(from)))
	t.mu.Lock()
	t.writeBegan, b.written, b.since = time.Time{}, to, time.Now()
	for s := first + slot(from); s < first+slot(to); s++ {
		if t.entries[s].flags &^= staged; err != nil {
			t.kill(s)
		} else if e := t.entries[s]; e.flags == live && !t.byPartition[e.share].volatile {
			t.dirty[b.segment] = struct{}{}
		}
	}
	if t.report("write to the tier", &t.writeErr, err); err != nil {
		t.retryAt = time.Now().Add(retryInterval)
	}
	if to == t.perSegment {
		t.finishBatch(b)
	}
	return true
}

func (t *Tier) finishBatch(b *batch) {
	t.batches, b.filled = slices.DeleteFunc(t.batches, func(other *batch) bool { return other == b }), t.perSegment
	delete(t.staging, b.segment)
	aligned.Put(b.data)
	t.release(b.segment)
}

// emptiestSegment returns the one to clean, or -1 if there is no need or no gain.
func (t *Tier) emptiestSegment() segmentID {
	reserve := min(max(spareOf(len(t.segments))/4, minReserve), maxReserve)
	best, fewest, coming := segmentID(-1), t.perSegment, len(t.free)
	if coming >= reserve {
		return -1
	}
	for range min(len(t.segments), cleanerSample) {
		t.cursor = (t.cursor + 1) % len(t.segments)
		switch seg := t.segments[t.cursor]; {
		case seg.busy:
		case seg.live == 0:
			coming++ // it is free once its record is saved
			wake(t.wakeIndexer)
		case int(seg.live) < fewest:
			best, fewest = segmentID(t.cursor), int(seg.live)
		}
	}
	if coming >= reserve {
		return -1
	}
	return best
}

// clean moves the live blocks of the emptiest segment to the head of the log, and
// reports whether it moved all. It releases the lock meanwhile.
func (t *Tier) clean() bool {
	if len(t.batches) >= maxBatches || !t.mayWrite() {
		return false
	}
	id := t.emptiestSegment()
	if id < 0 || t.head(movedBlocks) == nil {
		return false
	}
	t.segments[id].busy = true
	defer t.release(id)
	data := aligned.Get(storedSegment)
	defer aligned.Put(data)
	t.mu.Unlock()
	n, err := t.files.data.ReadAt(data, segmentOffset(id))
	t.mu.Lock()
	if err != nil && !errors.Is(err, io.EOF) {
		t.report("read the tier", &t.readErr, err)
	}
	for i := range t.perSegment {
		s, end := t.firstSlot(id)+slot(i), int64(i+1)*t.slotSize
		e := t.entries[s]
		if e.flags&live == 0 {
			continue
		} else if end > int64(n) {
			t.kill(s)
			continue
		}
		b := t.head(movedBlocks)
		if b == nil {
			return false
		}
		t.retire(s)
		t.stage(b, e, data[end-t.slotSize:end])
	}
	return true
}
