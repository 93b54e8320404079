package coop

import (
	"slices"
	"strings"
	"testing"
	"time"
)

// homed returns members 1 to nodes, and node 9 as the home of device 0.
func homed(t *testing.T, strategy string, nodes, frames int) *fakeCluster {
	c := newFakeCluster(t, strategy, nodes, frames)
	c.setHome(9)
	return c
}

// readEach reads pages one at a time.
func (c *fakeCluster) readEach(id NodeID, indexes ...int64) {
	for _, index := range indexes {
		c.now += time.Millisecond
		c.read(id, pages(index, 1))
	}
}

// expectCached checks the indexes that a node caches, in any order.
func (c *fakeCluster) expectCached(id NodeID, want ...int64) {
	c.t.Helper()
	var got []int64
	for _, p := range c.nodes[id].cache.pages {
		got = append(got, p.Index)
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		c.t.Errorf("%s: node %d caches %v, want %v", c.nodes[id].strategy.Name, id, got, want)
	}
}

func (c *fakeCluster) expectReads(origin, peer int) {
	c.t.Helper()
	if c.originPages != origin || c.peerPages != peer {
		c.t.Errorf("%s: %d pages from the origin and %d from peers, want %d and %d", c.nodes[1].strategy.Name, c.originPages, c.peerPages, origin, peer)
	}
}

func TestParseNamesTheChoices(t *testing.T) {
	if s, err := ParseLive(""); err != nil || s.Name != Default {
		t.Errorf("the default is %q, %v", s.Name, err)
	}
	if _, err := ParseLive("best"); err == nil || !strings.Contains(err.Error(), "robinhood") {
		t.Errorf("a bound was offered to the daemon, or the error lists no choice: %v", err)
	}
}

func TestNoneSendsNothing(t *testing.T) {
	c := homed(t, "none", 2, 2)
	c.readEach(1, 0, 1, 2)
	c.readEach(2, 2)
	c.expectReads(4, 0)
	if len(c.sent) != 0 {
		t.Errorf("sent %v", c.sent)
	}
}

func TestDirectUsesOnlyItsPartner(t *testing.T) {
	c := homed(t, "direct", 3, 2)
	c.readEach(1, 0, 1, 2)
	c.expectCached(2, 0)
	c.readEach(1, 0)
	c.expectCached(2, 1)
	c.expectReads(3, 1)
	c.readEach(3, 0)
	c.expectReads(4, 1)
}

func TestWhatServingDoesToTheSupplier(t *testing.T) {
	// Node 1 holds 0, 1 and 2, oldest first. It supplies one, and then reads 3.
	for _, tc := range []struct {
		strategy string
		supplied int64
		want     []int64
	}{
		{"greedy", 0, []int64{1, 2, 3}},
		{"d-lru", 2, []int64{1, 2, 3}},
		{"c-lru-l", 2, []int64{1, 2, 3}},
		{"c-lru-r", 2, []int64{0, 1, 3}},
		{"c-lru-lr", 2, []int64{0, 1, 3}},
		{"one-copy", 2, []int64{0, 1, 3}},
		{"ccm-basic", 0, []int64{0, 2, 3}},
		{"auto", 2, []int64{0, 1, 3}},
	} {
		c := homed(t, tc.strategy, 2, 3)
		c.readEach(1, 0, 1, 2)
		c.readEach(2, tc.supplied)
		c.readEach(1, 3)
		c.expectReads(4, 1)
		c.expectCached(1, tc.want...)
	}
}

func TestAHitSavesADemotedPage(t *testing.T) {
	c := homed(t, "c-lru-r", 2, 3)
	c.readEach(1, 0, 1, 2)
	c.readEach(2, 2)
	c.readEach(1, 2, 3)
	c.expectCached(1, 1, 2, 3)
}

func TestAPeersPageStartsHalfWayOut(t *testing.T) {
	for strategy, want := range map[string][]int64{"c-lru-l": {2, 3, 4, 5}, "d-lru": {3, 4, 5, 50}} {
		c := homed(t, strategy, 2, 4)
		c.readEach(2, 50)
		c.readEach(1, 0, 1, 2, 50, 3, 4, 5)
		c.expectCached(1, want...)
	}
}

func TestOneCopyMovesThePage(t *testing.T) {
	c := homed(t, "one-copy", 3, 4)
	for _, id := range []NodeID{1, 2, 3, 1} {
		if c.readEach(id, 0); c.copies(pages(0, 1)) != 1 {
			t.Fatalf("there are %d copies", c.copies(pages(0, 1)))
		}
	}
	c.expectReads(1, 3)
}

func TestNChanceForwardsOnlySinglets(t *testing.T) {
	c := homed(t, "n-chance", 2, 2)
	c.readEach(2, 0)
	c.readEach(1, 0, 1, 2)
	if c.sent[Forward] != 0 {
		t.Error("a duplicate was forwarded")
	}
	c.readEach(1, 3)
	c.expectCached(2, 0, 1)
}

func TestNChanceRecirculatesTwiceWithoutRipple(t *testing.T) {
	c := homed(t, "n-chance", 2, 1)
	c.readEach(2, 50)
	c.readEach(1, 0, 1)
	c.expectCached(2, 0)
	if c.copies(pages(50, 1)) != 0 || c.sent[Forward] != 1 {
		t.Errorf("the displaced singlet was forwarded in turn: sent %v", c.sent)
	}
	c.readEach(2, 51)
	c.expectCached(1, 0)
	c.readEach(1, 2)
	c.expectCached(2, 51)
	if c.copies(pages(0, 1)) != 0 {
		t.Error("a page was forwarded a third time")
	}
}

