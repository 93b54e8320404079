package advise

import (
	"math/bits"
	"slices"
)

// A stack computes LRU stack distances: how deep in an LRU list each page is
// when it is used again. To bound its memory it samples pages by hash, as SHARDS
// does (Waldspurger et al., FAST 2015), and halves the sample when it is full.
type stack struct {
	// slots maps a page to its index in keys. Each use appends the page to keys, and
	// vacates its previous slot.
	slots map[uint64]int32
	keys  []uint64
	// vacated is a Fenwick tree that counts the vacated slots.
	vacated  []int32
	halvings int
}

func (s *stack) sampled(key uint64) bool { return bits.LeadingZeros64(key) >= s.halvings }

// weight returns how many pages each sampled page stands for.
func (s *stack) weight() int64 { return 1 << s.halvings }

// depth returns the number of distinct pages so far.
func (s *stack) depth() int64 { return int64(len(s.slots)) << s.halvings }

// use moves a sampled page to the top, and returns how many pages were above it.
// For a new page that is all of them.
func (s *stack) use(key uint64) (above int64, known bool) {
	if len(s.keys) == len(s.vacated) {
		s.compact()
	}
	slot, known := s.slots[key]
	above = s.depth()
	if known {
		below := slot
		for i := slot; i > 0; i &= i - 1 {
			below -= s.vacated[i-1]
		}
		above -= int64(below+1) << s.halvings
		for i := int(slot); i < len(s.vacated); i |= i + 1 {
			s.vacated[i]++
		}
	}
	s.slots[key], s.keys = int32(len(s.keys)), append(s.keys, key)
	return above, known
}

// limit halves the sample until it has no more than most pages.
func (s *stack) limit(most int) {
	for len(s.slots) > most {
		s.halvings++
		s.compact()
	}
}

// compact drops the vacated slots, and the pages that are no longer sampled.
func (s *stack) compact() {
	slots, kept := make(map[uint64]int32, len(s.slots)), s.keys[:0]
	for slot, key := range s.keys {
		if s.sampled(key) && s.slots[key] == int32(slot) {
			slots[key], kept = int32(len(kept)), append(kept, key)
		}
	}
	room := 3*len(kept) + 64
	s.slots, s.keys, s.vacated = slots, slices.Grow(kept, room), make([]int32, len(kept)+room)
}
