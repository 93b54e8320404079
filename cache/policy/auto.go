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
)

// autoState is what the pool keeps under auto.
type autoState struct {
	keys         []uint64 // of each frame's page, for its ghost
	ghosts       ghostTable
	began        uint32 // this epoch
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
	admitted, evicted int // in this epoch
	bid
}

// recall notes a page that is coming in, and returns its level in the queue.
func (p *Pool) recall(pt *part, key uint64, why Origin) (level uint8) {
	if why == Write && p.tuning.Window == 0 && float64(p.admissions-p.auto.began) > 2*p.epochPages() {
		p.endEpoch(p.epoch.began) // a burst of writes has no reads to end it
	}
	p.census()
	o := pt.outlook
	o.admitted++
	g, found := p.auto.ghosts.take(uint16(pt.id), key)
	if !found {
		return 0
	}
	age := p.admissions - g.left
	if float64(age) < pt.meanPages-1 {
		// The read that wants it pushed it out, which says nothing about size.
		return uint8(g.list())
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
		p.auto.ghosts.add(n.part, p.auto.keys[f], listOf(n), p.admissions)
	}
}

// autoWindow is W: enough reads to turn over a small part of the cache.
func (p *Pool) autoWindow() int {
	return max(leastWindow, 2*len(p.live), int(float64(p.frames)/epochsPerCacheful/max(p.auto.pagesPerRead, 1)))
}

func (p *Pool) epochPages() float64 { return float64(p.autoWindow()) * max(p.auto.pagesPerRead, 1) }

// endAutoEpoch values each partition's pages, and moves the targets.
func (p *Pool) endAutoEpoch(reads, pages int) {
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
		p.makeBid(pt, p.appraise(pt, elapsed, keep), elapsed)
		p.auto.ghosts.noteTurnout(pt.id, float64(o.evicted+1)/elapsed, keep)
		o.admitted, o.evicted = 0, 0
	}
	p.trade()
}
