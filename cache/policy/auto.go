package policy

import (
	"math"
	"time"
)

// Auto counts time in the pool's admissions, so it behaves alike on fast and
// slow hosts. A cacheful is as many admissions as there are frames.
const (
	epochsPerCacheful = 64
	// minWindow keeps a small cache's epochs from being all noise.
	minWindow = 32
	// longestEpoch ends an epoch on a quiet host.
	longestEpoch = time.Second
	// memoryCachefuls is how long evidence lasts, and minMemory the same in
	// admissions for a small cache.
	memoryCachefuls = 2
	minMemory       = 2000
	// recheckBudget is the share of an epoch's waiting that recheck's extra misses may cost.
	recheckBudget = 0.08
)

// autoPolicy is the state of the policy auto. It estimates, from evicted pages
// that are asked for again, how much waiting one more page would save each
// partition, and moves pages to the partitions where they save the most.
type autoPolicy struct {
	pool         *Pool
	keys         []uint64 // the key of each frame's page, which its ghost will need
	ghosts       ghostTable
	run          run
	began        uint32 // the pool's admissions when this epoch began
	alertUntil   uint64 // the epoch until which pages move faster, because a device has changed
	cheapest     *part  // the partition with the least valuable pages in the last epoch
	pagesPerRead float64
	price        float64 // the value at which pages changed hands in the last epoch
	threshold    float64 // that price over the mean value: T
	increment    int     // the most pages that one consumer took: I
}

// An autoPart is what auto knows about one partition.
type autoPart struct {
	probation         *probationQueue
	curve             returnCurve
	usage             usage
	costHistory       costHistory
	admitted, evicted int     // in this epoch
	owed              float64 // pages that recheck has yet to evict
	bid
}

// A run is the adjacent pages that one read brings in. They get one level, so
// that they are evicted together: a read that finds only some of them cached waits
// as long as one that finds none.
type run struct {
	next  uint64 // the position of the page that would continue it, or 0
	part  *part  // the partition of the last page
	level standing
}

func (a *autoPolicy) newQueue(pt *part) queue {
	if pt.id == len(a.ghosts.evictionShare) {
		a.ghosts.evictionShare = append(a.ghosts.evictionShare, 1)
	}
	pt.auto = &autoPart{probation: &probationQueue{pool: a.pool, part: pt, share: initialShare}}
	return pt.auto.probation
}

func (a *autoPolicy) grow(frames int) {
	a.keys = extended(a.keys, frames)
	a.ghosts.resize(frames)
}

// admit notes a page that is coming in, and returns its standing in the queue.
func (a *autoPolicy) admit(pt *part, key uint64, why Origin) standing {
	if why == Write && a.pool.tuning.Window == 0 && float64(a.pool.admissions-a.began) > 2*a.epochPages() {
		a.pool.endEpoch(a.pool.epoch.began) // a burst of writes has no reads to end it
	}
	a.sampleGhosts()
	o := pt.auto
	o.admitted++
	entry, at := a.levelFromGhost(pt, key, why), position(key)
	o.probation.shift.admitted(at)
	last := &a.run
	if at == last.next {
		if entry = last.level; pt == last.part {
			entry |= follower
		}
	}
	if *last = (run{}); why == Read {
		*last = run{at + 1, pt, entry.level()}
	}
	return entry
}

// declines reports whether to leave out a page whose partition has no pages and has
// been given no room, so that it would displace a more valuable one. That takes a cache
// too small to spare a busy partition any. The page still leaves a ghost, by which the
// partition can earn room later.
func (a *autoPolicy) declines(pt *part, key uint64) bool {
	p := a.pool
	if p.inUse < p.frames || pt.resident > 0 || pt.quota > 0 || a.busyFloor() > 0 || pt.auto.value == 0 || pt.auto.value >= a.price {
		return false
	}
	p.admissions++ // Time must pass even while every page is left out.
	pt.auto.evicted++
	a.ghosts.add(&node{part: uint16(pt.id), born: p.admissions}, key, p.admissions)
	return true
}

