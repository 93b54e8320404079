package experiment

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/report"
)

const (
	// minShiftingRatio is the target for auto's throughput over LRU's, which is the
	// best that any policy can do when a working set that fits is replaced.
	minShiftingRatio = 0.97
	// shiftingReads is the size of the cache, in reads.
	shiftingReads = 2048
	// drawnShifts is how many cases of each pattern are drawn from the seed.
	drawnShifts = 40
)

// A shift reads several working sets, one after another. Each is share times the
// cache, and is read passes times over. With up to four sets, the first change
// comes after the warm-up, and so counts.
type shift struct {
	pattern               string
	sets                  int
	share, passes         float64
	pagesPerRead, clients int
	ratio                 float64 // auto's throughput over LRU's
}

func (s shift) String() string {
	return fmt.Sprintf("%d sets of %.3g of the cache, %.3g passes, %d KiB ×%d", s.sets, s.share, s.passes, 4*s.pagesPerRead, s.clients)
}

func (s shift) scenario() autoScenario {
	reads := math.Floor(s.share * shiftingReads)
	var phases []string
	for i := range s.sets {
		phases = append(phases, fmt.Sprintf("%s,pages=%d,request=%dKiB,requests=%.0f,start=%dG",
			s.pattern, int(reads)*s.pagesPerRead, 4*s.pagesPerRead, reads*s.passes, i))
	}
	return autoScenario{devices: "hdd", pages: int64(shiftingReads * s.pagesPerRead), clients: s.clients, generator: strings.Join(phases, "/")}
}

func drawShift(pattern string, random *rand.Rand) shift {
	return shift{
		pattern: pattern, sets: 2 + random.IntN(5), share: 0.3 + 1.1*random.Float64(), passes: 1.2 * math.Pow(25, random.Float64()),
		pagesPerRead: 1 << random.IntN(3), clients: 1 + 7*random.IntN(2),
	}
}

// ratioToLRU returns auto's throughput over LRU's.
func (s autoScenario) ratioToLRU(ctx context.Context, env Env) (float64, error) {
	t, err := s.prepare(env.Traces, env.Seed)
	if err != nil {
		return 0, err
	}
	lru, err := t.run(ctx, "lru")
	if err != nil {
		return 0, err
	}
	auto, err := t.run(ctx, "auto")
	return auto.ThroughputMBs / lru.ThroughputMBs, err
}

// addShiftingSets compares auto with LRU on working sets that are replaced, over a
// grid and over cases drawn from the seed. A cell is the worst of its cases.
func (r *Result) addShiftingSets(ctx context.Context, env Env) error {
	patterns, sets := []string{"loop", "uniform", "zipf"}, []int{3, 10}
	shares, passes, drawn := []float64{0.25, 0.5, 0.75, 0.95, 1, 1.25}, []float64{1.5, 2, 3, 5, 11, 30}, drawnShifts
	if env.Quick {
		sets, passes, drawn = sets[:1], []float64{2, 11}, 2
	}
	random := rand.New(rand.NewPCG(env.Seed, 0x7368696674))
	table := report.Table{Name: "shifting", Title: "auto/lru at worst on working sets that are replaced, by the size of a set over the cache's", Columns: []string{"reads"}}
	for _, share := range shares {
		table.Columns = append(table.Columns, fmt.Sprint(share))
	}
	table.Columns = append(table.Columns, "drawn")
	for _, pattern := range patterns {
		var cases []shift
		for _, share := range shares {
			for _, n := range sets {
				for _, p := range passes {
					cases = append(cases, shift{pattern: pattern, sets: n, share: share, passes: p, pagesPerRead: 1, clients: 1})
				}
			}
		}
		grid := len(cases)
		for range drawn {
			cases = append(cases, drawShift(pattern, random))
		}
		err := env.each(ctx, len(cases), func(i int) (err error) {
			cases[i].ratio, err = cases[i].scenario().ratioToLRU(ctx, env)
			return err
		})
		if err != nil {
			return err
		}
		row := []any{pattern}
		for cell := range slices.Chunk(cases[:grid], grid/len(shares)) {
			row = append(row, worstShift(cell).ratio)
		}
		table.Add(append(row, worstShift(cases[grid:]).ratio)...)
		worst := worstShift(cases)
		r.Checks = append(r.Checks, Check{
			Claim: fmt.Sprintf("auto/lru in the worst of %d cases of %s sets in turn", len(cases), pattern), Paper: fmt.Sprintf("at least %.2f", minShiftingRatio),
			Ours: fmt.Sprintf("%.3f (%v)", worst.ratio, worst), Holds: worst.ratio >= minShiftingRatio,
		})
	}
	r.Tables = append(r.Tables, table)
	return nil
}

func worstShift(cases []shift) shift {
	return slices.MinFunc(cases, func(a, b shift) int { return cmp.Compare(a.ratio, b.ratio) })
}
