package advise

import (
	"iter"
	"math"
	"math/bits"
)

// worthwhile is the least gain that advice acts on.
const worthwhile = 1.1

// demand is the device time, in nanoseconds, that d needs for the whole trace
// with a partition of some pages.
func (d *device) demand(pages float64) float64 {
	return d.readTime()*d.hull.at(pages) + d.writeTime()
}

func (d *device) readTime() float64  { return float64(d.reads.count) * float64(d.speed.read) }
func (d *device) writeTime() float64 { return float64(d.writes.count) * float64(d.speed.write) }

// ownTime is what the requests cost even if all of them hit. As in the
// simulator, copying takes a nanosecond for four bytes.
func (w *workload) ownTime() float64 { return float64(w.requests)*float64(w.Overhead) + w.bytes/4 }

// runTime estimates how long the trace takes, given each device's demand. Either
// the clients set the pace, or a device whose channels they overrun: the 4-norm
// is a smooth maximum of those. It fills in how much each device's time matters.
func (w *workload) runTime(demands, weights []float64) float64 {
	clients, total := float64(w.clients), w.ownTime()
	for _, demand := range demands {
		total += demand
	}
	paced := total / clients
	sum := paced * paced * paced * paced
	for id, d := range w.devices {
		weights[id] = paced * paced * paced / clients
		if channels := float64(d.speed.channels); channels < clients {
			busy := demands[id] / channels
			sum += busy * busy * busy * busy
			weights[id] += busy * busy * busy / channels
		}
	}
	return math.Sqrt(math.Sqrt(sum))
}

// growth deals out pages in small steps, each to the device where it saves most,
// until it has dealt limit or none saves anything. It yields the partitions, which
// it reuses, and their runTime.
func (w *workload) growth(limit int64) iter.Seq2[[]int64, float64] {
	return func(yield func([]int64, float64) bool) {
		n := len(w.devices)
		split, passed, demands, weights := make([]int64, n), make([]int, n), make([]float64, n), make([]float64, n)
		for id, d := range w.devices {
			demands[id] = d.demand(0)
		}
		for dealt := int64(0); yield(split, w.runTime(demands, weights)) && dealt < limit; {
			best, most := -1, 0.0
			for id, d := range w.devices {
				if ahead := d.hull[passed[id]:]; len(ahead) > 1 {
					if saving := weights[id] * d.readTime() * slope(ahead[0], ahead[1]); saving > most {
						best, most = id, saving
					}
				}
			}
			if best < 0 {
				return
			}
			d := w.devices[best]
			corner := int64(d.hull[passed[best]+1].pages)
			step := min(dealt/256+1, corner-split[best], limit-dealt)
			if split[best] += step; split[best] == corner {
				passed[best]++
			}
			dealt, demands[best] = dealt+step, d.demand(float64(split[best]))
		}
	}
}

// split is the best division of a cache. It leaves out pages that no device can use.
func (w *workload) split(pages int64) (best []int64) {
	for split := range w.growth(pages) {
		best = split
	}
	return best
}

// enough is the least cache that is nearly as fast as one without limit.
func (w *workload) enough() int64 {
	var least float64
	for _, runTime := range w.growth(math.MaxInt64) {
		least = runTime
	}
	var pages int64
	for split, runTime := range w.growth(math.MaxInt64) {
		if pages = sum(split); runTime <= worthwhile*least {
			break
		}
	}
	return roundUp(pages)
}

func sum(split []int64) (pages int64) {
	for _, part := range split {
		pages += part
	}
	return pages
}

// roundUp gives a size that reads well, and that a cache can work in.
func roundUp(pages int64) int64 {
	const leastPages, keptBits = 256, 5
	unit := max(int64(1)<<max(bits.Len64(uint64(pages))-keptBits, 0), leastPages)
	return max((pages+unit-1)/unit, 1) * unit
}
