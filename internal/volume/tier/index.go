package tier

import (
	"iter"
	"math/bits"
	"runtime"

	"github.com/ballastcache/ballast/cache/policy"
)

// Everything in this file runs under Tier.mu.

type (
	// slot is a place for one block in the data file, counted from 1. Zero is none.
	slot      uint32
	segmentID int32
)

// entry describes the block in a slot.
type entry struct {
	// position is the object's base plus the block's number. Bases are hashes, so
	// two objects could collide, and the checksum then tells them apart.
	position uint64
	// stamp is random, and tells the block from one that the slot held before.
	stamp uint32
	next  slot // in the same bucket
	frame policy.Frame
	share uint16
	flags uint8
}

// An entry is in its bucket while it is live or recorded.
const (
	live = 1 << iota // it may be served
	// recorded entries may be listed in the index file, so a crash could bring
	// them back even if they are no longer live.
	recorded
	staged // its bytes are still in memory
	// An unflushed block may hold a write that its source has not made durable.
	// It is flushing once a flush of the source has begun.
	unflushed
	flushing
)

type segment struct {
	live, linked uint8 // entries
	busy         bool  // it is free, or being loaded, filled or cleaned
}

// share is one device's part of the tier. It outlives the device, so that the
// blocks are there when that comes back.
type share struct {
	id        uint32 // as in the index file
	partition int    // in the pool
	blocks    int
	hits      uint64
	stored    int  // blocks, in this run
	outbid    bool // see [admission.IsOutbid]
	users     int
	// volatile blocks are never recorded.
	volatile bool
}

// index finds blocks. It holds no pointer for each block, so the garbage
// collector never walks it.
type index struct {
	pool     *policy.Pool
	entries  []entry // by slot
	buckets  []slot
	slotOf   []slot // by frame
	tagOf    []tag  // by frame
	segments []segment
	free     []segmentID // the next one to use comes last

	shares      map[uint32]*share
	byPartition []*share
}

func newIndex(pool *policy.Pool, segments, perSegment int) index {
	x := index{
		pool: pool, entries: make([]entry, 1+segments*perSegment), buckets: make([]slot, 1+segments*perSegment/2),
		slotOf: make([]slot, pool.Free()), tagOf: make([]tag, pool.Free()), segments: make([]segment, segments), shares: map[uint32]*share{},
	}
	for i := range x.segments {
		x.segments[i].busy = true
	}
	return x
}

func (t *Tier) segmentOf(s slot) segmentID     { return segmentID(int(s-1) / t.perSegment) }
func (t *Tier) firstSlot(id segmentID) slot    { return slot(int(id)*t.perSegment + 1) }
func (t *Tier) slotOffset(s slot) int64        { return probeSize + int64(s-1)*t.slotSize }
func (t *Tier) entriesOf(id segmentID) []entry { return t.entries[t.firstSlot(id):][:t.perSegment] }

func policyKey(position uint64) uint64 { return policy.Key(0, int64(position)) }

func (x *index) bucket(position uint64) *slot {
	i, _ := bits.Mul64(policyKey(position), uint64(len(x.buckets)))
	return &x.buckets[i]
}

// at yields the entries of a position, live or not. The loop may unlink them.
func (x *index) at(position uint64) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for s := *x.bucket(position); s != 0; {
			e := x.entries[s]
			if e.position == position && !yield(s) {
				return
			}
			s = e.next
		}
	}
}

// find returns the live entry of a position, or zero.
func (x *index) find(position uint64) slot {
	for s := range x.at(position) {
		if x.entries[s].flags&live != 0 {
			return s
		}
	}
	return 0
}

// link puts an entry in an empty slot.
func (t *Tier) link(s slot, e entry) {
	bucket, seg := t.bucket(e.position), &t.segments[t.segmentOf(s)]
	e.next, *bucket = *bucket, s
	t.entries[s] = e
	seg.linked++
	if e.flags&live != 0 {
		seg.live++
		t.slotOf[e.frame] = s
		t.byPartition[e.share].blocks++
	}
}

