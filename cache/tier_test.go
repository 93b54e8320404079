package cache_test

import (
	"bytes"
	"io"
	"sync/atomic"
	"testing"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

const tierPage = 4096

type sliceStore []byte

func (s sliceStore) ReadAt(p []byte, off int64) (int, error)  { return copy(p, s[off:]), nil }
func (s sliceStore) WriteAt(p []byte, off int64) (int, error) { return copy(s[off:], p), nil }

type readerFunc func(p []byte, off int64) (int, error)

func (f readerFunc) ReadAt(p []byte, off int64) (int, error) { return f(p, off) }

// openFourFrames caches 16 pages in a cache that holds four.
func openFourFrames(t *testing.T) (*cache.Partition, *cache.Object, sliceStore) {
	c, err := cache.New(cache.Config{Size: 4 * tierPage, Policy: "lru"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	p, err := c.AddPartition(cache.PartitionConfig{NoReadAhead: true})
	if err != nil {
		t.Fatal(err)
	}
	store := sliceStore(testenv.RandomBytes(16*tierPage, 1))
	o, err := p.Open(store, int64(len(store)))
	if err != nil {
		t.Fatal(err)
	}
	return p, o, store
}

func readPages(t *testing.T, o *cache.Object, first, count int) {
	if _, err := o.ReadAt(make([]byte, count*tierPage), int64(first*tierPage)); err != nil {
		t.Fatal(err)
	}
}

func TestAFillGoesDownTheTiersInOrder(t *testing.T) {
	p, o, store := openFourFrames(t)
	var path string
	tier := func(name string) cache.Tier {
		return cache.Tier{Reader: func(f *cache.Fill, below io.ReaderAt) io.ReaderAt {
			return readerFunc(func(data []byte, off int64) (int, error) {
				// Each supplies one page. Stats would hang under the cache's lock.
				path += name
				p.Stats()
				f.Arrived(off, copy(data[:tierPage], store[off:]), true)
				n, err := below.ReadAt(data[tierPage:], off+tierPage)
				return tierPage + n, err
			})
		}}
	}
	removeA := o.AddTier(tier("a"))
	o.AddTier(tier("b"))
	readPages(t, o, 0, 3)
	removeA()
	readPages(t, o, 8, 3)
	if got := p.Stats().ReadBytes; path != "abb" || got != 3*tierPage {
		t.Errorf("the fills passed %q, and read %d bytes from the store", path, got)
	}
}

func TestAnIncomingPageComesBeforeItsFillEnds(t *testing.T) {
	_, o, store := openFourFrames(t)
	var late <-chan []byte
	o.AddTier(cache.Tier{Reader: func(f *cache.Fill, below io.ReaderAt) io.ReaderAt {
		return readerFunc(func(data []byte, off int64) (int, error) {
			early := o.Pages().Incoming(0)
			late = o.Pages().Incoming(1)
			n, err := below.ReadAt(data, off)
			f.Arrived(0, tierPage, false)
			if !bytes.Equal(<-early, store[:tierPage]) || <-o.Pages().Incoming(5) != nil {
				t.Error("the wrong bytes came")
			}
			o.Drop(tierPage, 1)
			return n, err
		})
	}})
	readPages(t, o, 0, 2)
	if <-late != nil {
		t.Error("a page was delivered after it had been dropped")
	}
}

func TestAVictimIsKeptUntilItChanges(t *testing.T) {
	_, o, store := openFourFrames(t)
	var evicted atomic.Int64
	o.AddTier(cache.Tier{KeepVictims: true, Left: func(first, end int64, byPolicy bool) {
		if byPolicy && !o.Pages().Holds(first) {
			evicted.Add(end - first)
		}
	}})
	readPages(t, o, 0, 8)
	testenv.Eventually(t, "the tier to hear of four victims", func() bool { return evicted.Load() == 4 })
	o.Drop(tierPage, 1)
	if _, err := o.WriteAt([]byte{1}, 2*tierPage); err != nil {
		t.Fatal(err)
	}
	if err := o.Zero(3*tierPage, 1, false); err != nil {
		t.Fatal(err)
	}
	for page := range int64(4) {
		got := make([]byte, tierPage)
		if kept := o.Pages().PeekVictim(page, got); kept != (page == 0) || kept && !bytes.Equal(got, store[:tierPage]) {
			t.Errorf("page %d is kept: %v", page, kept)
		}
	}
}
