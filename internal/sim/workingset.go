package sim

import (
	"math/bits"

	"github.com/ballastcache/ballast/cache/policy"
)

// maxWorkingSetSlots bounds a workingSet at 16 MiB.
const maxWorkingSetSlots = 1 << 20

// A workingSet counts distinct pages in bounded memory. It keeps a bitmap for
// each group of 64 pages, and is exact until its table is full. Each time the
// table fills, it discards half of the groups by hash, and scales up the count
// to match.
type workingSet struct {
	slots        []pageGroup // open addressing; a power of two
	used         int
	halvings     uint
	prefetchSink uint64
}

type pageGroup struct {
	hash  uint64
	pages uint64 // 0 marks an empty slot
}

func groupHash(key uint64) uint64 { return policy.Key(0, int64(key/64)) }

// prefetch loads the memory that add will read for each key, as Index.prefetch does.
func (w *workingSet) prefetch(keys []uint64) {
	if len(w.slots) == 0 {
		return
	}
	sum := uint64(0)
	for _, key := range keys {
		sum += w.slots[groupHash(key)&uint64(len(w.slots)-1)].hash
	}
	w.prefetchSink = sum
}

// add records the pages with keys from first on.
func (w *workingSet) add(first uint64, count int64) {
	for count > 0 {
		n := min(count, int64(64-first%64))
		w.insert(pageGroup{groupHash(first), ^uint64(0) >> (64 - n) << (first % 64)})
		first, count = first+uint64(n), count-n
	}
}

func (w *workingSet) insert(g pageGroup) {
	if 4*w.used >= 3*len(w.slots) {
		w.rebuild()
	}
	if uint(bits.LeadingZeros64(g.hash)) < w.halvings {
		return
	}
	for i := g.hash; ; i++ {
		slot := &w.slots[i&uint64(len(w.slots)-1)]
		if slot.pages == 0 {
			slot.hash = g.hash
			w.used++
		}
		if slot.hash == g.hash {
			slot.pages |= g.pages
			return
		}
	}
}

func (w *workingSet) rebuild() {
	old := w.slots
	if len(old) == maxWorkingSetSlots {
		w.halvings++
	}
	w.slots, w.used = make([]pageGroup, min(max(4*len(old), 1<<10), maxWorkingSetSlots)), 0
	for _, g := range old {
		if g.pages != 0 {
			w.insert(g)
		}
	}
}

func (w *workingSet) count() (pages int64, exact bool) {
	for _, g := range w.slots {
		pages += int64(bits.OnesCount64(g.pages))
	}
	return pages << w.halvings, w.halvings == 0
}
