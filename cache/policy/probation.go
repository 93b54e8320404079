package policy

// probationQueue is a Clock that scans and loops cannot flush. New pages serve
// a probation in a small FIFO, and join the main clock only if they are used
// there, or come back soon after they were evicted.
//
// A node's level is 0 on probation. In the main clock it is 1, plus the laps
// of the hand that the page's hits have paid for.
type probationQueue struct {
	pool   *Pool
	lists  [2]list // probation, and main at index fromMain
	recent [2]horizon
	share  float64 // of the pages, how many should be on probation
}

const (
	onProbation = 0

	// topLevel lets a page that is hit often survive two idle laps.
	topLevel = 3
	// firstShare is S3-FIFO's. The share then adapts, but keeps leastShare from 0 and 1.
	firstShare = 0.1
	leastShare = 0.02
	// nearShare is how much longer a list is imagined to be, to see if that would help.
	nearShare = 0.1
)

func listOf(n *node) uint16 { return uint16(min(n.level, fromMain)) }

func (q *probationQueue) len() int { return q.lists[onProbation].len + q.lists[fromMain].len }

func (q *probationQueue) push(f Frame) {
	n := &q.pool.nodes[f]
	q.lists[listOf(n)].pushBack(q.pool.nodes, f)
}

func (q *probationQueue) remove(f Frame) {
	q.lists[listOf(&q.pool.nodes[f])].remove(q.pool.nodes, f)
}

func (q *probationQueue) touch(f Frame) { q.pool.used.set(f, bothBits) }

func (q *probationQueue) moved(_, to Frame) {
	q.lists[listOf(&q.pool.nodes[to])].relink(q.pool.nodes, to)
}

// crowded reports whether probation holds more than its share.
func (q *probationQueue) crowded() bool {
	return float64(q.lists[onProbation].len) > q.share*float64(q.len())
}

func (q *probationQueue) sweep(force bool) (Frame, bool) {
	from := &q.lists[fromMain]
	if q.crowded() || from.len == 0 {
		from = &q.lists[onProbation]
	}
	f := from.head
	switch n := &q.pool.nodes[f]; {
	case force:
		return f, true
	case q.pool.used.take(f):
		q.credit(f)
	case n.level > 1:
		q.requeue(f, n.level-1)
	default:
		return f, true
	}
	return f, false
}

// credit rewards a page that was found used.
func (q *probationQueue) credit(f Frame) {
	n := &q.pool.nodes[f]
	n.born = q.pool.admissions
	q.requeue(f, min(n.level+1, uint8(topLevel)))
}

func (q *probationQueue) requeue(f Frame, level uint8) {
	q.remove(f)
	q.pool.nodes[f].level = level
	q.push(f)
}

// evicted notes that a page is about to leave one of the lists.
func (q *probationQueue) evicted(list uint16) {
	q.recent[list].advance(q.pool.admissions, int(nearShare*float64(q.len())))
}

// returned learns from a ghost that was asked for, and gives its page's level.
func (q *probationQueue) returned(g ghost) (level uint8) {
	now, list := q.pool.admissions, g.list()
	if q.recent[list].covers(now, g.left) {
		// That list would have hit, had it been a little longer.
		step := 1 / float64(q.len()+1)
		if list == fromMain {
			step = -step
		}
		q.share = min(max(q.share+step, leastShare), 1-leastShare)
	}
	away := uint64(now - g.left)
	if probation := &q.lists[onProbation]; probation.len > 0 {
		away += uint64(now - q.pool.nodes[probation.head].born)
	}
	roomy := float64(q.lists[onProbation].len) > 1.1*q.share*float64(q.len())+2
	if roomy || q.holdsIdler(away) {
		return 1
	}
	return 0
}

// holdsIdler reports whether the main clock's next unused page has been idle
// for longer than away. In a loop none has, so the pages that fit stay put.
func (q *probationQueue) holdsIdler(away uint64) bool {
	const reach = 16
	main := &q.lists[fromMain]
	for range min(reach, main.len) {
		f := main.head
		if !q.pool.used.take(f) {
			return uint64(q.pool.admissions-q.pool.nodes[f].born) > away
		}
		q.credit(f)
	}
	return main.len == 0
}

// A horizon tells whether an eviction was among a list's last few.
type horizon struct {
	marks [4]uint32 // the times of evenly spaced evictions, oldest first
	since int       // evictions since the last mark
}

func (h *horizon) advance(now uint32, depth int) {
	if h.since++; h.since*len(h.marks) >= depth {
		copy(h.marks[:], h.marks[1:])
		h.marks[len(h.marks)-1], h.since = now, 0
	}
}

func (h *horizon) covers(now, then uint32) bool { return now-then <= now-h.marks[0] }

// idle returns how long the idlest page at the head of a list has gone unused.
// It passes over as many as reach used pages in each.
func (q *probationQueue) idle(reach int) (longest uint32) {
	for i := range q.lists {
		l := &q.lists[i]
		for range min(reach, l.len) {
			f := l.head
			if !q.pool.used.take(f) {
				longest = max(longest, q.pool.admissions-q.pool.nodes[f].born)
				break
			}
			q.credit(f)
		}
	}
	return longest
}
