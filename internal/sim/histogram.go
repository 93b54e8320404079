package sim

import (
	"math/bits"
	"time"
)

// Each doubling of a duration has 2^subBits buckets.
const subBits = 5

// Histogram counts durations, to within 2%. The zero Histogram is empty.
type Histogram struct{ counts [64 << subBits]int64 }

// Add counts d, which must not be negative.
func (h *Histogram) Add(d time.Duration) {
	shift := max(bits.Len64(uint64(d))-subBits-1, 0)
	h.counts[shift<<subBits+int(d>>shift)]++
}

// Quantile returns the q quantile of the durations counted.
func (h *Histogram) Quantile(q float64) time.Duration {
	var total, seen int64
	for _, count := range &h.counts {
		total += count
	}
	for i, count := range &h.counts {
		if seen += count; count > 0 && float64(seen) >= q*float64(total) {
			shift := max(i>>subBits-1, 0)
			return time.Duration(i-shift<<subBits)<<shift + 1<<shift/2
		}
	}
	return 0
}

func (h *Histogram) subtract(earlier *Histogram) {
	for i, count := range &earlier.counts {
		h.counts[i] -= count
	}
}
