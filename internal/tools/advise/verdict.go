package advise

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

func times(gain float64) string { return report.Format(gain) + "×" }

// decide fills in the verdict, and returns the choice to make.
func (w *workload) decide(a *Advice) Choice {
	best := pick(a.Choices)
	if w.onFileSystems() {
		a.Helps, a.Verdict = best.Command != "", w.judgeChoices(*a, best)
	} else if a.Helps, a.Verdict = w.judge(*a); best.Name == Tier {
		a.Helps, a.Verdict = true, w.judgeChoices(*a, best)
	} else if best = a.choice(Nothing); a.Helps {
		best = a.choice(Serve)
	}
	if tier := a.choice(Tier); !tier.Offered && tier.Speedup >= worthwhile*worthwhile*max(pick(a.Choices).Speedup, a.choice(Memory).Speedup) {
		a.Verdict += fmt.Sprintf(" With %s to spare on an SSD, a tier would give %s the present speed.", size.Format(tier.TierBytes), times(tier.Speedup))
	}
	if w.wasSteered() {
		a.Verdict += " The recorded host was being steered already: the present speed stands for that of the kernel alone, after `ballast stop`."
	}
	return best
}

// judgeChoices words the verdict for programs that use the kernel's cache now.
func (w *workload) judgeChoices(a Advice, best Choice) (verdict string) {
	memory, with := a.choice(Memory), "with no more memory"
	if best.ExtraBytes > 0 {
		with = "with " + size.Format(best.ExtraBytes) + " more memory"
	}
	switch best.Name {
	case Nothing:
		verdict = "Ballast would not help: " + w.whyNothingIsBest(a)
	case Memory:
		return fmt.Sprintf("Ballast would not help more than the memory alone. Leave the %s to the kernel's cache, and expect %s the present speed.",
			size.Format(best.ExtraBytes), times(best.Speedup))
	default:
		verdict = fmt.Sprintf("Ballast would help. Expect %s the present speed from %s, %s.", times(best.Speedup), choiceLabels[best.Name], with)
	}
	if memory.Speedup >= worthwhile {
		verdict += fmt.Sprintf(" The kernel alone, given %s more, would reach %s.", size.Format(memory.ExtraBytes), times(memory.Speedup))
	}
	return verdict
}

func (w *workload) whyNothingIsBest(a Advice) string {
	switch {
	case a.choice(Memory).Speedup < worthwhile && a.choice(Tier).Speedup < worthwhile:
		return "programs spend little of their time on reads that any cache could spare them."
	case !w.steeringActs():
		return "no device in use is much slower than another, so there is nothing to steer."
	}
	return "the kernel already divides its cache about as well."
}

// judge words the verdict for devices that have no cache now, or a daemon's.
func (w *workload) judge(a Advice) (helps bool, verdict string) {
	cache, overDirect := size.Format(a.CacheBytes), a.over(a.setup(Direct))
	switch {
	case overDirect < worthwhile:
		return false, "Ballast would not help: " + w.whyNoCacheHelps(a)
	case a.over(a.setup(Kernel)) >= worthwhile:
		return true, fmt.Sprintf("Ballast would help. With %s of cache, expect %s MiB/s: %s LRU, and %s the bare devices.",
			cache, report.Format(a.ThroughputMBs), times(a.GainOverLRU), times(overDirect))
	}
	verdict = fmt.Sprintf("Ballast would not help more than the kernel's page cache. With %s it gives %s the bare devices, but plain LRU does about as well, or better.",
		cache, times(overDirect))
	best := slices.MaxFunc(a.Sizes, func(x, y Size) int { return cmp.Compare(x.Auto.over(x.LRU), y.Auto.over(y.LRU)) })
	if gain := best.Auto.over(best.LRU); best.CacheBytes != a.CacheBytes && gain >= worthwhile*worthwhile {
		verdict += fmt.Sprintf(" With %s of cache, Ballast would give %s LRU.", size.Format(best.CacheBytes), times(gain))
	}
	return false, verdict
}

