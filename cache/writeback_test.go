package cache

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

var writeBack = PartitionConfig{WriteBack: true, NoReadAhead: true}

func TestWriteBackMergesNeighbours(t *testing.T) {
	o, store := front(t, 256, 256, writeBack)
	for _, i := range []int64{3, 9, 1, 2, 8, 2} {
		write(t, o, i*page, randomBytes(uint64(i), page))
	}
	_, writes := store.calls()
	wantCalls(t, writes)

	must(t, o.FlushRange(9*page, 1))
	_, writes = store.calls()
	wantCalls(t, writes, call{9 * page, page})

	must(t, o.Flush())
	_, writes = store.calls()
	slices.SortFunc(writes, func(a, b call) int { return cmp.Compare(a.off, b.off) })
	wantCalls(t, writes, call{page, 3 * page}, call{8 * page, page}, call{9 * page, page})
	if store.flushes != 2 {
		t.Errorf("the store was flushed %d times; want 2", store.flushes)
	}
}

func TestOldPagesAreWrittenUnasked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, store := front(t, 256, 8, writeBack)
		write(t, o, 10, []byte("hello"))
		time.Sleep(maxDirtyAge + 2*writerInterval)
		wantBytes(t, "the store", store.contents()[10:15], []byte("hello"))
	})
}

func TestDirtyDataIsCappedByTheDrainRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const pages = 16384
		o, store := front(t, pages, pages, writeBack)
		store.delay = 40 * time.Millisecond
		random, most := rand.New(rand.NewPCG(1, 1)), int64(0)
		for range 3000 {
			write(t, o, random.Int64N(pages)*page, make([]byte, page))
			most = max(most, o.partition.Stats().Dirty)
		}
		began := time.Now()
		must(t, o.Flush())
		if took := time.Since(began); most <= minDirty || took > 2*drainTime { // in virtual time
			t.Errorf("at most %d bytes were dirty, and the flush took %v", most, took)
		}
	})
}

func TestAFailedWriteBackKeepsItsPagesRetriesAndFailsTheNextFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, store := front(t, 64, 256, writeBack)
		data := randomBytes(5, 4*page)
		write(t, o, 0, data)
		read(t, o, 4*page, 252*page) // evicts whatever can be evicted
		store.set(func() { store.err = errInjected })
		time.Sleep(2 * maxDirtyAge)

		wantBytes(t, "the cache", read(t, o, 0, len(data)), data)
		for name, err := range map[string]error{"Close": o.Close(), "Resize": o.cache.Resize(4 * page), "Zero": o.Zero(0, page, true)} {
			if !errors.Is(err, errInjected) {
				t.Errorf("%s gave %v with pages that cannot be written", name, err)
			}
		}
		if _, err := o.WriteAt(make([]byte, 64*page), 8*page); !errors.Is(err, errInjected) {
			t.Errorf("a write beyond the cap gave %v", err)
		}

		store.set(func() { store.err = nil })
		time.Sleep(2 * writerInterval)
		wantBytes(t, "the store", store.contents()[:len(data)], data)
		if err := o.Flush(); !errors.Is(err, errInjected) {
			t.Errorf("the next flush gave %v", err)
		}
		must(t, o.Flush())
	})
}

func TestDropAndShrinkKeepDirtyPages(t *testing.T) {
	o, store := front(t, 64, 64, writeBack)
	want := read(t, o, 0, 60*page)
	copy(want[56*page:], randomBytes(3, 4*page))
	write(t, o, 56*page, want[56*page:])
	must(t, o.cache.Resize(16*page))
	o.partition.Drop()
	if stats := o.partition.Stats(); stats.Resident != 4*page || stats.Dirty != 4*page {
		t.Errorf("%d bytes are resident and %d dirty; want the 4 dirty pages", stats.Resident, stats.Dirty)
	}
	checkInvariants(t, o.cache)
	must(t, o.cache.Close())
	wantBytes(t, "the store", store.contents()[:len(want)], want)
}
