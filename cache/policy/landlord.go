package policy

// landlord is the family of LANDLORD's queues. The algorithm takes rent from
// every page at each eviction. Here new credit is instead added to the last
// victim's, which gives the same order without visiting every page.
type landlord struct {
	ranking  *ranking
	sequence uint64    // breaks ties between equal credits
	costs    []float32 // what each page cost when it came in
	index    []uint32  // each frame's position in its partition's heap
}

func (l *landlord) newQueue(pt *part) queue {
	return &landlordQueue{landlord: l, part: pt, heap: rankHeap{index: &l.index}}
}

func (l *landlord) grow(frames int) {
	l.costs, l.index = extended(l.costs, frames), extended(l.index, frames)
}

// landlordQueue keeps the page with the least credit on top.
type landlordQueue struct {
	*landlord
	part *part
	heap rankHeap
}

func (q *landlordQueue) fullCredit(f Frame) rank {
	q.sequence++
	return rank{q.ranking.evictedCredit + float64(q.costs[f]), q.sequence}
}

func (q *landlordQueue) push(f Frame) {
	q.costs[f] = float32(q.part.pageCost())
	q.heap.push(uint32(f), q.fullCredit(f))
}

func (q *landlordQueue) remove(f Frame) { q.heap.remove(uint32(f)) }

func (q *landlordQueue) touch(f Frame) { q.heap.update(uint32(f), q.fullCredit(f)) }

func (q *landlordQueue) moved(from, to Frame) {
	q.costs[to] = q.costs[from]
	q.heap.rename(uint32(from), uint32(to))
}

func (q *landlordQueue) sweep(bool) (Frame, bool) { return Frame(q.heap.entries[0].id), true }

func (q *landlordQueue) lowest() rank { return q.heap.entries[0].rank }
