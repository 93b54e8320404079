package cluster

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// noCooperation is the strategy that each node's gain or loss is measured against.
const noCooperation = "none"

// Plan asks for each strategy under each policy at each size.
type Plan struct {
	// Config holds the settings that the runs share: all but Strategy, Policy and CacheBytes.
	Config
	Strategies []string
	// Policies may hold "", for each strategy's default.
	Policies []string
	Sizes    []int64
}

// configs lists the runs, grouped by size and policy. Each group includes a run
// without cooperation.
func (p Plan) configs() (configs []Config, strategies []string) {
	strategies = p.Strategies
	if !slices.Contains(strategies, noCooperation) {
		strategies = append(slices.Clip(strategies), noCooperation)
	}
	for _, p.CacheBytes = range p.Sizes {
		for _, p.Policy = range p.Policies {
			for _, p.Strategy = range strategies {
				configs = append(configs, p.Config)
			}
		}
	}
	return configs, strategies
}

// Check reports the first run that cannot be simulated on that many nodes.
func (p Plan) Check(nodes int) error {
	if len(p.Strategies) == 0 {
		return errors.New("name at least one strategy, such as auto")
	}
	configs, _ := p.configs()
	for _, c := range configs {
		if _, _, err := c.resolve(nodes); err != nil {
			return err
		}
	}
	return nil
}

// Progress lets another goroutine follow a call to Compare.
type Progress struct{ finished, planned atomic.Int64 }

// Fraction returns how much of the work is done.
func (p *Progress) Fraction() float64 {
	return min(float64(p.finished.Load())/float64(max(p.planned.Load(), 1)), 1)
}

// Compare carries out a plan on every core, and gives each node its Speedup.
func Compare(ctx context.Context, p Plan, w *Workload, progress *Progress) ([]Result, error) {
	p.finished = &progress.finished
	configs, strategies := p.configs()
	progress.planned.Store(int64(len(configs)) * int64(len(w.requests)))
	runs := make([]Result, len(configs))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, c := range configs {
		group.Go(func() (err error) {
			runs[i], err = Run(ctx, c, w)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	var results []Result
	for alike := range slices.Chunk(runs, len(strategies)) {
		for _, r := range alike[:len(p.Strategies)] {
			r.CompareWith(alike[slices.Index(strategies, noCooperation)])
			results = append(results, r)
		}
	}
	return results, nil
}
