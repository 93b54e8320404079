package top

import "github.com/ballastcache/ballast/internal/daemon/admin"

// history is what successive statuses say about one device.
type history struct {
	last admin.DeviceStatus
	// hits and misses are those of the last interval that had any.
	hits, misses uint64
	latencies    []float64
}

func (h history) with(d admin.DeviceStatus) history {
	if d.Hits < h.last.Hits || d.Misses < h.last.Misses {
		h = history{} // The daemon restarted, or the device was added again.
	}
	fresh := admin.DeviceStatus{Hits: d.Hits - h.last.Hits, Misses: d.Misses - h.last.Misses, ReadAheadHits: d.ReadAheadHits - h.last.ReadAheadHits}
	if fresh.Hits+fresh.Misses > 0 {
		h.hits, h.misses = fresh.DemandHits()
	}
	h.latencies = append(tail(h.latencies, widestSparkline-1), d.MeanLatencyUS)
	h.last = d
	return h
}

func tail(values []float64, n int) []float64 { return values[max(0, len(values)-n):] }
