package shadow

import (
	"math"
	"math/rand/v2"
	"testing"
)

const pageBytes = 4096

func TestRandomReadsMissByTheShareThatDoesNotFit(t *testing.T) {
	for _, pages := range []int64{1000, 25_000, 3_000_000} {
		c, random := New(pages, pageBytes), rand.New(rand.NewPCG(1, 2))
		var missed, sampled float64
		for i := 0; sampled < 40*float64(pages); i++ {
			m, s := c.Access(random.Uint64N(4), random.Uint64N(uint64(pages)/16)*16, 16, Use, false)
			if c.turnover == 1 {
				missed, sampled = missed+m, sampled+s
			}
		}
		if got := missed / sampled; math.Abs(got-0.75) > 0.02 {
			t.Errorf("a cache of %d pages for four times as many misses %.3f, want 0.75", pages, got)
		}
		if len(c.entries) > 2*mostPages {
			t.Errorf("the model holds %d entries", len(c.entries))
		}
	}
}

func TestAScanEvictsOnlyWhatWasUsedOnce(t *testing.T) {
	const once, twice, scan = 1, 2, 3
	c := New(1000, pageBytes)
	for _, file := range []uint64{once, twice, twice} {
		c.Access(file, 0, 200, Use, false)
	}
	for first := uint64(0); first < 10_000; first += 100 {
		c.Access(scan, first, 100, Load, false)
		if missed, _ := c.Access(scan, first, 100, Use, false); missed != 0 {
			t.Fatalf("%v pages that were read ahead missed", missed)
		}
	}
	for file, want := range map[uint64]float64{once: 200, twice: 0} {
		if missed, _ := c.Access(file, 0, 200, Use, true); missed != want {
			t.Errorf("file %d missed %v pages, want %v", file, missed, want)
		}
	}
}

func TestPagesFromBeforeTheStartAreHitsWhileThereIsRoom(t *testing.T) {
	c := New(1000, pageBytes)
	if missed, _ := c.Access(1, 0, 500, Use, true); missed != 0 {
		t.Errorf("%v pages missed", missed)
	}
	c.Forget(1, 0, 100)
	if missed, _ := c.Access(1, 0, 500, Use, false); missed != 100 {
		t.Errorf("%v pages missed, want the 100 that were deleted", missed)
	}
}
