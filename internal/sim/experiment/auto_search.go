package experiment

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/ballastcache/ballast/internal/sim"
)

const (
	// finestStep is the smallest move of the search, as a fraction of the cache.
	finestStep = 1.0 / 256
	// flatBelow is the relative change in throughput that the search treats as none.
	flatBelow = 0.002
)

// A splitSearch looks for the fixed split with the highest throughput. A point
// gives the pages of each group of devices.
type splitSearch struct {
	trial   *trial
	members [][]int // the devices of each group
	scores  map[string]float64
	best    []float64
	score   float64
}

// bestSplit searches for the best fixed split, and returns its throughput. It
// starts from the best of these: an equal split, all pages to one group, and the
// splits at which the given runs ended.
func (t *trial) bestSplit(ctx context.Context, runs ...sim.Result) (float64, error) {
	s := splitSearch{trial: t, members: t.members(), scores: map[string]float64{}}
	if t.striped {
		// These workloads are steady, so an eighth of the trace is enough to rank the splits.
		short := *t
		short.requests = t.requests[:len(t.requests)/8]
		s.trial = &short
	}
	for _, start := range s.starts(runs) {
		if _, err := s.try(ctx, start); err != nil {
			return 0, err
		}
	}
	if err := s.climb(ctx); err != nil {
		return 0, err
	}
	return t.runSplit(ctx, s.sizes(s.best))
}

func (t *trial) members() (groups [][]int) {
	index := map[int]int{}
	for device := range t.config.Devices {
		letter := device
		if t.groups != "" {
			letter = int(t.groups[device])
		}
		if _, seen := index[letter]; !seen {
			index[letter], groups = len(groups), append(groups, nil)
		}
		groups[index[letter]] = append(groups[index[letter]], device)
	}
	return groups
}

func (s *splitSearch) starts(runs []sim.Result) (points [][]float64) {
	add := func(weight func(group, device int) float64) {
		point, sum := make([]float64, len(s.members)), 0.0
		for group, devices := range s.members {
			for _, device := range devices {
				point[group] += weight(group, device)
			}
			sum += point[group]
		}
		for group := range point {
			point[group] *= float64(s.trial.pages) / sum
		}
		points = append(points, point)
	}
	add(func(int, int) float64 { return 1 })
	for _, run := range runs {
		add(func(_, device int) float64 { return float64(run.Devices[device].ResidentBytes) })
	}
	for only := range s.members {
		point := make([]float64, len(s.members))
		point[only] = float64(s.trial.pages)
		points = append(points, point)
	}
	return points
}

// climb is a hill climb. It moves pages between each pair of groups for as long
// as that helps, in ever smaller steps. A move that made no difference is
// skipped until another move has helped.
func (s *splitSearch) climb(ctx context.Context) error {
	flat := map[[2]int]bool{}
	for step := 0.25; step >= finestStep; {
		before := s.score
		for i := range len(s.members) * len(s.members) {
			from, to := i/len(s.members), i%len(s.members)
			if flat[[2]int{from, to}] {
				continue
			}
			point, moved := slices.Clone(s.best), min(max(1, step*float64(s.trial.pages)), s.best[from])
			point[from] -= moved
			point[to] += moved
			score, err := s.try(ctx, point)
			if err != nil {
				return err
			}
			flat[[2]int{from, to}] = math.Abs(score/before-1) < flatBelow
		}
		if s.score > before*(1+flatBelow) {
			clear(flat)
		} else {
			step /= 2
		}
	}
	return nil
}

func (s *splitSearch) try(ctx context.Context, point []float64) (score float64, err error) {
	key := fmt.Sprintf("%.0f", point)
	if score, tried := s.scores[key]; tried {
		return score, nil
	}
	score, err = s.trial.runSplit(ctx, s.sizes(point))
	if s.scores[key] = score; score > s.score {
		s.best, s.score = point, score
	}
	return score, err
}

// sizes spreads each group's pages evenly over its devices.
func (s *splitSearch) sizes(point []float64) []float64 {
	sizes := make([]float64, len(s.trial.config.Devices))
	for group, devices := range s.members {
		for _, device := range devices {
			sizes[device] = point[group] / float64(len(devices))
		}
	}
	return sizes
}
