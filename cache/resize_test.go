package cache

import (
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// inCore asks the kernel how much of the arena is in memory.
func inCore(t *testing.T, c *Cache, length int) (bytes int) {
	t.Helper()
	pages := make([]byte, length/os.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&c.pages[0])), uintptr(length), uintptr(unsafe.Pointer(&pages[0])))
	if errno != 0 {
		t.Fatal(errno)
	}
	for _, state := range pages {
		bytes += int(state&1) * os.Getpagesize()
	}
	return bytes
}

func TestResizeKeepsPagesAndReturnsMemory(t *testing.T) {
	const pages = 4096
	o, store := front(t, pages/4, pages, noReadAhead)
	c := o.cache
	must(t, c.Resize(pages*page))
	read(t, o, 0, pages*page)
	if got := inCore(t, c, pages*page); got != pages*page {
		t.Errorf("%d bytes are in memory after growing; want %d", got, pages*page)
	}

	must(t, c.Resize(pages/4*page))
	if got := inCore(t, c, pages*page); got != pages/4*page {
		t.Errorf("%d bytes are in memory after shrinking; want %d", got, pages/4*page)
	}
	checkInvariants(t, c)
	kept, p := 0, make([]byte, page)
	for i := range pages {
		if o.ReadCached(p, int64(i)*page) {
			wantBytes(t, "a page that moved", p, store.data[i*page:][:page])
			kept++
		}
	}
	if kept != pages/4 {
		t.Errorf("%d pages were kept; want %d", kept, pages/4)
	}
}

func TestLimitsHoldAndAClosedPartitionFreesItsPages(t *testing.T) {
	a, _ := front(t, 64, 128, PartitionConfig{Max: 16 * page, NoReadAhead: true})
	b := open(t, a.cache, noReadAhead, newMemStore(128*page), 128*page)
	wantResident := func(o *Object, pages int64) {
		t.Helper()
		if got := o.partition.Stats().Resident; got != pages*page {
			t.Errorf("%d pages are resident; want %d", got/page, pages)
		}
	}
	read(t, a, 0, 128*page)
	wantResident(a, 16)
	must(t, a.partition.Configure(PartitionConfig{Min: 8 * page, Max: 8 * page}))
	read(t, b, 0, 128*page)
	wantResident(a, 8)
	must(t, a.partition.Close())
	read(t, b, 0, 128*page)
	wantResident(b, 64)
	checkInvariants(t, a.cache)
}

func TestBadConfigsNameTheCause(t *testing.T) {
	for want, config := range map[string]Config{
		"holds no page": {Size: 100},
		"power of two":  {Size: 1 << 20, PageSize: 3000},
		"2^30":          {Size: 1 << 62},
		"fifo":          {Size: 1 << 20, Policy: "fifo"},
	} {
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v; want an error with %q", config, err, want)
		}
	}
}

func TestTheSlowerDeviceGrowsAndEachPartitionSaysWhy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const pages = 256
		c := newCache(t, Config{Size: pages * page, Policy: "lazy-clock", Tuning: Tuning{Window: 50}})
		behind := func(delay time.Duration) *Object {
			store := newMemStore(2 * pages * page)
			store.delay = delay
			return open(t, c, noReadAhead, store, len(store.data))
		}
		fast, slow := behind(100*time.Microsecond), behind(8*time.Millisecond)
		random := rand.New(rand.NewPCG(1, 2))
		for range 8 * pages {
			read(t, fast, random.Int64N(2*pages)*page, page)
			read(t, slow, random.Int64N(2*pages)*page, page)
		}
		grown, shrunk := slow.partition.Stats(), fast.partition.Stats()
		if grown.Resident <= shrunk.Resident || !strings.HasPrefix(grown.Reason, "Grew") || !strings.HasPrefix(shrunk.Reason, "Shrank") {
			t.Errorf("the slow device has %+v and the fast one %+v", grown, shrunk)
		}
	})
}
