package cache

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"
)

// A small write to a page that is not cached must read it first, even under
// write-back, so a cached page saves the writer that wait.
func TestPagesThatAbsorbSmallWritesAreKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const cachePages, written, readPages = 400, 300, 800
		c, slow, fast := newCache(t, Config{Size: cachePages * page}), newMemStore(written*page), newMemStore(readPages*page)
		slow.delay, fast.delay = 8*time.Millisecond, time.Millisecond
		writer, reader := open(t, c, writeBack, slow, written*page), open(t, c, PartitionConfig{NoReadAhead: true}, fast, readPages*page)
		random := rand.New(rand.NewPCG(1, 2))
		readsFirst := func(writes int) int {
			before, _ := slow.calls()
			for i := range writes {
				write(t, writer, random.Int64N(written)*page, []byte("small"))
				read(t, reader, random.Int64N(readPages)*page, page)
				if i%20 == 0 {
					must(t, writer.Flush())
				}
			}
			after, _ := slow.calls()
			return len(after) - len(before)
		}
		readsFirst(6000)
		if got := readsFirst(1000); got > 100 {
			t.Errorf("%d of 1000 writes had to read their page first", got)
		}
	})
}
