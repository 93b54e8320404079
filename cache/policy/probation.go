package policy

// probationQueue is a Clock that scans and loops cannot flush. New pages serve
// a probation in a small FIFO, and join the main clock only if they are used
// there, or come back soon after they were evicted.
type probationQueue struct {
	pool   *Pool
	part   *part
	lists  [2]list // probation, and main at index fromMain
	newest Frame   // the frame that was pushed last
	recent [2]evictionWindow
	shift  shiftDetector
	share  float64 // the share of the pages that should be on probation
	streak float64 // reads in a row that a longer probation list would have saved; negative for the main list
}

// A standing is a page's level and its follower bit. The level is 0 on
// probation. In the main clock it is 1, plus the laps of the hand that the
// page's hits have paid for.
type standing uint8

// follower marks every page of a run but the first. The hand never rests on one.
const follower standing = 1 << 7

func (s standing) level() standing { return s &^ follower }

const (
	onProbation = 0

	// maxLevel lets a page that is hit often survive two idle laps.
	maxLevel = 3
	// initialShare is S3-FIFO's. The share then adapts, but keeps minShare from 0 and 1.
	initialShare = 0.1
	minShare     = 0.02
	// nearShare is how much longer a list is imagined to be, to see if that would help.
	nearShare = 0.1
	// momentum scales how fast steps grow with a streak. A steady workload's stay at about a page.
	momentum = 0.1
	// A returning page displaces one of the main clock only if that has been idle
	// idleFactor times as long as it was away. At 1, jitter alone would evict a loop.
	idleFactor = 1.25
	// idleSearchLimit bounds the search for such a page.
	idleSearchLimit = 16
)

func listOf(n *node) uint16 { return uint16(min(n.standing.level(), fromMain)) }

func (q *probationQueue) len() int { return q.lists[onProbation].len + q.lists[fromMain].len }

// push keeps a run together, though the hand moves other pages while it comes in.
func (q *probationQueue) push(f Frame) {
	nodes, keys := q.pool.nodes, q.pool.auto.keys
	n, last := &nodes[f], &nodes[q.newest]
	if n.standing&follower != 0 && last.place == queued && last.part == n.part && listOf(last) == listOf(n) &&
		position(keys[q.newest])+1 == position(keys[f]) {
		q.lists[listOf(n)].insertAfter(nodes, q.newest, f)
	} else {
		q.lists[listOf(n)].pushBack(nodes, f)
	}
	q.newest = f
}

func (q *probationQueue) remove(f Frame) {
	q.lists[listOf(&q.pool.nodes[f])].remove(q.pool.nodes, f)
}

func (q *probationQueue) touch(f Frame) { q.pool.used.set(f, bothBits) }

func (q *probationQueue) moved(_, to Frame) {
	q.lists[listOf(&q.pool.nodes[to])].relink(q.pool.nodes, to)
}

// crowded reports whether probation holds more than its share, and more than
// the read that may be coming in.
func (q *probationQueue) crowded() bool {
	return !q.shift.drainsMain() && float64(q.lists[onProbation].len) > max(q.share*float64(q.len()), q.part.meanPages-1)
}

func (q *probationQueue) sweep(force bool) (Frame, bool) {
	from, probation := &q.lists[fromMain], &q.lists[onProbation]
	if q.shift.takesStale() && !q.midRun(probation) && q.idleAtHead(fromMain, idleSearchLimit) > q.pool.admissions-q.shift.staleBefore {
		return from.head, true
	}
	if from.len == 0 || q.midRun(probation) || q.crowded() && !q.midRun(from) {
		from = probation
	}
	f := from.head
	switch level := q.pool.nodes[f].standing.level(); {
	case force:
		return f, true
	case q.pool.used.take(f):
		q.promote(f)
	case level > 1:
		q.requeue(f, level-1)
	default:
		return f, true
	}
	return f, false
}