// unlink empties the slot of an entry that is neither live nor recorded.
func (t *Tier) unlink(s slot) {
	link := t.bucket(t.entries[s].position)
	for *link != s {
		link = &t.entries[*link].next
	}
	*link, t.entries[s] = t.entries[s].next, entry{}
	t.segments[t.segmentOf(s)].linked--
	t.freeIfEmpty(t.segmentOf(s))
}

func (t *Tier) freeIfEmpty(id segmentID) {
	if seg := &t.segments[id]; seg.linked == 0 && !seg.busy {
		seg.busy = true
		t.free = append(t.free, id)
	}
}

// release ends the loading, filling or cleaning of a segment.
func (t *Tier) release(id segmentID) {
	t.segments[id].busy = false
	t.freeIfEmpty(id)
}

// retire ends a live entry whose frame the pool has taken back, or has moved.
func (t *Tier) retire(s slot) {
	e := &t.entries[s]
	e.flags &^= live
	t.segments[t.segmentOf(s)].live--
	t.byPartition[e.share].blocks--
	if e.flags&recorded != 0 {
		t.dirty[t.segmentOf(s)] = struct{}{}
	} else {
		t.unlink(s)
	}
}

// kill gives up a slot's block, if it is live.
func (t *Tier) kill(s slot) {
	if e := t.entries[s]; e.flags&live != 0 {
		t.pool.Remove(e.frame)
		t.retire(s)
	}
}

// takeFrame asks the policy for room, and retires its victim.
func (t *Tier) takeFrame(sh *share, position uint64, tag tag, why policy.Origin) (policy.Frame, bool) {
	frame, evicted, ok := t.pool.Admit(sh.partition, policyKey(position), why)
	if evicted {
		t.retire(t.slotOf[frame])
	}
	if ok {
		t.tagOf[frame] = tag
		t.storedTags.add(tag)
	}
	return frame, ok
}

func (t *Tier) evictSurplus() {
	for frame, ok := t.pool.Surplus(); ok; frame, ok = t.pool.Surplus() {
		t.retire(t.slotOf[frame])
	}
}

// shareFor returns nil only if there are more devices than the pool can take.
func (x *index) shareFor(id uint32) *share {
	if sh := x.shares[id]; sh != nil {
		return sh
	}
	sh := &share{id: id}
	var err error
	if sh.partition, err = x.pool.AddPartition(sh.config(1)); err != nil {
		return nil
	}
	if sh.partition == len(x.byPartition) {
		x.byPartition = append(x.byPartition, nil)
	}
	x.shares[id], x.byPartition[sh.partition] = sh, sh
	return sh
}

func (sh *share) config(weight float64) policy.PartitionConfig {
	return policy.PartitionConfig{Weight: weight, Hits: func() uint64 { return sh.hits }}
}

func (x *index) removeIdleShares() {
	for id, sh := range x.shares {
		if sh.users == 0 && sh.blocks == 0 {
			x.pool.RemovePartition(sh.partition)
			delete(x.shares, id)
		}
	}
}

// slotsPerTurn is how many slots a long job handles before others get the lock.
const slotsPerTurn = 4096

// killWhere walks the whole index, and releases the lock now and then. The log
// may move a block past the walk meanwhile, so it walks the frames, which stay.
func (t *Tier) killWhere(matches func(*entry) bool) {
	for frame := range t.slotOf {
		if s := t.slotOf[frame]; t.entries[s].flags&live != 0 && matches(&t.entries[s]) {
			t.kill(s)
		}
		t.yieldLock(uint64(frame))
	}
}

func (t *Tier) yieldLock(step uint64) {
	if step%slotsPerTurn == slotsPerTurn-1 {
		t.mu.Unlock()
		runtime.Gosched()
		t.mu.Lock()
	}
}

// killRange gives up count blocks from a position on. It reports whether the
// index file may still list any of them.
func (t *Tier) killRange(first, count uint64) (mayBeRecorded bool) {
	if count > uint64(len(t.slotOf)) {
		t.killWhere(func(e *entry) bool { return e.position-first < count })
		return true
	}
	for i := range count {
		for s := range t.at(first + i) {
			mayBeRecorded = mayBeRecorded || t.entries[s].flags&recorded != 0
			t.kill(s)
		}
		t.yieldLock(i)
	}
	return mayBeRecorded
}
