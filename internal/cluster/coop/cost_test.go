package coop

import (
	"testing"
	"time"
)

func onDevice(d DeviceID, index int64) Extent { return Extent{Object{Device: d}, index, 1} }

// withHomes makes node 9 the home of device 0, a disk, and of device 1.
func withHomes(t *testing.T, strategy string, frames int, wait time.Duration) *fakeCluster {
	c := homed(t, strategy, 2, frames)
	for _, n := range c.nodes {
		n.SetHome(1, 9)
	}
	c.originWait[1] = wait
	return c
}

func TestAutoLeavesOutADeviceFasterThanTheNetwork(t *testing.T) {
	c := withHomes(t, "auto", 4, fakeHop/10)
	c.read(1, onDevice(1, 0))
	c.read(2, onDevice(1, 1))
	clear(c.sent)
	for index := range int64(20) {
		c.read(1, onDevice(1, 10+index))
		c.read(2, onDevice(1, 10+index))
	}
	if c.expectReads(42, 0); c.sent[Lookup]+c.sent[Offer]+c.sent[Forward] != 0 {
		t.Errorf("sent %v", c.sent)
	}

	c.originWait[1] = fakeOrigin
	for index := range int64(4) {
		c.read(1, onDevice(1, 100+index))
		c.read(2, onDevice(1, 100+index))
	}
	if c.peerPages == 0 {
		t.Error("the device stayed out after it became slow")
	}
}

func TestOnlyAutoLetsASlowSingletDisplaceYoungerCheapPages(t *testing.T) {
	for strategy, copies := range map[string]int{"auto": 1, "weighted-lru": 0} {
		c := withHomes(t, strategy, 2, 3*fakeHop)
		c.readEach(1, 0, 0, 1)
		c.now += time.Second
		c.read(2, onDevice(1, 0))
		c.read(2, onDevice(1, 1))
		c.now += time.Second
		c.readEach(1, 1, 2)
		if got := c.copies(pages(0, 1)); got != copies {
			t.Errorf("%s keeps %d copies of the disk's page, want %d", strategy, got, copies)
		}
	}
}

func TestCostsAreMeasuredForEachWay(t *testing.T) {
	c := homed(t, "auto", 2, 4)
	c.readEach(1, 0)
	c.readEach(2, 0, 1)
	if origin, peer := c.nodes[2].Costs(0); origin != fakeOrigin || peer != 2*fakeHop {
		t.Errorf("the origin costs %v and a peer %v", origin, peer)
	}
}

func TestAJitteryNodeTurnsFromItsPeersOnlyIfTheyStaySlow(t *testing.T) {
	strategy, _ := Parse("auto")
	n := New(Config{Self: 1, Strategy: strategy, Cache: &fakeCache{}, Jittery: true})
	d := n.device(0)
	d.origin.observe(4*fakeHop, 1)
	observe := func(times int, wait time.Duration) {
		for range times {
			n.observePeer(d, wait, 1)
		}
	}
	observe(30, fakeHop)
	if observe(1, time.Second); n.fasterThanPeers(d) {
		t.Error("one stall turned it")
	}
	if observe(20, 8*fakeHop); !n.fasterThanPeers(d) {
		t.Error("twenty slow replies did not turn it")
	}
	for range 2 * probeEvery {
		if n.asksPeers(d) {
			observe(1, fakeHop)
		}
	}
	if n.fasterThanPeers(d) {
		t.Error("its probes did not turn it back")
	}
}

func TestAQueueAtTheHomeDoesNotCountAgainstThePeers(t *testing.T) {
	c := homed(t, "auto", 2, 4)
	c.readEach(1, 0)
	n := c.nodes[2]
	n.jittery = true
	lookup := n.Miss(c.now, pages(0, 1))
	c.now += time.Second
	c.run(n, lookup, 0)
	if _, peer := n.Costs(0); peer != 2*fakeHop {
		t.Errorf("a peer costs %v", peer)
	}
}

func TestAHomeForwardsOnlyASlowDevicesVictims(t *testing.T) {
	for wait, copies := range map[time.Duration]int{fakeHop: 0, fakeOrigin: 1} {
		c := newFakeCluster(t, "auto", 2, 2)
		for _, n := range c.nodes {
			n.SetHome(0, 1)
		}
		c.originWait[0] = wait
		c.readEach(1, 0, 1, 2)
		if got := c.copies(pages(0, 1)); got != copies {
			t.Errorf("at %v a read, the victim has %d copies, want %d", wait, got, copies)
		}
	}
}

func TestAJitteryNodeNeedsAWideGapUntilItHasTimedItsPeersOften(t *testing.T) {
	strategy, _ := Parse("auto")
	n := New(Config{Self: 1, Strategy: strategy, Cache: &fakeCache{}, Jittery: true})
	near, far := n.device(0), n.device(1)
	near.origin.observe(5*fakeHop, 1)
	far.origin.observe(fakeHop, 1)
	n.observePeer(near, 10*fakeHop, 1)
	n.observePeer(far, 10*fakeHop, 1)
	if n.fasterThanPeers(near) || !n.fasterThanPeers(far) {
		t.Errorf("after one read, the near origin outruns them: %v; the far one: %v", n.fasterThanPeers(near), n.fasterThanPeers(far))
	}
	for range 20 {
		n.observePeer(near, 10*fakeHop, 1)
	}
	if !n.fasterThanPeers(near) {
		t.Error("twenty reads did not settle it")
	}
}
