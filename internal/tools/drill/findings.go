package drill

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/storage/model"
)

const (
	// cliffFactor is the least change between two steps that counts as a cliff.
	cliffFactor = 2
	// outpaces is how much faster than the fault a change must be to be out of proportion.
	outpaces = 1.5
	// leastLoss is the least time, in seconds, that is not put down to the machine's noise.
	leastLoss = 0.25
)

// Finding is something in the results that deserves a look.
type Finding struct {
	// Kind is hang, failure, cliff, largest_change, untouched, no_metric, leftovers or overhead.
	Kind string `json:"kind"`
	// Fault is that of the runs concerned. For a cliff it is the step after it.
	Fault string `json:"fault"`
	Text  string `json:"text"`
}

func (r *Report) find() []Finding {
	found := []Finding{}
	// note adds one finding for all the groups in which some run is so.
	note := func(kind string, is func(group, Run) bool, describe func(where string, first Run) string) {
		var places []string
		var first Run
		for _, g := range r.groups {
			matching := slices.DeleteFunc(slices.Clone(g.runs), func(run Run) bool { return !is(g, run) })
			if len(matching) == 0 {
				continue
			}
			if places == nil {
				first = matching[0]
			}
			place := "at " + g.label
			if g.isBare() {
				place = "on the bare directory"
			}
			if len(matching) < len(g.runs) {
				place += fmt.Sprintf(" (%d of %d runs)", len(matching), len(g.runs))
			}
			places = append(places, place)
		}
		if places != nil {
			found = append(found, Finding{kind, first.Fault, describe(strings.Join(places, " and "), first)})
		}
	}
	note("hang", func(_ group, run Run) bool { return run.TimedOut }, func(where string, first Run) string {
		return fmt.Sprintf("The command hangs %s: it was stopped after %s.", where, formatSeconds(first.Seconds))
	})
	note("failure", func(_ group, run Run) bool { return run.ExitCode != 0 && !run.TimedOut }, func(where string, first Run) string {
		if first.Fault == bareLabel {
			return fmt.Sprintf("The command fails even without Ballast, with exit status %d, so a fault need not be the cause. It fails %s.%s", first.ExitCode, where, lastLine(first))
		}
		return fmt.Sprintf("The command fails %s, first with exit status %d.%s", where, first.ExitCode, lastLine(first))
	})
	found = append(found, r.cliffs()...)
	note("untouched", group.endsTooSoon, func(where string, first Run) string {
		return fmt.Sprintf("The command ended before the fault began %s, after %s. Start the fault sooner, or run the command for longer.", where, formatSeconds(first.Seconds))
	})
	note("untouched", func(g group, run Run) bool { return len(g.faults) > 0 && !run.affected() && !g.endsTooSoon(run) }, func(where string, _ Run) string {
		hint := "Check --only and --path, and that the command uses " + r.Directory + "."
		if !r.Uncached {
			hint += " The kernel's cache may have absorbed them all, which --uncached prevents."
		}
		return fmt.Sprintf("The fault applied to no operation %s. %s", where, hint)
	})
	note("no_metric", func(_ group, run Run) bool { return run.ExitCode == 0 && len(run.Metrics) < len(r.metrics) }, func(where string, first Run) string {
		return fmt.Sprintf("--metric found no number in the output %s.%s", where, lastLine(first))
	})
	note("leftovers", func(_ group, run Run) bool { return run.Stopped > 0 && !run.TimedOut }, func(where string, _ Run) string {
		return fmt.Sprintf("The command left processes running %s, which the drill stopped.", where)
	})
	return append(found, r.overhead()...)
}

func lastLine(run Run) string {
	if run.LastOutput == "" {
		return " It printed nothing."
	}
	return " Its last line was: " + run.LastOutput[strings.LastIndexByte(run.LastOutput, '\n')+1:]
}

func (g group) endsTooSoon(run Run) bool {
	return len(g.faults) > 0 && !slices.ContainsFunc(g.faults, func(f timedFault) bool { return f.From.Seconds() <= run.Seconds })
}

func (run Run) affected() bool {
	for _, op := range run.Operations {
		if op.Affected > 0 {
			return true
		}
	}
	return false
}

// A subject is a figure that findings speak of. It counts only runs that succeeded.
type subject struct {
	name   string
	figure figure
	format func(float64) string
}

func (s subject) over(g group) spread {
	return g.spread(func(run Run) (float64, bool) {
		value, ok := s.figure(run)
		return value, ok && run.ExitCode == 0
	})
}

