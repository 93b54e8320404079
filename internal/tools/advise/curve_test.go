package advise

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
)

func TestAStackAgreesWithAPlainList(t *testing.T) {
	var s stack
	var list []uint64
	random := rand.New(rand.NewPCG(1, 1))
	for range 20000 {
		key := random.Uint64N(1 + random.Uint64N(500))
		at, want := slices.Index(list, key), len(list)
		if at >= 0 {
			want, list = len(list)-1-at, slices.Delete(list, at, at+1)
		}
		list = append(list, key)
		if above, known := s.use(key); above != int64(want) || known != (at >= 0) {
			t.Fatalf("page %d lies under %d others (known: %v), want %d", key, above, known, want)
		}
	}
}

func TestAFullStackSamples(t *testing.T) {
	const pages, most = 200000, 4096
	var s stack
	for page := range int64(2 * pages) {
		key := policy.Key(0, page%pages)
		if !s.sampled(key) {
			continue
		}
		if above, known := s.use(key); page >= pages && (!known || math.Abs(float64(above)/pages-1) > 0.06) {
			t.Fatalf("in a loop of %d pages, one lies under %d (known: %v)", pages, above, known)
		}
		if s.limit(most); len(s.keys) > 5*most {
			t.Fatalf("the stack has %d slots", len(s.keys))
		}
	}
}

func TestBandsTile(t *testing.T) {
	for band := range 1500 {
		if first, last := bandStart(band), bandStart(band+1)-1; bandOf(first) != band || bandOf(last) != band {
			t.Fatalf("band %d runs from %d to %d, which lie in %d and %d", band, first, last, bandOf(first), bandOf(last))
		}
	}
}

func TestCurvesDescribeAWarmCache(t *testing.T) {
	for generator, want := range map[string]map[float64]float64{ // from MiB to misses
		"uniform,size=16MiB,requests=50000": {4: 0.75, 8: 0.5, 16: 0},
		// This sees only 70% of its data, and most of its reads are first reads.
		"uniform,size=16MiB,requests=5000":                  {4: 0.75, 8: 0.5, 14: 0.125, 18: 0},
		"uniform,size=2GiB,request=256KiB,requests=20000":   {512: 0.75, 1024: 0.5, 2048: 0},
		"loop,size=10MiB,requests=10000":                    {9: 1, 10.5: 0},
		"scan,requests=10000":                               {1: 1, 1000: 1},
		"hotcold,size=1GiB,hot=0.1%,heat=80%,requests=9000": {4: 0.2, 64: 0.2},
	} {
		c := surveyed(t, "gen:"+generator).devices[0].curve
		for mib, misses := range want {
			if got := c.at(mib * size.MiB / 4096); math.Abs(got-misses) > 0.05 {
				t.Errorf("%s misses %.3f with %v MiB, want %v", generator, got, mib, misses)
			}
		}
	}
}

func TestOnlyAStraightCurveIsExtendedToZero(t *testing.T) {
	for _, c := range []struct {
		curve
		want float64
	}{
		{curve{{0, 1}, {80, 0.2}}, 0},
		{curve{{0, 1}, {20, 0.4}, {80, 0.2}}, 0.1},
		{curve{{0, 1}, {70, 1}, {72, 0.2}, {80, 0.2}}, 0.2},
	} {
		if got := c.extended().last().misses; math.Abs(got-c.want) > 1e-9 {
			t.Errorf("%v ends at %v, want %v", c.curve, got, c.want)
		}
	}
}
