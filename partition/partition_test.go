package partition

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func withTargets(targets ...int) []*Partition {
	parts := make([]*Partition, len(targets))
	for i, target := range targets {
		parts[i] = &Partition{Target: target}
	}
	return parts
}

func targets(parts []*Partition) (sizes []int) {
	for _, p := range parts {
		sizes = append(sizes, p.Target)
	}
	return sizes
}

func endEpoch(parts []*Partition, pages int, threshold float64, waits ...float64) {
	for i, wait := range waits {
		parts[i].Wait = wait
	}
	Rebalance(parts, pages, threshold, 10)
}

func TestStatesAndCorrections(t *testing.T) {
	parts := withTargets(300, 700)
	for i, epoch := range []struct {
		wait  float64 // the other partition always waits 100
		state State
		grows int
	}{
		{100, Cool, 0},
		{290, Cool, 0},
		{400, Warming, 10},
		{500, Warming, 20},
		{600, Warming, 40},
		{700, Warming, 80},
		{800, Warming, 125}, // the ceiling
		{810, Warm, 10},
		{900, Warming, 10}, // the doubling starts again
		{600, Cooling, 0},
		{590, Warm, 10},
		{200, Cool, 0},
	} {
		before := parts[0].Target
		endEpoch(parts, 1000, 1.5, epoch.wait, 100)
		p := parts[0]
		if p.State != epoch.state || p.Target != before+epoch.grows || p.Target+parts[1].Target != 1000 {
			t.Fatalf("epoch %d: %v with targets %v; want %v and %d more than %d", i, p.State, targets(parts), epoch.state, epoch.grows, before)
		}
		if want := (Resize{before, p.Target, p.State, p.RelativeWait}); epoch.grows > 0 && p.Resized != want {
			t.Fatalf("epoch %d: recorded %+v, want %+v", i, p.Resized, want)
		}
	}
}

func TestSuppliers(t *testing.T) {
	for name, c := range map[string]struct {
		limit func([]*Partition)
		waits []float64
		want  []int
	}{
		"give by inverse relative wait": {waits: []float64{2, 0.2, 0.8, 1}, want: []int{110, 92, 98, 100}},
		"include idle devices":          {waits: []float64{1.8, 0.2, 0, 1}, want: []int{110, 96, 94, 100}},
		"are not needed by one device":  {waits: []float64{9, 0, 0, 0}, want: []int{100, 100, 100, 100}},
		"are not needed with no reads":  {waits: []float64{0, 0, 0, 0}, want: []int{100, 100, 100, 100}},
		"make up for one at its min": {
			func(p []*Partition) { p[1].Min = 97 }, []float64{2, 0.2, 0.8, 1}, []int{110, 97, 93, 100},
		},
		"run dry": {
			func(p []*Partition) { p[1].Min, p[2].Min = 99, 98 }, []float64{2, 0.2, 0.8, 1}, []int{103, 99, 98, 100},
		},
		"stop at the consumer's max": {
			func(p []*Partition) { p[0].Max = 105 }, []float64{2, 0.2, 0.8, 1}, []int{105, 96, 99, 100},
		},
	} {
		parts := withTargets(100, 100, 100, 100)
		if c.limit != nil {
			c.limit(parts)
		}
		endEpoch(parts, 400, 0, c.waits...)
		if got := targets(parts); !slices.Equal(got, c.want) {
			t.Errorf("suppliers %s: targets %v, want %v", name, got, c.want)
		}
	}
}

func TestDefaultThresholdCanBePassed(t *testing.T) {
	for devices := 2; devices < 100; devices++ {
		if got := DefaultThreshold(devices); got <= 1 || got >= float64(devices) || devices >= 16 && got != 5 {
			t.Errorf("DefaultThreshold(%d) = %g", devices, got)
		}
	}
}

func TestDivideIsExactAndWithinLimits(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		parts := withTargets(make([]int, 1+random.IntN(8))...)
		weights := make([]float64, len(parts))
		pages, most := 1+random.IntN(100), 0
		for i, p := range parts {
			weights[i] = float64(random.IntN(4)) * math.Pow(10, float64(random.IntN(9)))
			p.Min = random.IntN(2) * random.IntN(20)
			p.Max = random.IntN(2) * (p.Min + random.IntN(20))
			pages += p.Min
		}
		Divide(parts, pages, weights)
		sum := 0
		for _, p := range parts {
			if p.Target < p.Min || p.Target > p.ceiling(pages) {
				t.Fatalf("%+v is out of bounds", *p)
			}
			sum += p.Target
			most += p.ceiling(pages)
		}
		if sum != min(pages, most) {
			t.Fatalf("targets %v for %d pages, weights %v", targets(parts), pages, weights)
		}
	}
}

func TestLotteryOddsAreInverseToTargets(t *testing.T) {
	lottery := NewLottery(1)
	if _, ok := lottery.Draw(); ok {
		t.Fatal("an empty lottery had a winner")
	}
	lottery.Enter(0, 100)
	lottery.Enter(5, 1)
	lottery.Enter(6, 7)
	lottery.Enter(2047, 400)
	lottery.Enter(6, 200)
	lottery.Withdraw(5)
	lottery.Withdraw(9000)
	draws := map[int]float64{}
	for range 70000 {
		id, _ := lottery.Draw()
		draws[id]++
	}
	for id, want := range map[int]float64{0: 40000, 6: 20000, 2047: 10000} {
		if math.Abs(draws[id]/want-1) > 0.03 || len(draws) != 3 {
			t.Errorf("draws %v; want about %g for %d", draws, want, id)
		}
	}
}
