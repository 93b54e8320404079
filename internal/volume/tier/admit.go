package tier

import (
	"math/bits"
	"slices"
	"time"
)

// recentPerBlock makes the tier remember misses for longer than the policy
// remembers victims, so that it hides no returning block from the policy.
const recentPerBlock = 4

// recentMisses lets a block into a full tier only at its second miss. A scan
// therefore causes no writes and evicts nothing. Tier.mu guards it.
type recentMisses struct {
	tags []uint8 // a byte of each position's hash; a newer miss overwrites an older
	// latest are the last few first misses. Small reads in a row miss one block
	// several times, and that counts as once.
	latest [32]uint64
	next   int
}

func (r *recentMisses) locate(position uint64) (place *uint8, tag uint8) {
	key := policyKey(position)
	i, _ := bits.Mul64(key, uint64(len(r.tags)))
	return &r.tags[i], max(uint8(key), 1)
}

func (r *recentMisses) has(position uint64) bool {
	place, tag := r.locate(position)
	return *place == tag && !slices.Contains(r.latest[:], position)
}

func (r *recentMisses) add(position uint64) {
	if place, tag := r.locate(position); *place != tag {
		*place, r.latest[r.next] = tag, position
		r.next = (r.next + 1) % len(r.latest)
	}
}

// wants reports whether the tier would store a block now. The caller holds the lock.
func (o *object) wants(block int64) bool {
	t, position := o.tier, o.base+uint64(block)
	return o.source.storing && t.find(position) == 0 && (t.pool.Free() > 0 || o.warms > 0 || t.recent.has(position)) && t.mayWrite()
}

// widen is the tier's [cache.Tier.Widen]. On a slow source, a block takes little
// longer to read than a page.
func (o *object) widen(first, end int64) (int64, int64) {
	if !o.current() {
		return first, end
	}
	t := o.tier
	pages := t.blockSize / int64(t.config.PageSize)
	t.mu.Lock()
	defer t.mu.Unlock()
	if first%pages != 0 && o.wants(first/pages) {
		first -= first % pages
	}
	if end%pages != 0 && o.wants(end/pages) {
		end += pages - end%pages
	}
	return first, end
}

// offer shows the tier bytes that came from below, and how long they took.
// drops is the device's count from before they were read.
func (o *object) offer(data []byte, off int64, took time.Duration, drops uint64) {
	t := o.tier
	t.mu.Lock()
	defer t.mu.Unlock()
	o.source.observe(took, len(data))
	o.compareSpeeds()
	stored, end := 0, off+int64(len(data))
	for block := off / t.blockSize; block*t.blockSize < end && o.source.storing; block++ {
		start, position := block*t.blockSize, o.base+uint64(block)
		stop := min(start+t.blockSize, o.size)
		if start < off || stop > end || !o.wants(block) {
			t.recent.add(position)
			continue
		}
		t.mu.Unlock()
		bytes := data[start-off : stop-off]
		if int64(len(bytes)) < t.blockSize {
			bytes = append(make([]byte, 0, t.blockSize), bytes...)[:t.blockSize]
		}
		e := entry{position: position, sum: blockSum(o.seed, position, bytes)}
		t.mu.Lock()
		if o.written {
			e.flags = unflushed
		}
		if o.drops == drops && !o.closed && o.current() && t.find(position) == 0 && t.store(o.share, e, bytes) {
			o.holdIfWarming(position)
			if stored++; o.written {
				o.unflushed = append(o.unflushed, position)
			}
		}
	}
	if stored == 0 || o.closed {
		return
	}
	// The policy divides the tier by the waiting that it saves.
	saved := max(took-t.speed.timeFor(int64(len(data)), t.blockSize), 1)
	if t.pool.Observe(o.share.partition, time.Since(t.started), saved, stored) {
		t.evictSurplus()
	}
}
