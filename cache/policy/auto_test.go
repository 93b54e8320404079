package policy

import (
	"math"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"
)

// A rig is one client that reads through a pool under auto.
type rig struct {
	*testing.T
	pool   *Pool
	random *rand.Rand
	index  map[uint64]Frame
	keys   []uint64
	costs  []time.Duration
	hits   []uint64
	now    time.Duration
}

const rigFrames = 1000

func newRig(t *testing.T, tuning Tuning, devices ...PartitionConfig) *rig {
	pool, err := New(Config{Frames: rigFrames, Tuning: tuning})
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{
		T: t, pool: pool, random: rand.New(rand.NewPCG(1, 2)),
		index: map[uint64]Frame{}, keys: make([]uint64, rigFrames), hits: make([]uint64, len(devices)),
	}
	for i, cfg := range devices {
		cfg.Hits = func() uint64 { return r.hits[i] }
		if _, err := pool.AddPartition(cfg); err != nil {
			t.Fatal(err)
		}
		r.costs = append(r.costs, cfg.ExpectedCost)
	}
	return r
}

func costing(ms time.Duration) PartitionConfig {
	return PartitionConfig{ExpectedCost: ms * time.Millisecond}
}

// read reads one of a device's blocks, and returns 1 if it had to wait.
func (r *rig) read(device, block, pages int) (waits int) {
	missed := 0
	for page := block * pages; page < (block+1)*pages; page++ {
		key := Key(uint64(device), int64(page))
		if f, hit := r.index[key]; hit {
			r.pool.Touch(f)
			r.hits[device]++
			continue
		}
		missed++
		f, evicted, ok := r.pool.Admit(device, key, Read)
		if !ok {
			continue
		}
		if evicted {
			delete(r.index, r.keys[f])
		}
		r.index[key], r.keys[f] = f, key
	}
	if missed == 0 {
		return 0
	}
	r.now += r.costs[device]
	r.pool.Observe(device, r.now, r.costs[device], missed)
	for f, ok := r.pool.Surplus(); ok; f, ok = r.pool.Surplus() {
		delete(r.index, r.keys[f])
	}
	return 1
}

// uniform reads from each device in turn, at random within that many pages.
func (r *rig) uniform(rounds int, pages ...int) {
	for range rounds {
		for device, n := range pages {
			if n > 0 {
				r.read(device, r.random.IntN(n), 1)
			}
		}
	}
}

func (r *rig) wantSize(device, least, most int) {
	r.Helper()
	if s := r.pool.Status(device); s.Resident < least || s.Resident > most {
		r.Fatalf("device %d holds %d pages, want %d to %d: %s", device, s.Resident, least, most, s.Reason)
	}
}

func (r *rig) wantReason(device int, words string) {
	r.Helper()
	if reason := r.pool.Status(device).Reason; !strings.Contains(reason, words) {
		r.Fatalf("device %d: %q does not say %q", device, reason, words)
	}
}

func TestPagesGoWhereTheySaveTheMost(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1), costing(8))
	r.uniform(10_000, 800, 800)
	r.wantSize(1, 770, 800)
	r.wantReason(1, "a miss costs 8ms")
}

func TestWeightMultipliesCost(t *testing.T) {
	metered := costing(1)
	metered.Weight = 50
	r := newRig(t, Tuning{}, metered, costing(8))
	r.uniform(10_000, 800, 800)
	r.wantSize(0, 770, 800)
	r.wantReason(0, "at weight 50")
}

func TestSlowScanGetsNothing(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1), costing(20))
	for i := range 20_000 {
		r.uniform(1, 1500)
		r.read(1, i, 1)
	}
	r.wantSize(1, 0, 50)
	r.wantReason(1, "return too seldom")
}

func TestIdleDeviceGivesUpItsPages(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1), costing(8))
	r.uniform(10_000, 2000, 800)
	r.uniform(20_000, 2000, 0)
	r.wantSize(1, 0, 20)
	r.wantReason(1, "hardly used")
}

func TestCliffIsCrossed(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1), costing(8))
	r.uniform(5000, 2000)
	for i := range 20_000 {
		r.uniform(1, 2000)
		r.read(1, i%900, 1)
	}
	r.wantSize(1, 870, 900)
}

func TestAlikeDevicesStayAlike(t *testing.T) {
	r := newRig(t, Tuning{}, costing(4), costing(4))
	for i := range 60_000 {
		// Cubing skews the reads, so that one split is best.
		x := r.random.Float64()
		if r.read(i%2, int(x*x*x*3000), 1); i > 10_000 {
			r.wantSize(0, 250, 750)
		}
	}
}

