package tier

import (
	"cmp"
	"math/bits"
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/partition"
)

// A full tier is careful about what it writes. Blocks that are read in order get in
// only at their second miss, so a scan writes and evicts nothing. Other blocks get
// in at once, but only while enough of their device's misses are repeats.
const (
	// recentPerBlock makes the tier remember misses for as long as the policy
	// remembers victims, so that it hides no returning block from the policy.
	recentPerBlock = 3
	// A read of more than maxRandomBlocks counts as being in order.
	maxRandomBlocks = 8
	// minRepeats is the share of a device's last repeatMemory random misses that
	// must be repeats.
	minRepeats   = 0.05
	repeatMemory = 64
	// A device that the policy has left less than one part in outbidShare would only
	// churn that part. It stores one stretch of sampleBlocks in sampleRate, which
	// is enough for the policy to notice if its blocks become worth more.
	outbidShare  = 32
	sampleRate   = 16
	sampleBlocks = 8
)

// recentMisses remembers which blocks have missed. Tier.mu guards it.
type recentMisses struct {
	sets []missSet
	// latest are the last few first misses. Small reads in a row miss one block
	// several times, and that counts as once.
	latest [64]uint64
	next   int
}

// missSet holds two bytes of the hashes of a few positions, newest first.
type missSet [4]uint16

func newRecentMisses(blocks int) recentMisses {
	return recentMisses{sets: make([]missSet, 1+recentPerBlock*blocks/len(missSet{}))}
}

func (r *recentMisses) locate(position uint64) (set *missSet, tag uint16) {
	key := policyKey(position)
	i, _ := bits.Mul64(key, uint64(len(r.sets)))
	return &r.sets[i], max(uint16(key), 1)
}

func (r *recentMisses) has(position uint64) bool {
	set, tag := r.locate(position)
	return slices.Contains(set[:], tag) && !slices.Contains(r.latest[:], position)
}

func (r *recentMisses) add(position uint64) {
	if set, tag := r.locate(position); !slices.Contains(set[:], tag) {
		*set, r.latest[r.next] = missSet{tag, set[0], set[1], set[2]}, position
		r.next = (r.next + 1) % len(r.latest)
	}
}

// miss describes the blocks of one read that the tier lacks.
type miss struct{ some, repeats, inOrder, sampled bool }

// classify runs under the lock.
func (o *object) classify(first, end int64) miss {
	t, missing, returning := o.tier, 0, 0
	for position := o.base + uint64(first); position != o.base+uint64(end); position++ {
		if t.find(position) == 0 {
			if missing++; t.recent.has(position) {
				returning++
			}
		}
	}
	return miss{
		some: missing > 0, repeats: 2*returning >= missing,
		sampled: policyKey(o.base+uint64(first)/sampleBlocks)%sampleRate == 0,
		// A walk through small files reads the first block of each.
		inOrder: first == 0 || end-first > maxRandomBlocks || slices.Contains(t.recent.latest[:], o.base+uint64(first)-1),
	}
}

// wants reports whether the tier would now store a miss. Its blocks get in together
// or not at all, since a read that finds only some of them waits as long as one
// that finds none. The caller holds the lock.
func (o *object) wants(m miss) bool {
	t := o.tier
	deserves := (m.repeats || !m.inOrder && o.repeats >= minRepeats) && (m.sampled || !o.share.outbid)
	return m.some && o.source.storing && t.mayWrite() && (t.pool.Free() > 0 || o.warms > 0 || deserves)
}

// markOutbid finds the devices that have had their chance, and whose blocks the
// default policy still values below its price. The caller holds the lock.
func (t *Tier) markOutbid() {
	frames := len(t.slotOf)
	for _, sh := range t.shares {
		sh.outbid = cmp.Or(t.config.Policy, policy.Default) == policy.Default && sh.stored > frames/4 &&
			sh.blocks < frames/outbidShare && t.pool.Status(sh.partition).State == partition.Cool
	}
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
	firstBlock, endBlock := first/pages, (end+pages-1)/pages
	if (first%pages != 0 || end%pages != 0) && o.wants(o.classify(firstBlock, endBlock)) {
		return firstBlock * pages, endBlock * pages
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
	firstBlock, endBlock := off/t.blockSize, (end+t.blockSize-1)/t.blockSize
	m := o.classify(firstBlock, endBlock)
	wanted := o.wants(m)
	if m.some && !m.inOrder {
		if o.repeats *= 1 - 1.0/repeatMemory; m.repeats {
			o.repeats += 1.0 / repeatMemory
		}
	}
	for block := firstBlock; block < endBlock && o.source.storing; block++ {
		start, position := block*t.blockSize, o.base+uint64(block)
		stop := min(start+t.blockSize, o.size)
		if t.recent.add(position); !wanted || start < off || stop > end || t.find(position) != 0 || !t.mayWrite() {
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
	o.share.stored += stored
	// The policy divides the tier by the waiting that it saves.
	saved := max(took-t.speed.timeFor(int64(len(data)), t.blockSize), 1)
	if t.pool.Observe(o.share.partition, time.Since(t.started), saved, stored) {
		t.evictSurplus()
	}
}
