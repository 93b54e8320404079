package policy

import "math"

const (
	// A burst begins once hits have fallen burstShortfall reads short of burstThreshold.
	// They have recovered once an epoch exceeds it by recoveryMargin.
	burstShortfall = 4
	recoveryMargin = 8
	// A page that returns within this share of the partition's size in admissions is not
	// new, and starts no burst. A loop that nearly fits misses many such pages in a row.
	quickReturn = 0.25
	// burstLength is how long a burst lasts, in multiples of the partition's size.
	burstLength = 1.05
	// usualHitsMemory is how far the usual hit ratio looks back, in accesses, as a
	// multiple of the partition's size.
	usualHitsMemory = 2
	// shiftEvidence is how many reads it takes to conclude that a burst is no scan.
	// Evidence is kept between minEvidence and maxEvidence, so that it can turn quickly.
	shiftEvidence = 2
	minEvidence   = -4
	maxEvidence   = 8
	// strayReturns is the share of a scan's pages that may return all the same.
	strayReturns = 0.02
	// A page is stale if it went unused while its partition had this many hits, as
	// a share of the partition's size.
	staleAfter = 0.5
)

// A shiftDetector tells a new working set from a scan. Both begin as a burst: hits
// collapse, and new pages pour in. A scan must be kept from the main clock, while
// a new working set should replace it at once, as under LRU.
//
// Until the pages of a burst are used again, nothing tells the two apart. So a
// burst is taken for whatever the last one turned out to be, if both were read in
// order or both were not, and otherwise for a scan. Even a scan may take the pages
// that were stale before it began.
//
// Times are counts of the pool's admissions.
type shiftDetector struct {
	hitRatio  float64 // the usual one
	pace      float64 // the partition's recent share of the pool's admissions
	shortfall float64 // of hits, in reads
	recovered bool    // hits have come back since the last burst began

	lastEpoch uint32 // when the last epoch began
	onset     uint32 // when the epoch before the shortfall began, since a burst may start within it
	// In this epoch, the pages that did not follow the one admitted before, and those that returned quickly.
	jumps, quickReturns float64
	next                uint64 // the position after the last page admitted
	// filling counts the admissions until the first burst, and hadBurst is set by that.
	filling  arrivals
	hadBurst bool

	began     uint32
	inOrder   bool
	remaining float64 // pages until the burst ends, or 0 outside one
	oldInMain int     // pages from before the burst that the main clock has yet to lose
	// The last burst from which hits recovered brought its pages in between these times.
	pastFrom, pastUntil uint32
	// evidence counts reads. It rises when a burst's own pages are used again, and
	// falls when the pages that it displaced are.
	evidence float64

	// marks holds the last three times at which the hits since the mark before
	// reached half of staleAfter, oldest first.
	marks       [3]uint32
	unmarked    float64
	staleBefore uint32 // the oldest mark when the burst began
}

// An epochUse describes one partition's accesses in an epoch, in pages.
type epochUse struct {
	began, ended                       uint32
	hits, admitted, size, pagesPerRead float64
	inMain                             int
}

// arrivals counts admitted pages, and those among them that did not follow the one before.
type arrivals struct{ pages, jumps float64 }

// inOrder reports whether most reads began where the last one ended.
func (a arrivals) inOrder(pagesPerRead float64) bool { return a.jumps < a.pages/pagesPerRead/2 }

func (d *shiftDetector) admitted(position uint64) {
	if position != d.next {
		d.jumps++
	}
	d.next = position + 1
}

// burstThreshold returns the hit ratio below which the partition is in trouble:
// a third of the usual one or, if that is high, well over twice the misses.
func (d *shiftDetector) burstThreshold() float64 {
	return max(d.hitRatio/3, 0.9-2*(1-d.hitRatio))
}