func TestRecoveryIsNoticedWithoutMisses(t *testing.T) {
	r := newRig(t, Tuning{}, costing(8), costing(4))
	r.uniform(15_000, 800, 800)
	r.wantSize(0, 750, 800)
	r.costs[0] = time.Millisecond
	r.uniform(10_000, 800, 800)
	r.wantSize(1, 750, 800)
}

func TestScanSparesHotPages(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1))
	r.uniform(5000, 600)
	for i := range 10 * rigFrames {
		r.read(0, 1000+i, 1)
	}
	waits := 0
	for i := range 600 {
		waits += r.read(0, i, 1)
	}
	if waits > 10 {
		t.Fatalf("the scan pushed out %d of 600 hot pages", waits)
	}
}

func TestLoopKeepsWhatFits(t *testing.T) {
	const length, laps = 1200, 30
	r, waits := newRig(t, Tuning{}, costing(1)), 0
	for i := range length * laps {
		waits += r.read(0, i%length, 1)
	}
	if waits > length*laps/2 {
		t.Fatalf("%d of %d reads missed", waits, length*laps)
	}
}

func TestLargeReadsStayWhole(t *testing.T) {
	const pages, blocks, reads = 32, 35, 8000
	r, waits := newRig(t, Tuning{}, costing(1)), 0
	for range reads {
		waits += r.read(0, r.random.IntN(blocks), pages)
	}
	if least := reads * (blocks - rigFrames/pages) / blocks; waits > least*11/10 {
		t.Fatalf("%d reads waited, and about %d would if whole blocks were cached", waits, least)
	}
}

func TestPinnedTuningHolds(t *testing.T) {
	pinned := Tuning{Window: 100, Threshold: 1.2, Increment: 3}
	r := newRig(t, pinned, costing(1), costing(8))
	r.uniform(2000, 2000)
	before := r.pool.Epochs()
	r.uniform(2000, 2000, 800)
	if got := r.pool.Tuning(); got != pinned || r.pool.Epochs() > 6000/100 {
		t.Fatalf("tuning is %+v after %d epochs", got, r.pool.Epochs())
	}
	r.wantSize(1, 10, 10+3*int(r.pool.Epochs()-before))
}

func TestTimeEndsAQuietEpoch(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1))
	r.read(0, 0, 1)
	if early, due, empty := r.pool.Tick(longestEpoch/2), r.pool.Tick(longestEpoch), r.pool.Tick(3*longestEpoch); early || !due || empty {
		t.Fatalf("epochs ended early: %v, when due: %v, with nothing read: %v", early, due, empty)
	}
}

func TestAdjacentPagesHaveAdjacentPositions(t *testing.T) {
	for i := range int64(100) {
		if object, page := uint64(i*i), i<<(i%50); position(Key(object, page+1)) != position(Key(object, page))+1 {
			t.Fatalf("object %d, page %d", object, page)
		}
	}
}

func TestBookkeepingIsSmall(t *testing.T) {
	// 3% of a page of 4 KiB, less the cache's own header and index slots.
	const frames, allowed = 1 << 16, 4096*3/100 - 16 - 32
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	if _, err := New(Config{Frames: frames}); err != nil {
		t.Fatal(err)
	}
	runtime.ReadMemStats(&after)
	each := float64(after.TotalAlloc-before.TotalAlloc) / frames
	if t.Logf("%.1f bytes a frame", each); each > allowed {
		t.Fatalf("want at most %d", allowed)
	}
}

func TestADeviceThatWakesIsCachedAtOnce(t *testing.T) {
	r := newRig(t, Tuning{}, costing(1), costing(100))
	r.uniform(10_000, 0, 2*rigFrames)
	if waits := r.read(0, 7, 1) + r.read(0, 7, 1); waits != 1 {
		t.Errorf("two reads of one page missed %d times", waits)
	}
}

func TestAnyWeightGivesFiniteValues(t *testing.T) {
	for favoured, weight := range []float64{math.SmallestNonzeroFloat64, math.MaxFloat64} {
		r := newRig(t, Tuning{}, costing(1), PartitionConfig{ExpectedCost: time.Millisecond, Weight: weight})
		r.uniform(10_000, 800, 800)
		if price := r.pool.auto.price; !(price > 0) || math.IsInf(price, 0) || math.IsNaN(r.pool.Tuning().Threshold) {
			t.Errorf("a weight of %g gives a price of %g", weight, price)
		}
		r.wantSize(favoured, 750, 800)
	}
}