func TestTheOriginalNChanceDisplacesADuplicateFirst(t *testing.T) {
	for strategy, want := range map[string][]int64{"n-chance": {0, 51}, "n-chance-94": {0, 50}} {
		c := homed(t, strategy, 2, 2)
		c.readEach(2, 50, 51)
		c.readEach(1, 0, 51, 1)
		c.expectCached(2, want...)
	}
}

func TestAServersCopyDoesNotSaveASinglet(t *testing.T) {
	c := homed(t, "n-chance", 2, 1)
	c.nodes[9].cache.size = 1
	c.store(c.nodes[9], pages(0, 1))
	c.readEach(1, 0, 1)
	c.expectCached(2, 0)
}

func TestRobinHoodDisplacesTheRichestPage(t *testing.T) {
	c := homed(t, "robinhood", 4, 3)
	c.readEach(2, 20, 10, 11)
	c.readEach(3, 10, 11)
	c.readEach(4, 11)
	c.readEach(1, 0, 1, 2, 3)
	c.expectCached(2, 0, 10, 20)
}

func TestRobinHoodFallsBackToARandomPeer(t *testing.T) {
	c := homed(t, "robinhood", 2, 1)
	c.readEach(2, 50)
	c.readEach(1, 0, 1)
	c.expectCached(2, 0)
}

func TestRobinHoodSpendsNoChanceOnDuplicates(t *testing.T) {
	c := homed(t, "robinhood", 3, 1)
	c.readEach(1, 0)
	for round := range int64(6) {
		var holder NodeID
		for id := NodeID(1); id <= 3; id++ {
			if c.nodes[id].cache.Holds(Page{}) {
				holder = id
			}
		}
		if holder == 0 {
			t.Fatalf("the singlet was lost after %d forwards", round)
		}
		for _, n := range c.nodes {
			n.cache.Drop(Page{Index: 9 + round})
			n.Invalidated(pages(9+round, 1))
		}
		// The others share a new page, and then the holder wants it too.
		for _, id := range []NodeID{holder%3 + 1, (holder+1)%3 + 1, holder} {
			c.readEach(id, 10+round)
		}
	}
}

func TestCentralKeepsTheServersVictimsInMostOfEachCache(t *testing.T) {
	c := homed(t, "central", 1, 10)
	server := c.nodes[9]
	server.cache.size = 1
	c.readEach(1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9)
	for index := range int64(21) {
		c.now += time.Millisecond
		c.store(server, pages(100+index, 1))
		c.drain(server)
	}
	c.expectCached(1, 8, 9, 112, 113, 114, 115, 116, 117, 118, 119)
}

func TestHashKeepsAPageAtItsOwner(t *testing.T) {
	c := homed(t, "hash", 4, 10)
	owner := c.nodes[1].members.owner(Page{})
	c.readEach(owner%4+1, 0)
	c.expectCached(owner, 0)
	c.readEach((owner+1)%4+1, 0)
	if c.served[owner] != 1 || c.sent[Fetch] != 0 {
		t.Errorf("served %v after sending %v; want one call, to node %d", c.served, c.sent, owner)
	}
}

func TestWeightedLRUWeighsAgeAgainstCost(t *testing.T) {
	// A singlet costs about 12 times what a duplicate does.
	for gap, want := range map[time.Duration]int64{5 * time.Second: 1, 20 * time.Second: 0} {
		c := homed(t, "weighted-lru", 2, 2)
		c.readEach(1, 0)
		c.now += gap
		c.readEach(1, 1)
		c.readEach(2, 1)
		n := c.nodes[1]
		n.Flush(c.now + time.Second)
		if s, _ := n.nextVictim(); n.holdings.page(s).Index != want {
			t.Errorf("with a singlet %v older than a duplicate of 1s, page %d is not the first to go", gap, want)
		}
	}
}

func TestCCMKeepsMastersBeforeCopies(t *testing.T) {
	for strategy, want := range map[string][]int64{"ccm": {0, 1}, "ccm-ds": {1, 50}} {
		c := homed(t, strategy, 2, 2)
		c.readEach(2, 50)
		c.readEach(1, 0, 50, 1)
		c.expectCached(1, want...)
	}
}

func TestCCMFollowsTheTrailOfAMaster(t *testing.T) {
	c := homed(t, "ccm", 3, 1)
	c.readEach(1, 0, 1)
	reader := NodeID(2)
	if c.nodes[2].cache.Holds(Page{}) {
		reader = 3
	}
	c.readEach(reader, 0)
	c.expectReads(2, 1)
	if c.sent[Fetch] != 2 || c.sent[Notice] != 0 {
		t.Errorf("sent %v; want two fetches, since the home is not told of a forward", c.sent)
	}
}

func TestCCMDropsTheOldestMasterOfAll(t *testing.T) {
	c := homed(t, "ccm", 2, 1)
	c.readEach(1, 0)
	c.now += time.Second
	c.readEach(2, 50)
	c.readEach(1, 1)
	c.expectCached(2, 50)
	c.now += time.Second
	c.readEach(1, 1, 2)
	c.expectCached(2, 1)
}

func TestDispatcherReplicatesOnlyUnderLoad(t *testing.T) {
	d, file := NewDispatcher(4), Object{ID: 1}
	for i := range overloadedAbove + 1 {
		if node := d.Assign(0, file, (2+i)%4); node != 2 {
			t.Fatalf("request %d went to node %d, not to the file's server", i, node)
		}
	}
	replica := d.Assign(0, file, 2)
	if replica == 2 {
		t.Fatal("an overloaded server got another request")
	}
	d.Done(replica)
	d.Assign(2*replicaLife, file, 0)
	if got := d.files[file].nodes; !slices.Equal(got, []int{replica}) {
		t.Errorf("the servers are %v, want only the less loaded one", got)
	}
}
