package cache

import (
	"math/bits"
	"sync/atomic"

	"github.com/ballastcache/ballast/cache/policy"
)

// index maps keys to frames by linear probing. It changes under Cache.mu and
// is read without it. Such a reader may miss an entry that is being moved, and
// then asks again under the lock; it checks what it finds against the frame.
type index struct {
	slots  []atomic.Uint64
	mask   uint32
	memory *region
}

// entry is a key's hash beside its frame number plus one. Zero is no entry.
type entry uint64

func newEntry(hash uint32, f policy.Frame) entry { return entry(hash)<<32 | entry(f+1) }
func (e entry) hash() uint32                     { return uint32(e >> 32) }
func (e entry) frame() policy.Frame              { return policy.Frame(e) - 1 }

func hashKey(object uint32, page int64) uint32 {
	high, low := bits.Mul64(uint64(page)^0x2545f4914f6cdd1d, (uint64(object)<<1|1)*0x9e3779b97f4a7c15)
	return uint32((high ^ low) * 0xd6e8feb86659fd93 >> 32)
}

// newIndex makes a table that is at most half full, so that a lookup seldom
// leaves its first cache line.
func newIndex(frames int) (*index, error) {
	slots := 1 << bits.Len(uint(2*frames))
	if slots == 4*frames && frames > 1 {
		slots /= 2
	}
	memory, err := reserve(slots * 8)
	if err != nil {
		return nil, err
	}
	x := &index{slots: viewAs[atomic.Uint64](memory)[:slots], mask: uint32(slots - 1), memory: memory}
	return x, memory.commit(slots * 8)
}

func (x *index) at(slot uint32) entry { return entry(x.slots[slot&x.mask].Load()) }

func (x *index) set(slot uint32, e entry) { x.slots[slot&x.mask].Store(uint64(e)) }

func (x *index) insert(e entry) {
	slot := e.hash()
	for x.at(slot) != 0 {
		slot++
	}
	x.set(slot, e)
}

// remove closes the gap with later entries, so there are no tombstones.
func (x *index) remove(e entry) {
	gap := e.hash()
	for x.at(gap) != e {
		gap++
	}
	for slot := gap + 1; x.at(slot) != 0; slot++ {
		if later := x.at(slot); (slot-later.hash())&x.mask >= (slot-gap)&x.mask {
			x.set(gap, later)
			gap = slot
		}
	}
	x.set(gap, 0)
}

func (x *index) copyTo(other *index) {
	for slot := range x.slots {
		if e := x.at(uint32(slot)); e != 0 {
			other.insert(e)
		}
	}
}
