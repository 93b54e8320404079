package advise

import "time"

// markEvery is how many requests lie between two of a pace's marks.
const markEvery = 64

// pace sums up the times at which requests were made.
type pace struct {
	requests int64
	last     time.Duration
	marks    []time.Duration
	// gaps counts the times between requests, by their [bandOf].
	gaps []int64
}

func (p *pace) add(at time.Duration) {
	if p.requests++; p.requests%markEvery == 0 {
		p.marks = append(p.marks, p.last)
	}
	band := bandOf(int64(max(at-p.last, 0)))
	for band >= len(p.gaps) {
		p.gaps = append(p.gaps, 0)
	}
	p.gaps[band]++
	p.last = max(p.last, at)
}

// laterShare returns the time that the later half of the requests took, as a share of
// half the trace's, up to 1.
func (p *pace) laterShare() float64 {
	if len(p.marks) == 0 || p.last == 0 {
		return 1
	}
	return min(2*float64(p.last-p.marks[(len(p.marks)-1)/2])/float64(p.last), 1)
}

// meanGap returns the mean nanoseconds between requests, without so many of the longest gaps.
func (p *pace) meanGap(without int64) float64 {
	var sum float64
	kept := max(p.requests-without, 0)
	for band, left := 0, kept; left > 0; band++ {
		count := min(p.gaps[band], left)
		sum, left = sum+float64(count)*float64(bandStart(band)), left-count
	}
	return sum / float64(max(kept, 1))
}
