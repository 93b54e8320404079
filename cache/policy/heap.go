package policy

// A rank orders pages across partitions: the least credit goes first, then the oldest.
type rank struct {
	credit   float64
	sequence uint64
}

func (r rank) below(o rank) bool {
	return r.credit < o.credit || r.credit == o.credit && r.sequence < o.sequence
}

type heapEntry struct {
	rank rank
	id   uint32
}

// rankHeap is a min-heap that can find an entry by its id. It is on the path
// of every miss, where container/heap would allocate for each push.
type rankHeap struct {
	entries []heapEntry
	index   *[]uint32 // positions by id; heaps with distinct ids may share it
}

func (h *rankHeap) push(id uint32, r rank) {
	h.entries = append(h.entries, heapEntry{})
	h.sift(len(h.entries)-1, heapEntry{r, id})
}

func (h *rankHeap) update(id uint32, r rank) { h.sift(int((*h.index)[id]), heapEntry{r, id}) }

func (h *rankHeap) rename(from, to uint32) {
	at := (*h.index)[from]
	h.entries[at].id, (*h.index)[to] = to, at
}

func (h *rankHeap) remove(id uint32) {
	at, end := int((*h.index)[id]), len(h.entries)-1
	last := h.entries[end]
	h.entries = h.entries[:end]
	if at < end {
		h.sift(at, last)
	}
	if cap(h.entries) > 2*end+64 {
		h.entries = extended(h.entries, end) // otherwise every partition would keep the memory of its largest size
	}
}

// sift puts e where it belongs, starting from the hole at position at.
func (h *rankHeap) sift(at int, e heapEntry) {
	entries, index := h.entries, *h.index
	for {
		next := (at - 1) / 2
		if at == 0 || !e.rank.below(entries[next].rank) {
			next = 2*at + 1
			if next+1 < len(entries) && entries[next+1].rank.below(entries[next].rank) {
				next++
			}
			if next >= len(entries) || !entries[next].rank.below(e.rank) {
				break
			}
		}
		entries[at] = entries[next]
		index[entries[at].id] = uint32(at)
		at = next
	}
	entries[at], index[e.id] = e, uint32(at)
}
