package cache

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

var noReadAhead = PartitionConfig{NoReadAhead: true}

func wantCalls(t *testing.T, got []call, want ...call) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("the store was asked for %v; want %v", got, want)
	}
}

func TestARunOfMissingPagesIsOneRead(t *testing.T) {
	o, store := front(t, 256, 256, noReadAhead)
	read(t, o, 0, page)
	read(t, o, 5*page+1, 1)
	wantBytes(t, "the read", read(t, o, 100, 10*page), store.data[100:][:10*page])
	reads, _ := store.calls()
	wantCalls(t, reads, call{0, page}, call{5 * page, page}, call{page, 10 * page})
	if stats := o.partition.Stats(); stats.Hits != 2 || stats.Misses != 11 || stats.Resident != 11*page {
		t.Errorf("stats are %+v; want 2 hits, and 11 pages missed and resident", stats)
	}
}

func TestConcurrentMissesShareOneRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, store := front(t, 16, 16, noReadAhead)
		store.delay = time.Millisecond
		var readers sync.WaitGroup
		for i := range 20 {
			readers.Go(func() { wantBytes(t, "the read", read(t, o, int64(i), 10), store.data[i:i+10]) })
		}
		readers.Wait()
		wantCalls(t, store.reads, call{0, page})
	})
}

func TestAStalledDeviceDelaysNeitherOthersNorItsOwnHits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stalled, stalledStore := front(t, 8, 64, noReadAhead)
		healthyStore := newMemStore(64 * page)
		healthy := open(t, stalled.cache, noReadAhead, healthyStore, 64*page)
		read(t, stalled, 0, page)
		stalledStore.stall = make(chan struct{})
		var stuck sync.WaitGroup
		stuck.Go(func() { write(t, stalled, 0, stalledStore.contents()[:page]) })
		for i := range int64(60) {
			stuck.Go(func() { read(t, stalled, (i+1)*page, page) })
		}
		synctest.Wait()

		read(t, stalled, 0, page)
		wantBytes(t, "the healthy device", read(t, healthy, 0, 64*page), healthyStore.data)
		if healthy.partition.Stats().Resident == 0 {
			t.Error("the stalled device kept every frame")
		}
		close(stalledStore.stall)
		stuck.Wait()
	})
}

func TestAFillInFlightIsSuperseded(t *testing.T) {
	fresh := randomBytes(9, page)
	for name, change := range map[string]func(*Object, *memStore){
		"by a write": func(o *Object, _ *memStore) { _, _ = o.WriteAt(fresh, 0) },
		"by Drop": func(o *Object, store *memStore) {
			store.set(func() { copy(store.data, fresh) })
			o.Drop(0, page)
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			o, store := front(t, 4, 4, noReadAhead)
			store.stall = make(chan struct{})
			var calls sync.WaitGroup
			calls.Go(func() { read(t, o, 0, page) })
			synctest.Wait()
			calls.Go(func() { change(o, store) })
			synctest.Wait()
			close(store.stall)
			calls.Wait()
			wantBytes(t, name, read(t, o, 0, page), fresh)
		})
	}
}

func TestErrorsAreReportedAndNeverCached(t *testing.T) {
	o, store := front(t, 8, 8, noReadAhead)
	read(t, o, 0, page)
	store.err = errInjected
	if n, err := o.ReadAt(make([]byte, 2*page), 0); n != page || !errors.Is(err, errInjected) {
		t.Errorf("read %d bytes with error %v; want the cached page and the store's error", n, err)
	}
	if _, err := o.WriteAt(make([]byte, page), 0); !errors.Is(err, errInjected) {
		t.Errorf("the write gave %v", err)
	}
	store.err = nil
	store.data[0]++ // a failed write may have changed anything
	wantBytes(t, "after the failure", read(t, o, 0, 2*page), store.data[:2*page])

	store.data = store.data[:5*page]
	if _, err := o.ReadAt(make([]byte, page), 6*page); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a store cut short gave %v", err)
	}
}