// levelFromGhost learns from a page's ghost, if it has one, and returns the level that it earns.
func (a *autoPolicy) levelFromGhost(pt *part, key uint64, why Origin) (level standing) {
	o := pt.auto
	g, found := a.ghosts.take(uint16(pt.id), key)
	if !found {
		return 0
	}
	age := a.pool.admissions - g.left
	if float64(age) < pt.meanPages-1 {
		// The page was evicted by the very read that wants it, so a larger partition is not the cure.
		return standing(g.list())
	}
	if why != Write {
		o.curve.addReturn(age)
	}
	return o.probation.returned(g)
}

// sampleGhosts adds one set of ghosts to their partitions' exposure. A set is visited
// once in each pass over the table, so each ghost counts for a whole pass.
func (a *autoPolicy) sampleGhosts() {
	set := a.ghosts.nextSet()
	round := float64(len(a.ghosts.sets))
	for i, g := range set {
		if g.tag == 0 {
			continue
		}
		if owner, age := a.pool.parts[g.part], a.pool.admissions-g.left; owner == nil || age >= oldestGhost {
			set[i] = ghost{}
		} else {
			owner.auto.curve.addExposure(age, round)
		}
	}
}

// addGhost leaves a ghost for a page that is being evicted, unless it was read
// ahead for nothing.
func (a *autoPolicy) addGhost(f Frame) {
	if n := &a.pool.nodes[f]; n.place == queued {
		o := a.pool.parts[n.part].auto
		o.evicted++
		o.probation.evicted(n)
		a.ghosts.add(n, a.keys[f], a.pool.admissions)
	}
}

// window is W: enough reads to turn over a small part of the cache.
func (a *autoPolicy) window() int {
	return max(minWindow, 2*len(a.pool.live), int(float64(a.pool.frames)/epochsPerCacheful/max(a.pagesPerRead, 1)))
}

func (a *autoPolicy) epochPages() float64 { return float64(a.window()) * max(a.pagesPerRead, 1) }

// endEpoch values each partition's pages, and moves the targets.
func (a *autoPolicy) endEpoch(reads, pages int, waited float64) {
	if reads > 0 {
		a.pagesPerRead += (float64(pages)/float64(reads) - a.pagesPerRead) / 4
	}
	elapsed := float64(a.pool.admissions - a.began)
	if elapsed == 0 {
		return
	}
	a.began = a.pool.admissions
	keep := math.Exp(-elapsed / max(memoryCachefuls*float64(a.pool.frames), minMemory))
	for _, pt := range a.pool.live {
		o := pt.auto
		if o.costHistory.changedTo(pt.cost()) {
			a.alertUntil = a.pool.epoch.ended + alertEpochs
		}
		a.makeBid(pt, a.pageValue(pt, elapsed, keep), elapsed)
		a.ghosts.noteEvictions(pt.id, float64(o.evicted+1)/elapsed, keep)
		a.recheck(pt, waited)
		o.admitted, o.evicted = 0, 0
	}
	a.trade()
}

// recheck evicts a trickle of pages from a partition that hardly misses, which
// would otherwise never learn that its device has become faster. It evicts fewer
// the further the partition's value is above the price, since a change then matters less.
func (a *autoPolicy) recheck(pt *part, waited float64) {
	o := pt.auto
	if a.pool.inUse < a.pool.frames || o.value <= a.price {
		return
	}
	budget := recheckBudget / float64(len(a.pool.live)) * waited * a.price / o.value
	o.owed = max(0, o.owed+budget/pt.pageCost()-float64(o.admitted))
	if o.owed >= max(pt.meanPages, 1) {
		a.pool.trimTo(pt, max(pt.resident-int(o.owed), pt.Min, 1))
		o.owed -= math.Floor(o.owed)
	}
}
