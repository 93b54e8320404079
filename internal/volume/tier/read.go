package tier

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/storage/aligned"
)

// readTimeout is how long a read waits for the tier's disk before it goes to the
// source instead.
const readTimeout = 2 * time.Second

var errReadTimeout = fmt.Errorf("a read took over %v", readTimeout)

// reader serves one fill of the cache.
type reader struct {
	*object
	fill  *cache.Fill
	below io.ReaderAt
}

func (o *object) reader(fill *cache.Fill, below io.ReaderAt) io.ReaderAt {
	if !o.current() {
		return below
	}
	return reader{o, fill, below}
}

// ReadAt takes the blocks at both ends from the tier. What lies between the first
// and the last missing block is one read of the source.
func (r reader) ReadAt(p []byte, off int64) (int, error) {
	gap, drops := r.read(p, off)
	for _, part := range []byteRange{{0, gap.start}, {gap.end, len(p)}} {
		if length := part.end - part.start; length > 0 {
			r.readBytes.Add(uint64(length))
			r.fill.Arrived(off+int64(part.start), length, true)
		}
	}
	if gap.start == gap.end {
		return len(p), nil
	}
	missing, began := p[gap.start:gap.end], time.Now()
	if n, err := r.below.ReadAt(missing, off+int64(gap.start)); n < len(missing) || err != nil && !errors.Is(err, io.EOF) {
		return gap.start + n, err
	}
	r.offer(missing, off+int64(gap.start), time.Since(began), drops)
	return len(p), nil
}

type byteRange struct{ start, end int }

// lookup is one read of the tier.
type lookup struct {
	*object
	p   []byte
	off int64
	gap byteRange // of p, from the first missing block to the last
}

// hit is a block that the index lists.
type hit struct {
	block int64
	slot  slot
	entry entry
}

// read fills p, except for the gap that it returns. It also returns the device's
// count of drops from before it looked.
func (o *object) read(p []byte, off int64) (gap byteRange, drops uint64) {
	t, l := o.tier, lookup{object: o, p: p, off: off}
	var hits []hit
	t.mu.Lock()
	drops, t.speed.used = o.drops, true
	o.compareSpeeds()
	usable := t.readErr == nil && !o.source.Bypassed && !o.closed && (t.loaded || !o.waitsForLoad)
	for block := off / t.blockSize; block*t.blockSize < off+int64(len(p)); block++ {
		position := o.base + uint64(block)
		s := t.find(position)
		if s == 0 || !usable {
			l.miss(block)
			continue
		}
		e := &t.entries[s]
		t.pool.Touch(e.frame)
		o.share.hits++
		if e.flags&staged == 0 {
			hits = append(hits, hit{block, s, *e})
		} else if !l.take(hit{block, s, *e}, t.stagedBlock(s), t.slotOffset(s)) {
			l.miss(block)
		}
	}
	t.mu.Unlock()
	l.fetch(hits)
	return l.gap, drops
}

// part returns where a block lies in p.
func (l *lookup) part(block int64) byteRange {
	start := block*l.tier.blockSize - l.off
	return byteRange{int(max(start, 0)), int(min(start+l.tier.blockSize, int64(len(l.p))))}
}

func (l *lookup) miss(block int64) {
	if part := l.part(block); l.gap.start == l.gap.end {
		l.gap = part
	} else {
		l.gap = byteRange{min(l.gap.start, part.start), max(l.gap.end, part.end)}
	}
}

// cells returns those of a block that p overlaps.
func (l *lookup) cells(block int64) (first, end int64) {
	part, skipped := l.part(block), l.off-block*l.tier.blockSize
	return (skipped + int64(part.start)) / cellData, (skipped + int64(part.end) + cellData - 1) / cellData
}

// take copies a block's part of p, and reports whether that matches its checksums.
// data is what the data file holds from offset on.
func (l *lookup) take(h hit, data []byte, offset int64) bool {
	first, end := l.cells(h.block)
	for i := first; i < end; i++ {
		at := l.tier.slotOffset(h.slot) + i*cellSize - offset
		if at+cellSize > int64(len(data)) {
			return false
		}
		bytes := data[at:][:cellData]
		if cellSum(l.seed, &h.entry, int(i), bytes) != le.Uint64(data[at+cellData:]) {
			return false
		}
		to := h.block*l.tier.blockSize + i*cellData - l.off
		copy(l.p[max(to, 0):], bytes[max(-to, 0):])
	}
	return true
}

// run is hits in neighbouring slots, which are read at once.
type run struct {
	hits           []hit
	offset, length int64 // in the data file
	data           []byte
	n              int
	err            error
}

// runOf covers the sectors of the cells that the lookup needs.
func (l *lookup) runOf(hits []hit) run {
	first, last := hits[0], hits[len(hits)-1]
	firstCell, _ := l.cells(first.block)
	_, endCell := l.cells(last.block)
	start := (l.tier.slotOffset(first.slot) + firstCell*cellSize) &^ (sectorSize - 1)
	end := (l.tier.slotOffset(last.slot) + endCell*cellSize + sectorSize - 1) &^ (sectorSize - 1)
	return run{hits: hits, offset: start, length: end - start}
}

// fetch reads the hits outside the gap. Each run has its own goroutine and buffer,
// so that a disk that hangs can be left behind.
func (l *lookup) fetch(hits []hit) {
	t := l.tier
	hits = slices.DeleteFunc(hits, func(h hit) bool {
		part := l.part(h.block)
		return l.gap.start <= part.start && part.end <= l.gap.end
	})
	if len(hits) == 0 {
		return
	}
	done, abandoned := make(chan run), make(chan struct{})
	runs := 0
	for rest := hits; len(rest) > 0; runs++ {
		count := 1
		for count < min(len(rest), t.perSegment) && rest[count].slot == rest[0].slot+slot(count) {
			count++
		}
		go t.readRun(l.runOf(rest[:count]), done, abandoned)
		rest = rest[count:]
	}
	timeout := time.NewTimer(readTimeout)
	defer timeout.Stop()
	for ; runs > 0; runs-- {
		select {
		case r := <-done:
			l.takeRun(r)
		case <-timeout.C:
			close(abandoned)
			l.gap = byteRange{0, len(l.p)}
			t.mu.Lock()
			defer t.mu.Unlock()
			t.report("read the tier", &t.readErr, errReadTimeout)
			return
		}
	}
}

func (t *Tier) readRun(r run, done chan<- run, abandoned <-chan struct{}) {
	r.data = aligned.Get(int(r.length))
	r.n, r.err = t.files.data.ReadAt(r.data, r.offset)
	select {
	case done <- r:
	case <-abandoned:
		aligned.Put(r.data)
	}
}

func (l *lookup) takeRun(r run) {
	defer aligned.Put(r.data)
	t := l.tier
	for _, h := range r.hits {
		if l.take(h, r.data[:r.n], r.offset) {
			continue
		}
		l.miss(h.block)
		t.mu.Lock()
		failed := r.err != nil && !errors.Is(r.err, io.EOF)
		if failed {
			t.report("read the tier", &t.readErr, r.err)
		}
		// If the entry has changed, the slot was reused meanwhile and is not damaged.
		if e := t.entries[h.slot]; e.flags&live != 0 && e.stamp == h.entry.stamp && e.position == h.entry.position {
			t.kill(h.slot)
			if t.damagedBlocks++; !failed && t.damagedBlocks == 1 {
				t.config.Log.Warn("the tier has a damaged block, which is read from its source again; `ballast status` counts any more", "tier", t.config.Dir)
			}
		}
		t.mu.Unlock()
	}
}
