package advise

import (
	"context"
	"math"
)

// A baseline describes doing nothing, in seconds for each request.
type baseline struct {
	// now is the best estimate. modelled is that for an LRU list as large as the
	// kernel's cache, and unlimited for one without limit.
	now, modelled, unlimited float64
	// coldStart is what every model loses by starting empty. It shows when a cache
	// without limit is slower than the recorded one, and has been taken off the others.
	coldStart float64
}

// findBaseline prefers the recording to the model. The kernel does better than LRU
// where it resists a scan, and worse where it reads ahead in vain.
func (w *workload) findBaseline(ctx context.Context, a Advice) (b baseline, err error) {
	if current := a.setup(Current).RequestsPerSecond; current > 0 {
		return baseline{now: 1 / current, modelled: 1 / current}, nil
	}
	lru := func(pages int64) (seconds float64) {
		var rate float64
		if err == nil {
			rate, err = w.rate(ctx, "lru", pages, 0, nil)
		}
		return 1/rate - b.coldStart
	}
	have := w.kernelPages()
	if w.observedRate() == 0 {
		b.modelled = lru(have)
		b.now = b.modelled
		return b, err
	}
	observed, unlimited := 1/w.observedRate(), lru(math.MaxInt64)
	b.coldStart, b.unlimited = max(0, unlimited-observed), min(unlimited, observed)
	b.modelled = lru(have)
	if b.now = min(b.modelled, observed); b.now < observed && w.cacheTurnedOver() {
		// The recording may have begun cold, and the recorder took some of the memory.
		recorder := max(lru(max(have-w.summary.Costs.RecorderBytes/w.page, 1))-b.modelled, 0)
		b.now = max(b.now, observed*w.pace.laterShare()-recorder)
	}
	return b, err
}

// kernelTime turns the time of a larger LRU list into that of the kernel's cache. What
// the kernel loses to its model shrinks with the misses.
func (b baseline) kernelTime(lru float64) float64 {
	if b.now > b.modelled && b.modelled > b.unlimited {
		lru += (b.now - b.modelled) * max(lru-b.unlimited, 0) / (b.modelled - b.unlimited)
	}
	return min(lru, b.now)
}

// cacheTurnedOver reports whether the kernel read more than its cache holds. Until
// then, a slow recording may show only that the cache was filling.
func (w *workload) cacheTurnedOver() bool {
	var read uint64
	for _, origin := range w.summary.Origins {
		read += origin.Bytes
	}
	return read > uint64(w.kernelPages()*w.page)
}
