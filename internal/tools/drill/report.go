package drill

import (
	"slices"

	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// bareLabel is the fault of a run on the directory itself, without Ballast.
const bareLabel = "bare"

// Report is the outcome of a drill.
type Report struct {
	Directory string   `json:"directory"`
	Command   []string `json:"command"`
	// Sweep is the key that was varied, and Settings what every fault had in common.
	Sweep      string `json:"sweep,omitempty"`
	Settings   string `json:"settings,omitempty"`
	Uncached   bool   `json:"uncached"`
	CacheBytes int64  `json:"cache_bytes"`
	// Incomplete is set if the drill ended before its last run.
	Incomplete bool `json:"incomplete,omitempty"`
	// Runs are in the sweep's order, with the repeats of a value together.
	Runs     []Run     `json:"runs"`
	Bare     []Run     `json:"bare"`
	Findings []Finding `json:"findings"`

	metrics []string
	groups  []group // the bare runs first, if there are any
}

// Run is one run of the command.
type Run struct {
	Fault    string `json:"fault"`
	Repeat   int    `json:"repeat"`
	ExitCode int    `json:"exit_code"`
	TimedOut bool   `json:"timed_out"`
	// Seconds leaves out the time taken to mount, and to stop what was left running.
	Seconds float64 `json:"seconds"`
	// Metric is the first of Metrics, or nil if the output did not have it.
	Metric     *float64             `json:"metric"`
	Metrics    map[string]float64   `json:"metrics,omitempty"`
	Operations map[string]Operation `json:"operations"`
	// Phases and Samples are set only if the faults varied during the run.
	Phases  []Phase  `json:"phases,omitempty"`
	Samples []Sample `json:"samples,omitempty"`
	// Stopped counts the processes that the drill had to end.
	Stopped int `json:"stopped_processes,omitempty"`
	// LastOutput has both ends of the output. It is set if the run failed or a metric was not found.
	LastOutput string `json:"last_output,omitempty"`
}

// Operation describes the calls of one kind that reached Ballast.
type Operation struct {
	traffic.Summary
	// Affected counts those that a fault applied to.
	Affected int64 `json:"affected"`
}

// Phase is a part of a run in which no fault starts or ends.
type Phase struct {
	FromSeconds  float64                    `json:"from_s"`
	UntilSeconds float64                    `json:"until_s"`
	Description  string                     `json:"description"`
	Operations   map[string]traffic.Summary `json:"operations"`
}

// Sample sums up all the operations that ended since the sample before.
type Sample struct {
	AtSeconds float64 `json:"at_s"`
	traffic.Summary
}

// A group is the repeats of one step.
type group struct {
	step
	runs []Run
}

func (g group) isBare() bool { return g.label == bareLabel }

// A spread describes one figure over repeats. With n of 0 it has no values.
type spread struct {
	low, median, high float64
	n                 int
}

// A figure takes a number from a run, if the run has it.
type figure func(Run) (float64, bool)

func (g group) spread(of figure) spread {
	var values []float64
	for _, run := range g.runs {
		if value, ok := of(run); ok {
			values = append(values, value)
		}
	}
	n := len(values)
	if slices.Sort(values); n == 0 {
		return spread{}
	}
	return spread{values[0], values[(n-1)/2]/2 + values[n/2]/2, values[n-1], n}
}

func seconds(run Run) (float64, bool) { return run.Seconds, true }

func metricNamed(name string) figure {
	return func(run Run) (float64, bool) {
		value, ok := run.Metrics[name]
		return value, ok
	}
}

func (p *Plan) newReport(steps []step, runs [][]Run, incomplete bool) *Report {
	r := &Report{
		Directory: p.Directory, Command: p.Command, Sweep: p.key, Uncached: p.Uncached, CacheBytes: p.CacheBytes,
		Incomplete: incomplete, Runs: []Run{}, Bare: []Run{},
	}
	for i, s := range p.Settings {
		if i > 0 {
			r.Settings += ", "
		}
		r.Settings += s.Key + "=" + s.Value
	}
	for _, m := range p.metrics {
		r.metrics = append(r.metrics, m.name)
	}
	for i, s := range steps {
		if len(runs[i]) == 0 {
			continue
		}
		g := group{s, runs[i]}
		if r.groups = append(r.groups, g); g.isBare() {
			r.Bare = g.runs
		} else {
			r.Runs = append(r.Runs, g.runs...)
		}
	}
	r.Findings = r.find()
	return r
}

// Empty reports whether no run was finished.
func (r *Report) Empty() bool { return len(r.groups) == 0 }

// swept returns the groups that ran through Ballast.
func (r *Report) swept() []group { return slices.DeleteFunc(slices.Clone(r.groups), group.isBare) }
