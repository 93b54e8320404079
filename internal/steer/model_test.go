package steer

import (
	"math/rand/v2"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

func modelWith(t rapid.TB, name string, frames int, costs ...time.Duration) *model {
	m, err := newModel(policy.Config{Name: name, Frames: frames})
	if err != nil {
		t.Fatal(err)
	}
	for _, cost := range costs {
		s, err := m.addShare()
		if err != nil {
			t.Fatal(err)
		}
		s.cost = cost
	}
	return m
}

type page struct {
	inode pagecache.Inode
	index uint64
}

// The model knows exactly the pages that a kernel would hold, and its sums are
// those of its records, whatever comes in whatever order.
func TestModelKeepsItsAccounts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := modelWith(t, rapid.SampledFrom([]string{"auto", "lazy-clock", "partitioned-clock", "landlord"}).Draw(t, "policy"), 16, time.Millisecond, 8*time.Millisecond)
		cached := map[page]bool{}
		set := func(inode pagecache.Inode, first, end uint64, is bool) {
			for index := first; index < end; index++ {
				if delete(cached, page{inode, index}); is {
					cached[page{inode, index}] = true
				}
			}
		}
		file := func(t *rapid.T) (*share, pagecache.Inode) {
			inode := rapid.IntRange(1, 4).Draw(t, "inode")
			return m.shares[inode%2], pagecache.Inode(inode)
		}
		t.Repeat(map[string]func(*rapid.T){
			"event": func(t *rapid.T) {
				s, inode := file(t)
				event := pagecache.Event{
					Inode: inode, File: uint64(inode), Weight: 1,
					First: rapid.Uint64Range(0, 300).Draw(t, "first"),
					Pages: rapid.Uint32Range(1, 150).Draw(t, "pages"),
					Kind:  pagecache.Kind(rapid.IntRange(0, int(pagecache.Dropped)).Draw(t, "kind")),
				}
				m.now += time.Millisecond
				m.apply(s, &event)
				set(inode, event.First, event.First+uint64(event.Pages), event.Kind <= pagecache.Used)
			},
			"adopt": func(t *rapid.T) {
				s, inode := file(t)
				order := rapid.Uint8Range(0, 6).Draw(t, "order")
				first := rapid.Uint64Range(0, 4).Draw(t, "folio") << order
				m.adopt(s, inode, first, order)
				set(inode, first, first+1<<order, true)
			},
			"drop": func(t *rapid.T) {
				s, _ := file(t)
				before := len(cached)
				runs, taken := m.takeVictims(s, rapid.Int64Range(1, 100).Draw(t, "pages"))
				for _, r := range runs {
					set(r.inode, r.first, r.end, false)
				}
				if int(taken) != before-len(cached) {
					t.Fatalf("took %d pages, and the runs hold %d", taken, before-len(cached))
				}
			},
			"resize": func(t *rapid.T) {
				if err := m.resize(rapid.IntRange(1, 60).Draw(t, "frames")); err != nil {
					t.Fatal(err)
				}
			},
			"": func(t *rapid.T) { checkAccounts(t, m, cached) },
		})
	})
}

func checkAccounts(t *rapid.T, m *model, cached map[page]bool) {
	var sums [2]struct{ frames, victims, present, wanted int64 }
	for id, e := range m.extents.all {
		if m.extents.find(extentKey{e.inode, e.index}) != id {
			t.Fatalf("cannot find %+v", e)
		}
		for i := range uint64(extentPages) {
			if has := e.present>>i&1 == 1; has != cached[page{e.inode, uint64(e.index)*extentPages + i}] {
				t.Fatalf("page %d of %+v is wrong", i, e)
			}
		}
		sum := &sums[e.partition]
		sum.present, sum.wanted = sum.present+e.present.len(), sum.wanted+e.wanted.len()
		if e.isVictim() {
			sum.victims++
		} else if sum.frames++; int(e.frame) >= m.frames || m.owners[e.frame] != id {
			t.Fatalf("%+v does not own its frame", e)
		}
	}
	for i, s := range m.shares {
		sum := sums[i]
		if s.present != sum.present || s.wanted != sum.wanted || int64(s.victims.len) != sum.victims ||
			int64(s.frames) != sum.frames || m.pool.Status(i).Resident != s.frames {
			t.Fatalf("the share says %+v, and its records %+v", s, sum)
		}
	}
	if known := sums[0].present + sums[1].present; int(known) != len(cached) {
		t.Fatalf("the model knows %d pages of %d", known, len(cached))
	}
}

// read sends the events of one read of an extent, with a miss unless the policy has it.
func (m *model) read(s *share, extent uint64) {
	event := pagecache.Event{Inode: pagecache.Inode(s.partition + 1), File: uint64(s.partition), First: extent * extentPages, Pages: extentPages, Weight: 1}
	if m.extents.find(extentKey{event.Inode, uint32(extent)}) == 0 {
		m.now += s.cost
		m.apply(s, &event)
	}
	event.Kind = pagecache.Used
	m.apply(s, &event)
	for _, s := range m.shares {
		m.takeVictims(s, s.victimPages)
	}
}

func TestTheSlowDeviceGetsTheMemory(t *testing.T) {
	for _, name := range []string{"auto", "lazy-clock", "partitioned-clock"} {
		m, random := modelWith(t, name, 512, 100*time.Microsecond, 8*time.Millisecond), rand.New(rand.NewPCG(1, 2))
		if err := m.pool.Tune(policy.Tuning{Increment: 16}); err != nil {
			t.Fatal(err)
		}
		for range 100_000 {
			m.read(m.shares[random.IntN(2)], random.Uint64N(450))
		}
		if slow := m.shares[1].frames; slow < 420 {
			t.Errorf("%s gives the slow device %d of the 450 extents that it reads", name, slow)
		}
	}
}

func TestPagesReadAheadWaitForTheirReader(t *testing.T) {
	m := modelWith(t, "auto", 1, time.Millisecond)
	s := m.shares[0]
	for extent := range uint64(10) {
		m.apply(s, &pagecache.Event{Inode: 1, First: extent * extentPages, Pages: extentPages})
	}
	m.apply(s, &pagecache.Event{Inode: 1, Kind: pagecache.Used, First: 3 * extentPages, Pages: extentPages})
	runs, _ := m.takeVictims(s, 1000)
	if got := joined(runs); len(got) != 1 || got[0] != (run{1, 0, 3 * extentPages}) {
		t.Errorf("dropped %v, want only what the reader has passed", got)
	}
	m.now += streamTimeout
	if m.takeVictims(s, 1000); s.victims.len != 0 {
		t.Errorf("%d extents still wait for a reader that has gone", s.victims.len)
	}
}

func TestTheModelStaysWithinItsBound(t *testing.T) {
	m := modelWith(t, "auto", 100, time.Millisecond)
	m.mostExtents = 150
	for inode := range pagecache.Inode(10_000) {
		m.apply(m.shares[0], &pagecache.Event{Inode: inode + 1, File: uint64(inode), Pages: 1})
	}
	if m.extents.len != 150 || m.extents.issued > 151 {
		t.Errorf("%d extents in %d records, want 150", m.extents.len, m.extents.issued)
	}
}
