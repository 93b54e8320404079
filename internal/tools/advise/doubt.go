package advise

import (
	"fmt"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

const (
	// A trace shorter than longEnough may end before its data is read again.
	longEnough = 10 * time.Minute
	// The model is doubted if it is this many times faster than what was recorded.
	mostModelError = 1.5
)

// doubt says why the trace cannot settle the question and how to get one that
// can, or returns "". modelled is the predicted rate of doing nothing.
func (w *workload) doubt(modelled float64) string {
	guessed := w.namesWhere(func(d *device) bool { return d.speed.source == assumed && d.reads.count > 0 })
	switch observed := w.observedRate(); {
	case w.onFileSystems() && w.summary.Layer == trace.LayerBlock:
		return "it was taken below the kernel's page cache, so it shows neither the hits that programs get now nor the time that they spend on other work. " +
			"Record them with: sudo ballast record --page-cache --for 10m --out programs.trace"
	case guessed != "":
		return fmt.Sprintf("it has no latencies for %s, so a hard disk is assumed. Say what they are with --devices.", guessed)
	case float64(w.requests) < w.made()/2 && w.waited() > w.duration/10:
		return fmt.Sprintf("the recorder lost %.0f%% of the requests, and with them much of what is read again. Record with a larger --buffer.", 100*(1-float64(w.requests)/w.made()))
	case w.duration > 0 && w.duration < longEnough && w.unexplainedShare() > 0.5:
		return fmt.Sprintf("it lasts %s, and much of the waiting (%.0f%% at the best split) is for data that it sees only once, which a longer trace might see again. Record a whole cycle of the workload.",
			report.Format(w.duration), 100*w.unexplainedShare())
	case observed > 0 && modelled > mostModelError*observed:
		return fmt.Sprintf("a warm cache of %s should be %s as fast as the one recorded. That one may have been cold, or have lost room to read-ahead or to other files. Record again once the workload has settled, and inside its cgroup if that limits its memory.",
			size.Format(w.kernelPages()*w.page), times(modelled/observed))
	}
	return ""
}

// unexplainedShare returns the share of the run, with the present cache, that
// goes to reads of data that the trace never shows again.
func (w *workload) unexplainedShare() float64 {
	all, unexplained := float64(w.requests)*float64(w.ownTime())+w.copyTime(), 0.0
	pages := w.kernelPages()
	if w.Daemon != nil {
		pages = int64(w.Daemon.Cache) / w.page
	}
	for id, part := range w.split(pages) {
		d := w.devices[id]
		all, unexplained = all+d.demand(float64(part)), unexplained+d.readTime()*d.hull.last().misses
	}
	return unexplained / all
}
