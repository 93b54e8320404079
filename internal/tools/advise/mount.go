package advise

import (
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// measuredMount reports whether the mount's costs are those of the recorded host.
func (w *workload) measuredMount() bool {
	return w.summary.Costs.Mount.Read > 0 && !w.OverheadGiven
}

func (w *workload) mountCosts() trace.MountCosts {
	if w.measuredMount() {
		return w.summary.Costs.Mount
	}
	return trace.MountCosts{Open: w.Overhead, Read: w.Overhead, Write: w.Overhead}
}

// besideDaemon returns how many of the kernel's pages would be left to cache with,
// once a daemon has taken its own memory and some has been kept free.
func (w *workload) besideDaemon(pages int64) int64 {
	if w.summary.Layer != trace.LayerPageCache {
		return pages
	}
	return max(1, int64((1-keptFree)*float64(pages-w.summary.Costs.Mount.DaemonBytes/w.page)))
}

// besideServe is besideDaemon for serve, whose cache the kernel cannot reclaim. That
// must leave room for the daemon's code too, which takes as much again as its data.
func (w *workload) besideServe(pages int64) int64 {
	return max(1, min(w.besideDaemon(pages), pages-2*w.summary.Costs.Mount.DaemonBytes/w.page))
}

// tripTime returns the mean time that the mount adds to a request, if the kernel has
// a cache of that many pages above it. Each open, each write, and each read that
// misses there comes to the daemon.
func (w *workload) tripTime(above int64) time.Duration {
	if w.summary.Layer != trace.LayerPageCache {
		return w.Overhead
	}
	costs := w.mountCosts()
	transfers := func(t traffic, each time.Duration) float64 {
		return float64(t.count) * (float64(each) + float64(costs.CopyMiB)*max(t.meanBytes()-4*size.KiB, 0)/size.MiB)
	}
	added := float64(w.opens) * float64(costs.Open)
	for id, part := range w.split(above) {
		d := w.devices[id]
		added += transfers(d.writes, costs.Write) + transfers(d.reads, costs.Read)*d.hull.at(float64(part))
	}
	return min(time.Duration(added/float64(w.requests)), time.Minute)
}
