package policy

// landlordState is what the partitions' queues share under LANDLORD. Raising
// the floor stands in for taking rent from every page.
type landlordState struct {
	floor float64
	costs []float32 // what each page cost when it came in
	index []uint32  // each frame's position in its partition's heap
}

// landlordQueue keeps the page with the least credit on top.
type landlordQueue struct {
	pool *Pool
	part *part
	heap rankHeap
}

func (q *landlordQueue) fullCredit(f Frame) rank {
	p := q.pool
	p.sequence++
	return rank{p.landlord.floor + float64(p.landlord.costs[f]), p.sequence}
}

func (q *landlordQueue) push(f Frame) {
	q.pool.landlord.costs[f] = float32(q.part.pageCost())
	q.heap.push(uint32(f), q.fullCredit(f))
}

func (q *landlordQueue) remove(f Frame) { q.heap.remove(uint32(f)) }

func (q *landlordQueue) touch(f Frame) { q.heap.update(uint32(f), q.fullCredit(f)) }

func (q *landlordQueue) moved(from, to Frame) {
	costs := q.pool.landlord.costs
	costs[to] = costs[from]
	q.heap.rename(uint32(from), uint32(to))
}

func (q *landlordQueue) sweep(bool) (Frame, bool) { return Frame(q.heap.entries[0].id), true }

func (q *landlordQueue) lowest() rank { return q.heap.entries[0].rank }
