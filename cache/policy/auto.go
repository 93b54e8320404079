package policy

import (
	"math"
	"time"
)

// Auto counts time in the pool's admissions, so it behaves alike on fast and
// slow hosts. A cacheful is as many admissions as there are frames.
const (
	epochsPerCacheful = 64
	// leastWindow keeps a small cache's epochs from being all noise.
	leastWindow = 32
	// longestEpoch ends an epoch on a quiet host.
	longestEpoch = time.Second
	// memoryCachefuls is how long evidence lasts, and leastMemory the same in
	// admissions for a small cache.
	memoryCachefuls = 2
	leastMemory     = 2000
	// recheckBudget is the most that recheck may spend of an epoch's waiting.
	recheckBudget = 0.08
)

// autoState is what the pool keeps under auto.
type autoState struct {
	keys         []uint64 // of each frame's page, for its ghost
	ghosts       ghostTable
	run          run
	began        uint32 // this epoch
	alertUntil   uint64 // an epoch
	cheapest     *part  // of those with pages to give, in the last epoch
	pagesPerRead float64
	price        float64 // of a page, in the last epoch
	threshold    float64 // that price over the mean value: T
	increment    int     // the most pages that one consumer took: I
}

// An outlook is what auto knows about one partition.
type outlook struct {
	probation         *probationQueue
	curve             returnCurve
	usage             usage
	habit             habit
	admitted, evicted int     // in this epoch
	owed              float64 // pages that recheck has yet to evict
	bid
}

// A run is the adjacent pages that one read brings in. They share a level and
// so a fate, since a read that finds only some of them waits as long as for none.
type run struct {
	next  uint64 // the position of the page that would continue it, or 0
	part  *part  // of the last page
	level standing
}

// recall notes a page that is coming in, and returns its standing in the queue.
func (p *Pool) recall(pt *part, key uint64, why Origin) standing {
	if why == Write && p.tuning.Window == 0 && float64(p.admissions-p.auto.began) > 2*p.epochPages() {
		p.endEpoch(p.epoch.began) // a burst of writes has no reads to end it
	}
	p.census()
	o := pt.outlook
	o.admitted++
	entry, at := p.judge(pt, key, why), position(key)
	last := &p.auto.run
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

// judge learns from a page's ghost, if it has one, and returns the level that it earns.
func (p *Pool) judge(pt *part, key uint64, why Origin) (level standing) {
	o := pt.outlook
	g, found := p.auto.ghosts.take(uint16(pt.id), key)
	if !found {
		return 0
	}
	age := p.admissions - g.left
	if float64(age) < pt.meanPages-1 {
		// The read that wants it pushed it out, which says nothing about size.
		return standing(g.list())
	}
	if why != Write {
		o.curve.addReturn(age)
	}
	return o.probation.returned(g)
}

// census counts the ghosts of one set. Each stands for a whole round of the table.
func (p *Pool) census() {
	set := p.auto.ghosts.nextSet()
	round := float64(len(p.auto.ghosts.sets))
	for i, g := range set {
		if g.tag == 0 {
			continue
		}
		if owner, age := p.parts[g.part], p.admissions-g.left; owner == nil || age >= oldestGhost {
			set[i] = ghost{}
		} else {
			owner.outlook.curve.addExposure(age, round)
		}
	}
}

// remember leaves a ghost for a page that is being evicted, unless it was read
// ahead for nothing.
func (p *Pool) remember(f Frame) {
	if n := &p.nodes[f]; n.place == queued {
		o := p.parts[n.part].outlook
		o.evicted++
		o.probation.evicted(listOf(n))
		p.auto.ghosts.add(n, p.auto.keys[f], p.admissions)
	}
}

// autoWindow is W: enough reads to turn over a small part of the cache.
func (p *Pool) autoWindow() int {
	return max(leastWindow, 2*len(p.live), int(float64(p.frames)/epochsPerCacheful/max(p.auto.pagesPerRead, 1)))
}

func (p *Pool) epochPages() float64 { return float64(p.autoWindow()) * max(p.auto.pagesPerRead, 1) }

// endAutoEpoch values each partition's pages, and moves the targets.
func (p *Pool) endAutoEpoch(reads, pages int, waited float64) {
	if reads > 0 {
		p.auto.pagesPerRead += (float64(pages)/float64(reads) - p.auto.pagesPerRead) / 4
	}
	elapsed := float64(p.admissions - p.auto.began)
	if elapsed == 0 {
		return
	}
	p.auto.began = p.admissions
	keep := math.Exp(-elapsed / max(memoryCachefuls*float64(p.frames), leastMemory))
	for _, pt := range p.live {
		o := pt.outlook
		if o.habit.brokenBy(pt.cost()) {
			p.auto.alertUntil = p.epoch.ended + alertEpochs
		}
		p.makeBid(pt, p.appraise(pt, elapsed, keep), elapsed)
		p.auto.ghosts.noteTurnout(pt.id, float64(o.evicted+1)/elapsed, keep)
		p.recheck(pt, waited)
		o.admitted, o.evicted = 0, 0
	}
	p.trade()
}

// recheck evicts a trickle of pages from a partition that hardly misses, which
// would otherwise never learn that its device has become faster. The further
// its value is above the price, the less that could change, and the fewer go.
func (p *Pool) recheck(pt *part, waited float64) {
	o := pt.outlook
	if p.inUse < p.frames || o.value <= p.auto.price {
		return
	}
	budget := recheckBudget / float64(len(p.live)) * waited * p.auto.price / o.value
	o.owed = max(0, o.owed+budget/pt.pageCost()-float64(o.admitted))
	if o.owed >= max(pt.meanPages, 1) {
		p.trimTo(pt, max(pt.resident-int(o.owed), pt.Min, 1))
		o.owed -= math.Floor(o.owed)
	}
}