// subjects returns the program's own figures, and then the time that it took.
func (r *Report) subjects() (all []subject) {
	for _, name := range r.metrics {
		all = append(all, subject{name, metricNamed(name), func(v float64) string { return report.Format(v) }})
	}
	return append(all, subject{"time", seconds, formatSeconds})
}

func formatSeconds(s float64) string { return report.Format(time.Duration(s * float64(time.Second))) }

// factor returns how many times larger one magnitude is than the other.
func factor(a, b float64) float64 {
	if a == b {
		return 1
	}
	return max(math.Abs(a), math.Abs(b)) / min(math.Abs(a), math.Abs(b))
}

// cliffs finds, for each figure, the steps at which it changes out of proportion
// to the fault. Failing that it names the largest step. A step counts only if the
// repeats on either side of it do not overlap.
func (r *Report) cliffs() (found []Finding) {
	groups := r.swept()
	for _, s := range r.subjects() {
		if s.name == "time" && len(found) > 0 {
			break // it would repeat what the program's own figures say
		}
		var cliffs, steepest []Finding
		largest := 0.0
		for i := 1; i < len(groups); i++ {
			before, after := s.over(groups[i-1]), s.over(groups[i])
			change := factor(before.median, after.median)
			if before.n == 0 || after.n == 0 || change < cliffFactor || before.overlaps(after) {
				continue
			}
			text := fmt.Sprintf("between %s and %s, where %s goes from %s to %s", groups[i-1].label, groups[i].label, s.name, s.format(before.median), s.format(after.median))
			if !math.IsInf(change, 0) {
				text += fmt.Sprintf(" (%.1f-fold)", change)
			}
			if why := r.disproportion(groups[i-1], groups[i], change); why != "" {
				cliffs = append(cliffs, Finding{"cliff", groups[i].label, "There is a cliff " + text + ", " + why + "."})
			} else if change > largest {
				largest, steepest = change, []Finding{{"largest_change", groups[i].label, "The largest change is " + text + "."}}
			}
		}
		if cliffs == nil {
			cliffs = steepest
		}
		found = append(found, cliffs...)
	}
	return found
}

func (s spread) overlaps(o spread) bool { return s.low <= o.high && o.low <= s.high }

// disproportion says why a change is more than the fault accounts for, if it is.
// Where the two faults have no ratio, as from none to some, it compares the time
// that the command lost with the time that its operations did.
func (r *Report) disproportion(before, after group, change float64) string {
	if harsher := factor(before.severity(r.Sweep), after.severity(r.Sweep)); harsher > 1 && !math.IsInf(harsher, 0) {
		if change > outpaces*harsher {
			return fmt.Sprintf("though the fault changes only %.1f-fold", harsher)
		}
		return ""
	}
	took, waited := after.spread(seconds).median, after.spread(waiting).median-before.spread(waiting).median
	if lost := took - before.spread(seconds).median; lost > max(took/2, cliffFactor*waited, leastLoss) {
		return fmt.Sprintf("and its operations account for only %s of the %s that the command lost", formatSeconds(max(waited, 0)), formatSeconds(lost))
	}
	return ""
}

// waiting returns the seconds that a run's operations took in all.
func waiting(run Run) (total float64, ok bool) {
	for _, op := range run.Operations {
		total += float64(op.Count) * op.MeanUS / 1e6
	}
	return total, true
}

// severity returns the swept value as a number, or 0 if it is none.
func (s step) severity(key string) float64 {
	if d, err := time.ParseDuration(s.value); err == nil {
		return d.Seconds()
	}
	rule, _ := model.ParseRule([]model.Setting{{Key: key, Value: s.value}}) // a key that is not a rule's has no severity
	return map[string]float64{"slow": rule.Slow, "bandwidth": float64(rule.Bandwidth), "errors": rule.Errors, "share": 1 - rule.Spared}[key]
}

// overhead compares a step that has no fault with the bare directory.
func (r *Report) overhead() []Finding {
	i := slices.IndexFunc(r.groups, func(g group) bool { return !g.isBare() && len(g.faults) == 0 })
	if i < 0 || len(r.Bare) == 0 {
		return nil
	}
	s := r.subjects()[0]
	bare, mounted := s.over(r.groups[0]), s.over(r.groups[i])
	if bare.n == 0 || mounted.n == 0 {
		return nil
	}
	text := fmt.Sprintf("With no fault, %s is %s through Ballast and %s on the bare directory.", s.name, s.format(mounted.median), s.format(bare.median))
	if bare.overlaps(mounted) {
		text += " Their ranges overlap, so Ballast's own cost was too small to measure."
	}
	return []Finding{{"overhead", r.groups[i].label, text}}
}