// midRun reports whether a list's head is in the middle of a run.
func (q *probationQueue) midRun(l *list) bool {
	return l.len > 0 && q.pool.nodes[l.head].standing&follower != 0
}

// promote raises the level of a page that was found used.
func (q *probationQueue) promote(f Frame) {
	n := &q.pool.nodes[f]
	if listOf(n) == onProbation {
		q.shift.leftProbation(n.born, true, max(q.part.meanPages, 1))
	}
	n.born = q.pool.admissions
	q.requeue(f, min(n.standing.level()+1, maxLevel))
}

func (q *probationQueue) requeue(f Frame, level standing) {
	q.remove(f)
	n := &q.pool.nodes[f]
	n.standing = n.standing&follower | level
	q.lists[listOf(n)].pushBack(q.pool.nodes, f)
}

// evicted notes that a page is about to leave one of the lists.
func (q *probationQueue) evicted(n *node) {
	list := listOf(n)
	if list == onProbation {
		q.shift.leftProbation(n.born, false, max(q.part.meanPages, 1))
	} else {
		q.shift.oldInMain--
	}
	q.recent[list].advance(q.pool.admissions, int(nearShare*float64(q.len())))
}

// returned learns from a ghost that was asked for, and gives its page's level.
func (q *probationQueue) returned(g ghost) (level standing) {
	pagesPerRead := max(q.part.meanPages, 1)
	now, probation := q.pool.admissions, &q.lists[onProbation]
	away := float64(now - g.used)
	q.shift.returned(g, now, float64(q.len()), pagesPerRead)
	// In a loop no cached page is idle for longer than another is away, so the part that fits stays cached.
	mainHasIdlePage := q.lists[fromMain].len == 0 || float64(q.idleAtHead(fromMain, idleSearchLimit)) > idleFactor*away
	if q.recent[g.list()].covers(now, g.left) {
		q.lengthen(g.list(), mainHasIdlePage, pagesPerRead)
	}
	roomy := float64(probation.len) > 1.1*q.share*float64(q.len())+2*pagesPerRead
	if (roomy || mainHasIdlePage) && !q.shift.replacing() {
		return 1
	}
	return 0
}

// lengthen favours a list that would have hit, had it been a little longer. A
// streak of such reads means a new working set, and takes ever larger steps,
// though never at the expense of a main clock whose pages are all in use.
func (q *probationQueue) lengthen(list uint16, mainHasIdlePage bool, pagesPerRead float64) {
	way := 1.0
	if list == fromMain {
		way = -1
	}
	if q.streak*way < 0 {
		q.streak = 0
	}
	if mainHasIdlePage || list == fromMain {
		q.streak += way / pagesPerRead
	}
	pages := way * (1 + momentum*q.streak*q.streak)
	q.share = min(max(q.share+pages/float64(q.len()+1), minShare), 1-minShare)
}

// idleAtHead returns how long the next unused page of a list has been idle. It
// gives up, with 0, at the end of a run once it has passed over reach used pages.
func (q *probationQueue) idleAtHead(list, reach int) uint32 {
	l := &q.lists[list]
	for left := l.len; left > 0 && (reach > 0 || q.midRun(l)); left, reach = left-1, reach-1 {
		f := l.head
		if !q.pool.used.take(f) {
			return q.pool.admissions - q.pool.nodes[f].born
		}
		q.promote(f)
	}
	return 0
}

// A evictionWindow tells whether an eviction was among a list's last few.
type evictionWindow struct {
	marks [4]uint32 // the times of evenly spaced evictions, oldest first
	since int       // evictions since the last mark
}

func (h *evictionWindow) advance(now uint32, depth int) {
	if h.since++; h.since*len(h.marks) >= depth {
		copy(h.marks[:], h.marks[1:])
		h.marks[len(h.marks)-1], h.since = now, 0
	}
}

func (h *evictionWindow) covers(now, then uint32) bool { return now-then <= now-h.marks[0] }