func TestRangesOutsideTheObject(t *testing.T) {
	o, _ := front(t, 4, 1, noReadAhead)
	p := make([]byte, 10)
	errOf := func(_ int, err error) error { return err }
	for name, c := range map[string]struct{ got, want error }{
		"read across the end":  {errOf(o.ReadAt(p, page-5)), io.EOF},
		"read far away":        {errOf(o.ReadAt(p, 1<<63-1)), io.EOF},
		"read before 0":        {errOf(o.ReadAt(p, -1)), syscall.EINVAL},
		"write across the end": {errOf(o.WriteAt(p, page-5)), syscall.ENOSPC},
		"write that overflows": {errOf(o.WriteAt(p, 1<<63-1)), syscall.EINVAL},
		"zero across the end":  {o.Zero(1, page, false), syscall.EINVAL},
		"trim that overflows":  {o.Trim(1, 1<<63-1), syscall.EINVAL},
		"truncate":             {o.Truncate(0), errors.ErrUnsupported},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("%s: got %v; want %v", name, c.got, c.want)
		}
	}
	must(t, o.cache.Close())
	for _, err := range []error{errOf(o.ReadAt(p, 0)), errOf(o.WriteAt(p, 0)), o.Flush(), o.Close(), o.cache.Resize(page)} {
		if !errors.Is(err, ErrClosed) {
			t.Errorf("after Close: got %v", err)
		}
	}
}

func TestAHitAllocatesNothingAndTakesNoLock(t *testing.T) {
	o, _ := front(t, 16, 8, noReadAhead)
	p := read(t, o, 0, 3*page)
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	if allocations := testing.AllocsPerRun(100, func() { _, _ = o.ReadAt(p[:2*page], 100) }); allocations != 0 {
		t.Errorf("a hit made %v allocations", allocations)
	}
}

func TestStreamsAreReadAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const streams, length = 4, 1024
		o, store := front(t, 2048, streams*length, PartitionConfig{})
		store.delay = 2 * time.Millisecond
		for i := range int64(length) {
			for stream := range int64(streams) {
				off := (stream*length + i) * page
				wantBytes(t, "a stream", read(t, o, off, page), store.data[off:][:page])
			}
		}
		time.Sleep(time.Second)
		stats := o.partition.Stats()
		if stats.Misses > 4*streams || stats.Reads > streams*length/16 || stats.ReadBytes > streams*length*page*11/10 {
			t.Errorf("%d pages read in sequence took %+v", streams*length, stats.Counts)
		}
	})
}

func TestRandomReadsAreNotReadAhead(t *testing.T) {
	for _, length := range []int64{page, 16 * page} {
		const slots = 256
		o, _ := front(t, int(slots*length/page/4), int(slots*length/page), PartitionConfig{})
		random := rand.New(rand.NewPCG(1, 2))
		p := make([]byte, length)
		for range 4000 {
			_, err := o.ReadAt(p, random.Int64N(slots)*length)
			must(t, err)
		}
		if stats := o.partition.Stats(); stats.ReadAheadBytes > stats.ReadBytes/20 {
			t.Errorf("random reads of %d bytes caused %+v", length, stats.Counts)
		}
	}
}

func TestAScanKeepsTheDevicesSpeedAndGetsItsHits(t *testing.T) {
	const cachePages, storePages, request, delay = 512, 4096, 8 * page, 2 * time.Millisecond
	for _, config := range []PartitionConfig{{}, noReadAhead} {
		synctest.Test(t, func(t *testing.T) {
			o, store := front(t, cachePages, storePages, config)
			store.delay = delay
			cached := call{64 * page, 64 * page}
			read(t, o, cached.off, int(cached.length))
			store.reads = nil

			start := time.Now()
			for off := int64(0); off < o.Size(); off += request {
				wantBytes(t, "the scan", read(t, o, off, request), store.data[off:][:request])
			}
			if took, bare := time.Since(start), storePages*page/request*delay; took > bare {
				t.Errorf("%+v: the scan took %v, and takes %v without a cache", config, took, bare)
			}
			var fetched int64
			reads, _ := store.calls()
			for _, r := range reads {
				fetched += r.length
			}
			if missing := o.Size() - cached.length; fetched != missing {
				t.Errorf("%+v: the scan fetched %d bytes, of which %d were missing", config, fetched, missing)
			}
		})
	}
}

func TestReadAheadInFlightIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const streams, length, request = 4, 2 * maxWindow, maxWindow / 4
		store := &memStore{data: make([]byte, streams*length)}
		o := open(t, newCache(t, Config{Size: 16 * maxWindow}), PartitionConfig{}, store, len(store.data))
		// A slow, wide device, whose streams earn the largest window.
		o.partition.streams.latency, o.partition.streams.bandwidth = 1, 1e9
		store.stall = make(chan struct{})
		for stream := range int64(streams) {
			for i := range int64(readsToStart) {
				o.followStream(stream*length+i*request, request)
			}
		}
		synctest.Wait()
		var inFlight int64
		for _, r := range store.reads {
			inFlight += r.length
		}
		if inFlight != maxWindow {
			t.Errorf("%d bytes are being read ahead; want %d", inFlight, maxWindow)
		}
		close(store.stall)
		synctest.Wait()
	})
}