func (d *shiftDetector) endEpoch(e epochUse) {
	accesses := e.hits + e.admitted
	if accesses == 0 {
		return
	}
	step := max(staleAfter*e.size/2, 1)
	for d.unmarked = min(d.unmarked+e.hits, 4*step); d.unmarked >= step; d.unmarked -= step {
		d.marks = [...]uint32{d.marks[1], d.marks[2], e.began}
	}
	if d.remaining > 0 {
		if d.remaining = max(d.remaining-e.admitted, 0); d.remaining == 0 && !d.recovered {
			d.evidence = min(d.evidence, 0) // It filled the partition and earned no hits: a scan.
		}
	}
	missing := (d.burstThreshold()*accesses - e.hits) / e.pagesPerRead
	if !d.recovered && missing < -recoveryMargin {
		if d.recovered = true; d.remaining > 0 {
			d.pastFrom, d.pastUntil = d.began, e.began
		}
	}
	if d.shortfall == 0 {
		d.onset = d.lastEpoch
	}
	if d.recovered {
		d.shortfall = max(d.shortfall+missing-d.quickReturns/e.pagesPerRead, 0)
	}
	if d.shortfall > burstShortfall {
		d.beginBurst(e)
	} else if !d.hadBurst {
		d.filling = arrivals{d.filling.pages + e.admitted, d.filling.jumps + d.jumps}
	}
	d.lastEpoch, d.jumps, d.quickReturns = e.began, 0, 0
	d.pace += (e.admitted/float64(e.ended-e.began) - d.pace) / 4
	d.hitRatio += (e.hits/accesses - d.hitRatio) * (1 - math.Exp(-accesses/usualHitsMemory/max(e.size, 1)))
}

func (d *shiftDetector) beginBurst(e epochUse) {
	// Filling the partition was a burst too, and no scan if its pages then served the hits
	// alone. That matters only to reads in order: random ones soon show their own evidence.
	if !d.hadBurst && d.filling.pages < burstLength*e.size && d.filling.inOrder(e.pagesPerRead) {
		d.evidence, d.inOrder = shiftEvidence, true
	}
	if inOrder := (arrivals{e.admitted, d.jumps}).inOrder(e.pagesPerRead); inOrder != d.inOrder {
		d.evidence, d.inOrder, d.pastUntil = min(d.evidence, 0), inOrder, d.pastFrom // The last burst says nothing of this one.
	}
	d.remaining, d.began, d.staleBefore, d.oldInMain = burstLength*e.size, d.onset, d.marks[0], e.inMain
	d.hadBurst, d.recovered, d.shortfall = true, false, 0
}

func (d *shiftDetector) addEvidence(reads, least float64) {
	d.evidence = min(max(d.evidence+reads, least), maxEvidence)
}

// returned learns from a ghost that was asked for. It is evidence if this burst evicted it.
func (d *shiftDetector) returned(g ghost, now uint32, size, pagesPerRead float64) {
	if float64(now-g.left)*d.pace < quickReturn*size {
		d.quickReturns++
	}
	switch {
	case d.remaining == 0 || before(g.left, d.began):
	case before(g.used, d.began) || float64(now-g.used)*d.pace > size: // LRU would have lost it too.
		d.addEvidence(-1/pagesPerRead, minEvidence)
	default:
		d.addEvidence(1/pagesPerRead, minEvidence)
		if !d.recovered { // The next set may follow before this one is ever hit.
			d.remaining = burstLength * size
		}
	}
}

// leftProbation learns from a page that was found used there, or was evicted unused.
func (d *shiftDetector) leftProbation(born uint32, used bool, pagesPerRead float64) {
	old := before(born, d.began)
	if used && old {
		d.oldInMain++
	}
	// Reads in order may overlap, so only random ones prove something by an early use.
	usedEarly := used && !old && d.remaining > 0 && !d.inOrder
	switch fromPastBurst := born-d.pastFrom < d.pastUntil-d.pastFrom; {
	case d.evidence < 0:
	case used && fromPastBurst || usedEarly:
		d.addEvidence(1/pagesPerRead, 0)
	case used || d.evidence >= shiftEvidence:
	case fromPastBurst:
		d.addEvidence(-1/pagesPerRead, 0)
	default:
		d.addEvidence(-strayReturns/pagesPerRead, 0)
	}
}

// replacing reports whether a new working set is thought to be coming in.
func (d *shiftDetector) replacing() bool { return d.remaining > 0 && d.evidence >= shiftEvidence }

// drainsMain reports whether every victim should come from the main clock. That ends
// when it has lost its old pages, or it would go on to lose the new set's hottest.
func (d *shiftDetector) drainsMain() bool { return d.replacing() && (d.oldInMain > 0 || !d.recovered) }

// takesStale reports whether there is a burst, and it may take stale pages. It may
// not once such pages have come back, as those of a long loop do.
func (d *shiftDetector) takesStale() bool { return d.remaining > 0 && d.evidence >= 0 }

// before compares two times, which wrap.
func before(a, b uint32) bool { return int32(a-b) < 0 }
