package advise

import (
	"iter"
	"math"
	"math/bits"

	"github.com/ballastcache/ballast/internal/trace"
)

// worthwhile is the smallest gain that the advice acts on.
const worthwhile = 1.1

// demand returns the time, in nanoseconds, that d's source works over the whole
// trace, given a partition of that many pages.
func (d *device) demand(pages float64) float64 {
	return d.readTime()*d.hull.at(pages) + d.writeTime()
}

func (d *device) readTime() float64  { return float64(d.reads.count) * float64(d.speed.read) }
func (d *device) writeTime() float64 { return float64(d.writes.count) * float64(d.speed.write) }

// hitTime returns what the requests would cost if all of them hit.
func (w *workload) hitTime() float64 {
	each := w.Overhead
	if w.summary.Layer == trace.LayerPageCache {
		each = w.ownTime()
	}
	return float64(w.requests)*float64(each) + w.copyTime()
}

// copyTime is a nanosecond for four bytes, as in the simulator.
func (w *workload) copyTime() float64 { return w.bytes / 4 }

// runTime estimates how long the trace takes, given each device's demand. The
// bottleneck is either the clients or a device with fewer channels than there
// are clients, and the 4-norm is a smooth maximum of their times. runTime sets
// weights to how much each device's demand affects the result.
func (w *workload) runTime(demands, weights []float64) float64 {
	clients, total := float64(w.clients), w.hitTime()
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

// greedySplits gives out pages in small steps, each to the device where it saves
// the most time, until it has given limit or no device gains. After each step it
// yields the split and its runTime. The slice is reused.
func (w *workload) greedySplits(limit int64) iter.Seq2[[]int64, float64] {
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

// split returns the best division of a cache. It leaves out pages that no device
// can use.
func (w *workload) split(pages int64) (best []int64) {
	for split := range w.greedySplits(pages) {
		best = split
	}
	return best
}

// enough returns the smallest cache, in pages, that is nearly as fast as one
// without limit.
func (w *workload) enough() int64 {
	var least float64
	for _, runTime := range w.greedySplits(math.MaxInt64) {
		least = runTime
	}
	var pages int64
	for split, runTime := range w.greedySplits(math.MaxInt64) {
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

// roundUp rounds pages up to a round number, of at least 256.
func roundUp(pages int64) int64 {
	const minPages, keptBits = 256, 5
	unit := max(int64(1)<<max(bits.Len64(uint64(pages))-keptBits, 0), minPages)
	return max((pages+unit-1)/unit, 1) * unit
}
