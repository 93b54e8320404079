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
	// sweep looks at the next page of a queue that is not empty. Either that page
	// is the victim, and stays queued, or it gets another chance. With force it
	// is always the victim.
	sweep(force bool) (f Frame, victim bool)
}

// A rankedQueue can compare its next page with those of other partitions.
type rankedQueue interface {
	queue
	lowest() rank
}

// A queueFamily makes the queues of one policy, and holds the state that the
// queues of all partitions share.
type queueFamily interface {
	newQueue(pt *part) queue
	// grow makes room for that many frames.
	grow(frames int)
}

// recency is the family of LRU and Clock queues.
type recency struct {
	pool *Pool
	// stamps orders the frames by when they were last queued. It is kept only
	// if the pool has a ranking, which compares pages across partitions.
	stamps   []uint64
	sequence uint64
}

func (r *recency) newQueue(*part) queue {
	if r.pool.design.order == byClock {
		return &clockQueue{lruQueue{recency: r}}
	}
	return &lruQueue{recency: r}
}

func (r *recency) grow(frames int) {
	if r.pool.ranking != nil {
		r.stamps = extended(r.stamps, frames)
	}
}

// lruQueue keeps the least recently used page at the head.
type lruQueue struct {
	*recency
	pages list
}

func (q *lruQueue) push(f Frame) {
	q.pages.pushBack(q.pool.nodes, f)
	if q.stamps != nil {
		q.sequence++
		q.stamps[f] = q.sequence
	}
}

func (q *lruQueue) remove(f Frame) { q.pages.remove(q.pool.nodes, f) }

func (q *lruQueue) touch(f Frame) {
	q.remove(f)
	q.push(f)
}

func (q *lruQueue) moved(from, to Frame) {
	q.pages.relink(q.pool.nodes, to)
	if q.stamps != nil {
		q.stamps[to] = q.stamps[from]
	}
}

func (q *lruQueue) sweep(bool) (Frame, bool) { return q.pages.head, true }

func (q *lruQueue) lowest() rank { return rank{sequence: q.stamps[q.pages.head]} }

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
