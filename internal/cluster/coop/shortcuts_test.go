package coop

import "testing"

func TestARepeatedMissGoesToItsLastSupplier(t *testing.T) {
	strategy, _ := Parse("auto")
	n := New(Config{Self: 1, Strategy: strategy, Cache: &fakeCache{}, Jittery: true})
	n.SetMembers(NewMembers([]NodeID{2, 3}))
	e := pages(0, 4)
	answer := func(call Call, verdict Verdict, holder NodeID) []Call {
		return n.Resume(0, call, Reply{From: call.To, Parts: []Part{{Extent: e, Verdict: verdict, Holders: [2]Holder{{Node: holder}}}}})
	}
	expect := func(calls []Call, kind Kind) Call {
		t.Helper()
		if len(calls) != 1 || calls[0].Kind != kind {
			t.Fatalf("the calls are %+v, want one of kind %d", calls, kind)
		}
		return calls[0]
	}
	answer(expect(answer(expect(n.Miss(0, e), Lookup), Refer, 3), Fetch), Supply, 0)
	n.Filled(0, e)

	direct := expect(n.Miss(0, e), Fetch)
	if direct.To != 3 {
		t.Errorf("it asked node %d", direct.To)
	}
	expect(answer(expect(answer(direct, Missing, 0), Lookup), Uncached, 0), Origin)
	n.Filled(0, e)
	expect(n.Miss(0, e), Lookup)
}

func TestADuplicateLeadsItsReadersToTheMaster(t *testing.T) {
	strategy, _ := Parse("auto")
	const master, middle, reader = 1, 2, 3
	e, caches, nodes := pages(0, 32), map[NodeID]*stubbornCache{}, map[NodeID]*Node{}
	for _, id := range []NodeID{middle, reader} {
		caches[id] = &stubbornCache{free: 100, pages: map[Page]bool{}}
		nodes[id] = New(Config{Self: id, Strategy: strategy, Cache: caches[id], Jittery: true})
		nodes[id].SetMembers(NewMembers([]NodeID{master, 4}))
	}
	caches[middle].readFrom(nodes[middle], e, Reply{From: master, Parts: []Part{{Extent: e, Verdict: Supply}}})
	supplied := nodes[middle].Handle(0, Request{Kind: Fetch, From: reader, Extent: e})
	caches[reader].readFrom(nodes[reader], e, supplied)
	if calls := nodes[reader].Miss(0, pages(16, 4)); len(calls) != 1 || calls[0].Kind != Fetch || calls[0].To != master {
		t.Errorf("the calls are %+v, want a fetch from the master", calls)
	}

	clear(caches[middle].pages)
	nodes[middle].Evicted(0, []Extent{e})
	if calls := nodes[middle].Outbox(); len(calls) > 0 {
		t.Errorf("evicting a duplicate made the calls %+v", calls)
	}
}

func TestRoomIsMadePastPagesThatTheCacheKeeps(t *testing.T) {
	strategy, _ := Parse("ccm")
	c := &stubbornCache{free: 8, pages: map[Page]bool{}, keepsBelow: 4}
	n := New(Config{Self: 1, Strategy: strategy, Cache: c})
	n.SetMembers(NewMembers([]NodeID{2}))
	c.readFrom(n, pages(0, 8), Reply{From: 2, Parts: []Part{{Extent: pages(0, 8), Verdict: Supply}}})
	if n.Miss(0, pages(8, 6)); c.free != 4 {
		t.Errorf("%d frames are free, want those of the 4 duplicates that can be dropped", c.free)
	}
}

// A stubbornCache refuses to drop its first pages.
type stubbornCache struct {
	pages      map[Page]bool
	free       int
	keepsBelow int64
}

func (c *stubbornCache) Holds(p Page) bool { return c.pages[p] }
func (c *stubbornCache) Used(Page) bool    { return false }
func (c *stubbornCache) Touch(Page)        {}
func (c *stubbornCache) Free() int         { return c.free }

func (c *stubbornCache) Drop(p Page) bool {
	if p.Index >= c.keepsBelow {
		delete(c.pages, p)
		c.free++
	}
	return !c.pages[p]
}

// readFrom has n miss e and get it in that reply.
func (c *stubbornCache) readFrom(n *Node, e Extent, reply Reply) {
	call := n.Miss(0, e)[0]
	call.To = reply.From
	n.Resume(0, call, reply)
	for p := range e.Pages() {
		c.pages[p] = true
		c.free--
	}
	n.Filled(0, e)
}
