package policy

// A queue orders the evictable pages of one partition. It is all that an
// in-partition policy has to implement.
type queue interface {
	push(f Frame)
	remove(f Frame)
	// touch records a hit. Queues that read the use bits never get the call.
	touch(f Frame)
	// moved says that the page and the node of from are now at to.
	moved(from, to Frame)
	// sweep looks at the next page of a queue that is not empty. It returns it
	// as the victim, still queued, or, unless forced, spares it.
	sweep(force bool) (f Frame, victim bool)
}

// A rankedQueue can compare its next page with those of other partitions.
type rankedQueue interface {
	queue
	lowest() rank
}

func (p *Pool) newQueue(pt *part) queue {
	switch p.design.order {
	case byClock:
		return &clockQueue{lruQueue{pool: p}}
	case byProbation:
		return &probationQueue{pool: p, part: pt, share: firstShare}
	case byCredit:
		return &landlordQueue{pool: p, part: pt, heap: rankHeap{index: &p.landlord.index}}
	default:
		return &lruQueue{pool: p}
	}
}

// lruQueue keeps the least recently used page at the head.
type lruQueue struct {
	pool  *Pool
	pages list
}

func (q *lruQueue) push(f Frame) {
	p := q.pool
	q.pages.pushBack(p.nodes, f)
	if p.stamps != nil {
		p.sequence++
		p.stamps[f] = p.sequence
	}
}

func (q *lruQueue) remove(f Frame) { q.pages.remove(q.pool.nodes, f) }

func (q *lruQueue) touch(f Frame) {
	q.remove(f)
	q.push(f)
}

func (q *lruQueue) moved(from, to Frame) {
	q.pages.relink(q.pool.nodes, to)
	if stamps := q.pool.stamps; stamps != nil {
		stamps[to] = stamps[from]
	}
}

func (q *lruQueue) sweep(bool) (Frame, bool) { return q.pages.head, true }

func (q *lruQueue) lowest() rank { return rank{sequence: q.pool.stamps[q.pages.head]} }

// clockQueue is Clock with its hand at the head. Pages enter with the use bit clear.
type clockQueue struct{ lruQueue }

func (q *clockQueue) sweep(force bool) (Frame, bool) {
	f := q.pages.head
	if force || !q.pool.used.take(f) {
		return f, true
	}
	q.touch(f)
	return f, false
}