func (w *workload) whyNoCacheHelps(a Advice) string {
	var reads, writes, avoidable float64
	for _, d := range w.devices {
		reads, writes = reads+d.readTime(), writes+d.writeTime()
		avoidable += d.readTime() * (1 - d.hull.last().misses)
	}
	largest := a.Sizes[len(a.Sizes)-1]
	switch all := reads + writes; {
	case largest.Auto.over(a.setup(Direct)) >= worthwhile && a.EnoughBytes > a.CacheBytes:
		return fmt.Sprintf("%s holds too little of what is read again. It takes %s to get nearly all that a cache can give.", size.Format(a.CacheBytes), size.Format(a.EnoughBytes))
	case writes > reads:
		return fmt.Sprintf("%.0f%% of the waiting is for writes, which go through to the device. The writeback option absorbs bursts of them, but is not modelled here.", 100*writes/all)
	case avoidable > all/4 && w.hitTime() > avoidable/2:
		return fmt.Sprintf("the devices are so fast that hits save little more than the %s that Ballast adds to each request.", report.Format(w.Overhead))
	}
	return fmt.Sprintf("too little is read twice. A cache without limit would spare %.0f%% of the waiting.", 100*avoidable/(reads+writes))
}

// notes lists what the reader should know before trusting the figures.
func (w *workload) notes(a Advice, pinned bool) []string {
	notes := append([]string{}, w.summary.Warnings...)
	note := func(applies bool, format string, args ...any) {
		if applies {
			notes = append(notes, fmt.Sprintf(format, args...))
		}
	}
	guessed := w.namesWhere(func(d *device) bool { return d.speed.source == assumed })
	note(guessed != "", "The trace has no latencies for %s, so a hard disk is assumed: say what they are with --devices.", guessed)
	queued := w.namesWhere(func(d *device) bool { return d.speed.queued })
	note(queued != "", "The latency of %s may include queueing, which understates what a cache gains: give the unloaded speeds with --devices.", queued)
	if len(w.Models) > 1 {
		note(len(w.Models) != len(w.devices), "--devices lists %d models for %d devices, which take them in turn.", len(w.Models), len(w.devices))
	}
	note(a.Extrapolated, "The figures are extrapolated from the miss curves, and assume that the workload goes on as it began. A longer trace makes them firmer.")
	note(a.Extrapolated && max(a.CacheBytes, a.EnoughBytes) > w.summary.WorkingSetBytes,
		"The trace touches only %s, and was still finding new data at its end: what it says of larger caches is a guess.", size.Format(w.summary.WorkingSetBytes))
	note(w.summary.Layer == trace.LayerBlock, "A block trace holds only what the kernel's page cache missed, so the sizes here come on top of that cache, unless the workload uses O_DIRECT.")
	note(pinned, "The config pins the split with min, which beats auto alone by %.0f%% here. Ask again when the workload changes.", 100*(a.setup(Pinned).over(a.setup(Auto))-1))
	note(w.Daemon != nil && isTuned(*w.Daemon), "The config drops the daemon's own min, max, weight, window, threshold and increment: put back those that you need.")
	note(w.onFileSystems() && w.clients > 1, "The programs are taken to be %d clients that do the same work. If each keeps to one device, those on fast devices gain less, or lose.", w.clients)
	note(w.onFileSystems() && (a.Best == Serve || a.Best == Tier), "Listings and changes of names cost more through the mount, and that is not counted here. The kernel's cache must give up the memory that --cache takes.")
	note(w.summary.Layer == trace.LayerPageCache && !w.measuredMount() && !w.OverheadGiven, "The recorder did not measure the mount, so each trip to the daemon is taken to cost %s: --overhead changes that.", report.Format(w.Overhead))
	note(w.onFileSystems() && w.isMountPoint("/"), "The mount cannot cover /, so serve and the tier can help only the programs on other file systems.")
	note(a.Best == Tier, "Put %s on the SSD, or give --tier another directory.", tierDirectory)
	note(!w.onFileSystems() && w.Daemon == nil && w.summary.Format != sim.Generated, "Check each source in the config. Nothing else may use a device while Ballast fronts it.")
	return notes
}

func isTuned(c config.Config) bool {
	return c.Window != 0 || c.Threshold != 0 || c.Increment != 0 ||
		slices.ContainsFunc(c.Devices, func(d config.Device) bool { return d.Min != 0 || d.Max != 0 || d.Weight != 0 })
}

// namesWhere lists a few of the devices that match.
func (w *workload) namesWhere(matches func(*device) bool) string {
	const most = 4
	var names []string
	for _, id := range trace.NaturalOrder(w.summary.Devices) {
		if d := w.devices[id]; matches(d) {
			names = append(names, fmt.Sprintf("%q", d.name))
		}
	}
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most-1], ", "), len(names)-most+1)
	}
	return strings.Join(names, ", ")
}
