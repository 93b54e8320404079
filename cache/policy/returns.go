package policy

import (
	"math"
	"math/bits"
)

const (
	// ageBands is the number of bands of a ghost's age. Each is twice as wide as the last.
	ageBands = 32
	// enoughReads give a rate to within 5%, so older evidence can be dropped.
	enoughReads = 400
	// standardErrors is how many standard errors a rate is marked down by, to compare it.
	standardErrors = 2
)

// A returnCurve measures how often a partition's evicted pages are asked for
// again, by how long ago they went. Returns divided by exposure is the hits
// that one more page would earn in a unit of time, which compares directly
// between partitions.
type returnCurve struct {
	bands [ageBands]struct {
		returns  float64 // ghosts that a read asked for
		exposure float64 // ghosts, times how long they were there to be asked for
	}
	span  float64 // the time that the evidence covers
	fresh bool    // some of it is from this epoch
}

func ageBand(age uint32) int { return bits.Len32(age >> 1) }

func (c *returnCurve) addReturn(age uint32) { c.bands[ageBand(age)].returns++ }

func (c *returnCurve) addExposure(age uint32, time float64) {
	c.bands[ageBand(age)].exposure += time
	c.fresh = true
}

// An estimate is a rate of hits for each page, and the evidence for it.
type estimate struct {
	rate  float64
	reads float64 // the device reads that it rests on
}

// best returns the highest rate that keeping every page up to some age would
// earn, over at least minPages. It tries every age, because a loop earns nothing
// until all of it fits. The pages of one read come back together, so they
// count as one observation, and the prior rate counts as another.
func (c *returnCurve) best(pagesPerRead, minPages, prior float64) (best estimate) {
	var all, total float64
	for _, band := range c.bands {
		all, total = all+band.returns, total+band.exposure
	}
	// Each range of ages starts from the whole curve's rate, which for a scan is near zero.
	prior = (1 + all/pagesPerRead) / (1/prior + total/pagesPerRead)
	least := min(total, minPages*c.span)
	var returns, exposure, surest float64
	for _, band := range c.bands {
		returns += band.returns
		exposure += band.exposure
		if exposure < least {
			continue
		}
		// The choice is by a lower bound, or luck in a thin band would win.
		reads := 1 + returns/pagesPerRead
		rate := reads / (1/prior + exposure/pagesPerRead)
		if sure := rate * reads / (reads + standardErrors*math.Sqrt(reads) + standardErrors); sure > surest {
			surest, best = sure, estimate{rate, reads}
		}
	}
	return best
}

// age ends an epoch, and keeps at most the given fraction of the evidence. It
// fades only as more comes in: a partition that holds all its data has no
// ghosts, and should not have to lose pages to learn their worth again.
func (c *returnCurve) age(elapsed, keep float64, best estimate) {
	const negligible = 1e-6 // and far above the denormals, which are slow
	if !c.fresh {
		return
	}
	keep = min(keep, max(0.5, enoughReads/best.reads))
	c.span, c.fresh = (c.span+elapsed)*keep, false
	for i := range c.bands {
		band := &c.bands[i]
		for _, sum := range [...]*float64{&band.returns, &band.exposure} {
			if *sum *= keep; *sum < negligible {
				*sum = 0
			}
		}
	}
}
