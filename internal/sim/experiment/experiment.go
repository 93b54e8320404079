// Package experiment reruns published experiments, and Ballast's own, in the
// simulator. Each file registers its experiments from an init function.
package experiment

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/ballastcache/ballast/internal/report"
)

// Experiment is a named set of simulations.
type Experiment struct {
	Name, Title string
	Run         func(context.Context, Env) (Result, error)
}

// Env is what the user chose for a run.
type Env struct {
	Seed uint64
	// Traces is a directory of public traces, or "".
	Traces string
	// WebLog holds the files of a web server's log, if any.
	WebLog []string
	// Quick asks for fewer points and shorter traces.
	Quick bool
	// Progress, if set, is updated as simulations are planned and finish.
	Progress *Progress
}

// Progress counts the simulations that are planned and done.
type Progress struct{ Done, Planned atomic.Int64 }

// Result is what an experiment found.
type Result struct {
	// Name and Title are the experiment's; Perform sets them.
	Name   string         `json:"name"`
	Title  string         `json:"title"`
	Notes  []string       `json:"notes,omitempty"`
	Checks []Check        `json:"checks,omitempty"`
	Tables []report.Table `json:"tables,omitempty"`
	Charts []report.Chart `json:"-"`
}

// Check sets a published figure or claim beside what was measured.
type Check struct {
	Claim string `json:"claim"`
	Paper string `json:"paper"`
	Ours  string `json:"ours"`
	Holds bool   `json:"holds"`
}

var experiments []Experiment

func register(e Experiment) { experiments = append(experiments, e) }

// All returns the experiments, by name.
func All() []Experiment {
	return slices.SortedFunc(slices.Values(experiments), func(a, b Experiment) int { return strings.Compare(a.Name, b.Name) })
}

// Select returns the experiments with these names. "all" stands for every one,
// and "paper" for the figures of the storage-aware caching paper.
func Select(names []string) ([]Experiment, error) {
	var selected []Experiment
	for _, name := range names {
		var known []string
		found := false
		for _, e := range All() {
			known = append(known, e.Name)
			if name != e.Name && name != "all" && (name != "paper" || !strings.HasPrefix(e.Name, figurePrefix)) {
				continue
			}
			found = true
			if !slices.ContainsFunc(selected, func(other Experiment) bool { return other.Name == e.Name }) {
				selected = append(selected, e)
			}
		}
		if !found {
			return nil, fmt.Errorf("unknown experiment %q: choose all, paper, %s", name, strings.Join(known, ", "))
		}
	}
	return selected, nil
}

const figurePrefix = "fig"

// Perform runs the experiment.
func (e Experiment) Perform(ctx context.Context, env Env) (Result, error) {
	result, err := e.Run(ctx, env)
	if err != nil {
		return Result{}, fmt.Errorf("%s: %w", e.Name, err)
	}
	result.Name, result.Title = e.Name, e.Title
	return result, nil
}

// each calls do for 0 to n-1, on every core, and stops at the first error.
func (env Env) each(ctx context.Context, n int, do func(i int) error) error {
	if env.Progress == nil {
		env.Progress = new(Progress)
	}
	env.Progress.Planned.Add(int64(n))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range n {
		group.Go(func() error {
			defer env.Progress.Done.Add(1)
			if err := ctx.Err(); err != nil {
				return err
			}
			return do(i)
		})
	}
	return group.Wait()
}
