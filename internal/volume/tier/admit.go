package tier

import (
	"math/rand/v2"
	"time"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/volume/tier/admission"
)

// classify runs under the lock.
func (o *object) classify(first, end int64) admission.Miss {
	t := o.tier
	return t.recent.Classify(o.base, first, end, func(position uint64) bool { return t.find(position) != 0 })
}

// wants reports whether the tier would now store a miss. The caller holds the lock.
func (o *object) wants(m admission.Miss) bool {
	return o.source.Wants(m, o.tier.pool.Free() > 0 || o.warms > 0, o.share.outbid) && o.tier.mayWrite()
}

// markOutbid runs under the lock.
func (t *Tier) markOutbid() {
	for _, sh := range t.shares {
		sh.outbid = admission.IsOutbid(t.config.Policy, t.pool.Status(sh.partition), sh.stored, len(t.slotOf))
	}
}

// widen is the tier's [cache.Tier.Widen]. On a slow source, a block takes little
// longer to read than a page. A block that the tier has is read only in part.
func (o *object) widen(first, end int64) (int64, int64) {
	if !o.current() {
		return first, end
	}
	t := o.tier
	pages := t.blockSize / int64(t.config.PageSize)
	t.mu.Lock()
	defer t.mu.Unlock()
	firstBlock, endBlock := first/pages, (end+pages-1)/pages
	wideFirst, wideEnd := first, end
	if first%pages != 0 && t.find(o.base+uint64(firstBlock)) == 0 {
		wideFirst = firstBlock * pages
	}
	if end%pages != 0 && t.find(o.base+uint64(endBlock-1)) == 0 {
		wideEnd = endBlock * pages
	}
	if wideEnd-wideFirst > end-first && o.wants(o.classify(firstBlock, endBlock)) {
		return wideFirst, wideEnd
	}
	return first, end
}

// offer shows the tier bytes that came from below, and how long they took.
// drops is the device's count from before they were read.
func (o *object) offer(data []byte, off int64, took time.Duration, drops uint64) {
	t := o.tier
	cells := aligned.Get(int(t.slotSize))
	defer aligned.Put(cells)
	t.mu.Lock()
	defer t.mu.Unlock()
	o.source.Observe(took, len(data))
	o.compareSpeeds()
	stored, end := 0, off+int64(len(data))
	firstBlock, endBlock := off/t.blockSize, (end+t.blockSize-1)/t.blockSize
	m := o.classify(firstBlock, endBlock)
	wanted := o.wants(m)
	o.source.Note(m)
	for block := firstBlock; block < endBlock && o.source.Storing; block++ {
		start, position := block*t.blockSize, o.base+uint64(block)
		stop := min(start+t.blockSize, o.size)
		if t.recent.Add(position); !wanted || start < off || stop > end || t.find(position) != 0 || !t.mayWrite() {
			continue
		}
		t.mu.Unlock()
		e := entry{position: position, stamp: rand.Uint32()}
		encodeBlock(cells, data[start-off:stop-off], o.seed, &e)
		t.mu.Lock()
		if o.written {
			e.flags = unflushed
		}
		if o.drops == drops && !o.closed && o.current() && t.find(position) == 0 && t.store(o.share, e, o.tag, cells) {
			o.markIfUnsynced()
			o.holdIfWarming(position)
			if stored++; o.written {
				o.unflushed = append(o.unflushed, position)
			}
		}
	}
	if stored == 0 || o.closed {
		return
	}
	o.share.stored += stored
	// The policy divides the tier by the waiting that it saves.
	saved := max(took-t.speed.timeFor(int64(len(data)), t.blockSize), 1)
	if t.pool.Observe(o.share.partition, time.Since(t.started), saved, stored) {
		t.evictSurplus()
	}
}
