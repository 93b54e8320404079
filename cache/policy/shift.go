package policy

import "math"

const (
	// A burst begins once hits have fallen this many reads short. See burstThreshold.
	burstShortfall = 8
	// burstLength is how long a burst lasts, in multiples of the partition's size.
	burstLength = 1.05
	// usualHitsMemory is how far the usual hit ratio looks back, in accesses, as a
	// multiple of the partition's size.
	usualHitsMemory = 2
	// shiftEvidence is how many reads it takes to conclude that a burst is no scan.
	shiftEvidence = 4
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
// burst is taken for whatever the last one turned out to be, and the first for a
// scan. Even a scan may take the pages that were stale before it began.
//
// Times are counts of the pool's admissions.
type shiftDetector struct {
	hitRatio  float64 // the usual one
	pace      float64 // the partition's recent share of the pool's admissions
	shortfall float64 // of hits, in reads
	recovered bool    // hits have come back since the last burst began

	began     uint32
	remaining float64 // pages until the burst ends, or 0 outside one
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
}

// burstThreshold returns the hit ratio below which the partition is in trouble:
// a third of the usual one or, if that is high, well over four times the misses.
func (d *shiftDetector) burstThreshold() float64 {
	return max(d.hitRatio/3, 0.85-4*(1-d.hitRatio))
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
	if !d.recovered && missing < -burstShortfall {
		if d.recovered = true; d.remaining > 0 {
			d.pastFrom, d.pastUntil = d.began, e.began
		}
	}
	if d.recovered {
		d.shortfall = max(d.shortfall+missing, 0)
	}
	if d.shortfall > burstShortfall {
		d.remaining, d.began, d.staleBefore = burstLength*e.size, e.began, d.marks[0]
		d.recovered, d.shortfall = false, 0
	}
	d.pace += (e.admitted/float64(e.ended-e.began) - d.pace) / 4
	d.hitRatio += (e.hits/accesses - d.hitRatio) * (1 - math.Exp(-accesses/usualHitsMemory/max(e.size, 1)))
}

func (d *shiftDetector) addEvidence(reads, least float64) {
	d.evidence = min(max(d.evidence+reads, least), 2*shiftEvidence)
}

// returned learns from a ghost that was asked for, if this burst evicted it.
func (d *shiftDetector) returned(g ghost, now uint32, size, pagesPerRead float64) {
	switch {
	case d.remaining == 0 || before(g.left, d.began):
	case before(g.used, d.began) || float64(now-g.used)*d.pace > size: // LRU would have lost it too.
		d.addEvidence(-1/pagesPerRead, -shiftEvidence)
	default:
		d.addEvidence(1/pagesPerRead, -shiftEvidence)
		if !d.recovered { // The next set may follow before this one is ever hit.
			d.remaining = burstLength * size
		}
	}
}

// leftProbation learns from a page that was found used there, or was evicted unused.
func (d *shiftDetector) leftProbation(born uint32, used bool, pagesPerRead float64) {
	switch fromPastBurst := born-d.pastFrom < d.pastUntil-d.pastFrom; {
	case d.evidence < 0:
	case used && fromPastBurst:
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

// takesStale reports whether there is a burst, and it may take stale pages. It may
// not once such pages have come back, as those of a long loop do.
func (d *shiftDetector) takesStale() bool { return d.remaining > 0 && d.evidence >= 0 }

// before compares two times, which wrap.
func before(a, b uint32) bool { return int32(a-b) < 0 }
