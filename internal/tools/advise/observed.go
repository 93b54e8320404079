package advise

import (
	"time"

	"github.com/ballastcache/ballast/internal/trace"
)

// onFileSystems reports whether programs reach the devices through the kernel's cache.
func (w *workload) onFileSystems() bool { return len(w.summary.FileSystems) > 0 }

// kernelPages returns the size of the cache that the traced requests went to, or 0
// if the trace was taken below any cache.
func (w *workload) kernelPages() (pages int64) {
	for _, f := range w.summary.FileSystems {
		pages = max(pages, f.CacheBytes/w.page)
	}
	return pages
}

// waited returns the time that the recorded reads spent on misses.
func (w *workload) waited() (sum time.Duration) {
	for _, origin := range w.summary.Origins {
		sum += origin.Waited
	}
	return sum
}

// made counts the requests that programs made, with those that the recorder lost.
func (w *workload) made() float64 { return float64(w.requests) + float64(w.summary.LostEvents) }

// requestTime returns the nanoseconds from one of a client's requests to the next,
// as they would have been without the recorder.
func (w *workload) requestTime() float64 {
	recorded := float64(w.duration) * float64(w.clientsSeen()) / w.made()
	return max(recorded-float64(w.summary.Costs.Probe), recorded/4)
}

func (w *workload) wasSteered() bool {
	for _, f := range w.summary.FileSystems {
		if f.Steered {
			return true
		}
	}
	return false
}

// observedRate returns the requests a second that the kernel's cache alone
// delivered, or 0 if the trace does not show that.
func (w *workload) observedRate() float64 {
	if w.wasSteered() || w.kernelPages() == 0 || w.duration == 0 || len(w.Models) > 0 {
		return 0
	}
	return float64(w.clientsSeen()) * 1e9 / w.requestTime()
}

// timeBetweenHits is a lower bound on a request's own time, in nanoseconds. It matters
// when reading ahead keeps a device busy for longer than any program waits.
func (w *workload) timeBetweenHits() float64 {
	var misses uint64
	for _, origin := range w.summary.Origins {
		misses += origin.Count
	}
	gap := w.pace.meanGap(int64(min(misses, uint64(w.requests)))) * float64(w.requests) / w.made()
	return gap - float64(w.summary.Costs.Probe)
}

// ownTime returns what programs spend on each request apart from waiting for misses
// and from the simulator's time for a copy. No cache shortens it, so it bounds every
// gain. It is negative if the host copies faster than the simulator assumes.
func (w *workload) ownTime() time.Duration {
	if w.summary.Layer != trace.LayerPageCache || w.duration == 0 {
		return 0
	}
	working := max(w.requestTime()-float64(w.waited())/w.made(), w.timeBetweenHits(), 0)
	copying := w.copyTime() / float64(w.requests)
	return time.Duration(min(max(working, copying/16)-copying, float64(time.Minute)))
}
