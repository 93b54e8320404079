package traffic

import (
	"encoding/json"
	"math/bits"
	"time"
)

// Each doubling of a duration has 2^subBits buckets.
const subBits = 5

// Histogram counts durations, to within 2%. The zero Histogram is empty.
type Histogram struct{ counts [64 << subBits]int64 }

// bucketOf takes a duration that is not negative.
func bucketOf(d time.Duration) int {
	shift := max(bits.Len64(uint64(d))-subBits-1, 0)
	return shift<<subBits + int(d>>shift)
}

func middleOf(bucket int) time.Duration {
	shift := max(bucket>>subBits-1, 0)
	return time.Duration(bucket-shift<<subBits)<<shift + 1<<shift/2
}

// Add counts d, which must not be negative.
func (h *Histogram) Add(d time.Duration) { h.counts[bucketOf(d)]++ }

// Quantile returns the duration that the fraction q of those counted do not exceed.
func (h *Histogram) Quantile(q float64) time.Duration {
	var total, seen int64
	for _, count := range &h.counts {
		total += count
	}
	for i, count := range &h.counts {
		if seen += count; count > 0 && float64(seen) >= q*float64(total) {
			return middleOf(i)
		}
	}
	return 0
}

// Merge adds the counts of other, or with a sign of -1 takes them away.
func (h *Histogram) Merge(other *Histogram, sign int64) {
	for i, count := range &other.counts {
		h.counts[i] += sign * count
	}
}

// MarshalJSON writes each bucket's count under its middle, in nanoseconds.
func (h *Histogram) MarshalJSON() ([]byte, error) {
	counts := map[time.Duration]int64{}
	for i, count := range &h.counts {
		if count != 0 {
			counts[middleOf(i)] = count
		}
	}
	return json.Marshal(counts)
}

// UnmarshalJSON is the inverse of MarshalJSON.
func (h *Histogram) UnmarshalJSON(text []byte) error {
	var counts map[time.Duration]int64
	err := json.Unmarshal(text, &counts)
	for d, count := range counts {
		h.counts[bucketOf(max(d, 0))] += count
	}
	return err
}
