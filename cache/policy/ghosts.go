package policy

import "math/bits"

const (
	ghostsPerFrame = 3
	ghostWays      = 8
	minGhostSets   = 64
	// oldestGhost is the age at which a ghost is dropped, well before it wraps.
	oldestGhost = 1 << 31
)

// A ghost stands for a page that was evicted.
type ghost struct {
	left uint32 // the pool's count of admissions when it went
	used uint32 // and when it was last known to be used
	part uint16
	tag  uint16 // a fingerprint of its key, and fromMain; 0 in an empty slot
}

const fromMain = 1 // the bit of a tag that says which queue the page left

func (g ghost) list() uint16 { return g.tag & fromMain }

// ghostTable remembers evicted pages in a set-associative table. A full set
// forgets the ghost with the most evictions of its own partition after it, so a
// device that misses all the time cannot flush the ghosts of the others.
type ghostTable struct {
	sets          [][ghostWays]ghost
	evictionShare []float32 // each partition's recent share of all evictions
	cursor        int       // the set that nextSet returned last
}

func (t *ghostTable) resize(frames int) {
	t.sets = make([][ghostWays]ghost, max(minGhostSets, frames*ghostsPerFrame/ghostWays))
	t.cursor = 0
}

// noteEvictions records a partition's evictions for each admission in an epoch.
func (t *ghostTable) noteEvictions(part int, rate, keep float64) {
	t.evictionShare[part] += (float32(rate) - t.evictionShare[part]) * float32(1-keep)
}

func (t *ghostTable) locate(key uint64) (set *[ghostWays]ghost, tag uint16) {
	at, _ := bits.Mul64(key, uint64(len(t.sets)))
	return &t.sets[at], max(uint16(key)&^fromMain, 2)
}

func (t *ghostTable) add(n *node, key uint64, now uint32) {
	set, tag := t.locate(key)
	slot, deepest := 0, float32(-1)
	for i, g := range set {
		if g.tag == 0 {
			slot = i
			break
		}
		if depth := float32(now-g.left) * t.evictionShare[g.part]; depth > deepest {
			slot, deepest = i, depth
		}
	}
	set[slot] = ghost{left: now, used: n.born, part: n.part, tag: tag | listOf(n)}
}

// take removes and returns a page's ghost.
func (t *ghostTable) take(part uint16, key uint64) (g ghost, found bool) {
	set, tag := t.locate(key)
	for i := range set {
		if g := set[i]; g.tag&^fromMain == tag && g.part == part {
			set[i] = ghost{}
			return g, true
		}
	}
	return ghost{}, false
}

// nextSet steps through the table, round and round.
func (t *ghostTable) nextSet() *[ghostWays]ghost {
	t.cursor = (t.cursor + 1) % len(t.sets)
	return &t.sets[t.cursor]
}
