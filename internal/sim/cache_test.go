package sim

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// evictionSpy notes the keys of the pages that leave a pool.
type evictionSpy struct {
	replacer
	keys    map[policy.Frame]uint64
	evicted []uint64
}

func (s *evictionSpy) Admit(part int, key uint64, why policy.Origin) (policy.Frame, bool, bool) {
	f, evicted, ok := s.replacer.Admit(part, key, why)
	if evicted {
		s.evicted = append(s.evicted, s.keys[f])
	}
	if ok {
		s.keys[f] = key
		s.evicted = slices.DeleteFunc(s.evicted, func(gone uint64) bool { return gone == key })
	}
	return f, evicted, ok
}

func (s *evictionSpy) Surplus() (policy.Frame, bool) {
	f, ok := s.replacer.Surplus()
	if ok {
		s.evicted = append(s.evicted, s.keys[f])
	}
	return f, ok
}

// slowStore takes a fixed time for each call.
type slowStore time.Duration

func (s slowStore) ReadAt(p []byte, _ int64) (int, error) {
	time.Sleep(time.Duration(s))
	return len(p), nil
}

func (s slowStore) WriteAt(p []byte, off int64) (int, error) { return s.ReadAt(p, off) }

// realCache opens an object for each of cfg's devices, whose latencies are fixed.
func realCache(t *testing.T, cfg Config) (objects []*cache.Object) {
	c, err := cache.New(cache.Config{Size: cfg.CacheBytes, Policy: cfg.Policy, Seed: cfg.Seed, Tuning: cache.Tuning(cfg.Tuning)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	for _, d := range cfg.Devices {
		cost := d.Model.Expected(page)
		part, err := c.AddPartition(cache.PartitionConfig{ExpectedCost: cost, NoReadAhead: true})
		if err != nil {
			t.Fatal(err)
		}
		object, err := part.Open(slowStore(cost), size.GiB)
		if err != nil {
			t.Fatal(err)
		}
		objects = append(objects, object)
	}
	return objects
}

// The real cache runs on synctest's clock, so it measures exactly the costs that
// the simulator charges. After each request, every page that the simulator
// evicted must be gone from it, and each device must hold as many pages in both.
func TestRealCacheEvictsTheSamePages(t *testing.T) {
	const (
		onePage = "zipf,pages=900,share=4,writes=10%,requests=6k+uniform,pages=300,share=2+loop,pages=200/" +
			"uniform,pages=900,requests=4k+zipf,pages=900+uniform,pages=300,share=9"
		// The cache may split a long read in two, at twice the cost. Only policies
		// that ignore costs must agree on these.
		longReads = "zipf,pages=900,request=12k,requests=3k+uniform,pages=600,request=32k,writes=10%+uniform,pages=600,request=6k"
	)
	for _, name := range policy.Names() {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { compareEvictions(t, name, onePage) })
		})
	}
	for _, name := range []string{"lru", "clock"} {
		t.Run(name+" with long reads", func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { compareEvictions(t, name, longReads) })
		})
	}
}

func compareEvictions(t *testing.T, name, workload string) {
	cfg := Config{Policy: name, CacheBytes: 400 * page, Seed: 7, Tuning: policy.Tuning{Window: 100}, Devices: devices(t, "80us,8ms,1500us")}
	objects := realCache(t, cfg)
	r, err := newRunner(cfg)
	if err != nil {
		t.Fatal(err)
	}
	e := r.(*engine)
	spy := &evictionSpy{replacer: e.pool, keys: map[policy.Frame]uint64{}}
	e.pool = spy

	type place struct {
		device uint32
		page   int64
	}
	places, buffer := map[uint64]place{}, make([]byte, 32*size.KiB)
	start, evictions := time.Now(), 0
	step := func(request trace.Request) {
		for index, last := pagesOf(&request, e.pageShift); index <= last; index++ {
			places[policy.Key(objectOf(&request), index)] = place{request.Device, index}
		}
		spy.evicted = spy.evicted[:0]
		call := objects[request.Device].ReadAt
		if request.Write {
			call = objects[request.Device].WriteAt
		}
		if _, err := call(buffer[:request.Length], request.Offset); err != nil {
			t.Fatal(err)
		}
		if err := e.feed([]trace.Request{request}); err != nil {
			t.Fatal(err)
		}
		time.Sleep(e.now - time.Since(start)) // what the simulator charges for a hit
		synctest.Wait()

		evictions += len(spy.evicted)
		for _, key := range spy.evicted {
			if gone := places[key]; objects[gone.device].ReadCached(buffer[:1], gone.page*page) {
				t.Fatalf("request %d: only the simulator evicted %+v", e.meter.requests, gone)
			}
		}
		for id, object := range objects {
			if held, _ := object.Usage(); held != e.partition(id).ResidentBytes {
				t.Fatalf("request %d: device %d holds %d bytes, and %d in the simulator", e.meter.requests, id, held, e.partition(id).ResidentBytes)
			}
		}
	}
	err = eachBatch(t.Context(), generate(t, workload), func(batch []trace.Request) error {
		for _, request := range batch {
			step(request)
		}
		return nil
	})
	if err != nil || name != "none" && (evictions < 1000 || e.pool.Epochs() < 10) {
		t.Errorf("only %d evictions and %d epochs were compared: %v", evictions, e.pool.Epochs(), err)
	}
}
