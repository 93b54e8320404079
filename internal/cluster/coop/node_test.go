package coop

import (
	"math/rand/v2"
	"testing"
)

func TestLiveStrategiesReadTheOriginOnce(t *testing.T) {
	for _, name := range LiveNames() {
		for _, homed := range []bool{false, true} {
			c := newFakeCluster(t, name, 4, 200)
			if homed {
				c.setHome(9)
			}
			for id := range NodeID(4) {
				c.read(id+1, pages(0, 2*StripePages))
			}
			if c.originPages != 2*StripePages {
				t.Errorf("%s, homed %v: %d pages from the origin", name, homed, c.originPages)
			}
			if calls := c.sent[Lookup] + c.sent[Fetch]; calls > 4*2*2 {
				t.Errorf("%s, homed %v: %d calls for 8 reads of a stripe", name, homed, calls)
			}
		}
	}
}

// The driver fails the test if a page is not delivered exactly once, a call goes
// astray or a read passes the hop limit.
func TestReadsSurviveLossAndChurn(t *testing.T) {
	for _, name := range Names() {
		random := rand.New(rand.NewPCG(1, 2))
		c := newFakeCluster(t, name, 5, 24)
		c.lose = func() bool { return random.IntN(10) == 0 }
		for _, n := range c.nodes {
			n.directory.limit = 40
		}
		for range 1500 {
			id := NodeID(random.IntN(5) + 1)
			n := c.nodes[id]
			e := Extent{Object{Device: DeviceID(random.IntN(2))}, 30 + random.Int64N(70), 1 + random.IntN(8)}
			switch random.IntN(40) {
			case 0: // views of the cluster disagree
				var view []NodeID
				for _, i := range random.Perm(5)[:random.IntN(6)] {
					view = append(view, NodeID(i+1))
				}
				n.SetMembers(NewMembers(view))
			case 1:
				n.SetHome(1, NodeID(random.IntN(6)))
			case 2:
				for p := range e.Pages() {
					n.cache.Drop(p)
				}
				n.Invalidated(e)
			default:
				c.read(id, e)
			}
			if n.holdings.len != len(n.cache.pages) || n.holdings.inFlight != 0 {
				t.Fatalf("%s: node knows of %d pages, %d in flight; the cache has %d", name, n.holdings.len, n.holdings.inFlight, len(n.cache.pages))
			}
			if n.directory.copies > 40 {
				t.Fatalf("%s: the directory lists %d copies", name, n.directory.copies)
			}
		}
	}
}
