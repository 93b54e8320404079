package coop

import (
	"slices"
	"testing"
	"time"
)

// fakeCache is an LRU list, oldest first.
type fakeCache struct {
	size  int
	pages []Page
	used  map[Page]bool
}

func (c *fakeCache) Holds(p Page) bool { return slices.Contains(c.pages, p) }
func (c *fakeCache) Free() int         { return c.size - len(c.pages) }

func (c *fakeCache) Used(p Page) bool {
	used := c.used[p]
	delete(c.used, p)
	return used
}

func (c *fakeCache) Touch(p Page) {
	if i := slices.Index(c.pages, p); i >= 0 {
		c.pages = append(slices.Delete(c.pages, i, i+1), p)
	}
}

func (c *fakeCache) Drop(p Page) bool {
	c.pages = slices.DeleteFunc(c.pages, func(q Page) bool { return q == p })
	delete(c.used, p)
	return true
}

type fakeNode struct {
	*Node
	cache *fakeCache
	down  bool
}

// fakeCluster is the smallest driver: every call is answered at once.
type fakeCluster struct {
	t     testing.TB
	nodes map[NodeID]*fakeNode
	now   time.Duration

	originWait map[DeviceID]time.Duration
	lose       func() bool

	originPages, peerPages int
	sent                   map[Kind]int
	served                 map[NodeID]int
}

const (
	fakeHop    = 100 * time.Microsecond
	fakeOrigin = 10 * time.Millisecond
)

// newFakeCluster makes the members 1 to nodes.
func newFakeCluster(t testing.TB, strategy string, nodes, frames int) *fakeCluster {
	c := &fakeCluster{
		t: t, nodes: map[NodeID]*fakeNode{}, sent: map[Kind]int{}, served: map[NodeID]int{},
		originWait: map[DeviceID]time.Duration{}, lose: func() bool { return false },
	}
	var ids []NodeID
	for i := range nodes {
		ids = append(ids, NodeID(i+1))
		c.add(NodeID(i+1), strategy, frames)
	}
	c.setMembers(ids...)
	return c
}

func (c *fakeCluster) add(id NodeID, strategy string, frames int) {
	s, err := Parse(strategy)
	if err != nil {
		c.t.Fatal(err)
	}
	cache := &fakeCache{size: frames, used: map[Page]bool{}}
	c.nodes[id] = &fakeNode{Node: New(Config{Self: id, Strategy: s, Cache: cache, Partner: id%2 + 1}), cache: cache}
}

func (c *fakeCluster) setMembers(ids ...NodeID) {
	for _, id := range ids {
		c.nodes[id].SetMembers(NewMembers(ids))
	}
	for _, id := range ids {
		c.drain(c.nodes[id])
	}
}

// setHome adds a node without memory as the home of device 0.
func (c *fakeCluster) setHome(id NodeID) {
	members := c.nodes[1].members
	c.add(id, c.nodes[1].strategy.Name, 0)
	c.nodes[id].SetMembers(members)
	for _, n := range c.nodes {
		n.SetHome(0, id)
	}
	for _, member := range members.ids {
		c.drain(c.nodes[member])
	}
}

func pages(first int64, count int) Extent { return Extent{First: first, Count: count} }

func (c *fakeCluster) read(id NodeID, e Extent) {
	n := c.nodes[id]
	var missing []Extent
	for p := range e.Pages() {
		if n.cache.Holds(p) {
			n.cache.Touch(p)
			n.cache.used[p] = true
		} else {
			missing = AppendPage(missing, p)
		}
	}
	for _, run := range missing {
		before := c.originPages + c.peerPages
		c.run(n, n.Miss(c.now, run), 0)
		if got := c.originPages + c.peerPages - before; got != run.Count {
			c.t.Fatalf("a miss of %d pages brought %d", run.Count, got)
		}
		c.store(n, run)
	}
	c.drain(n)
}

func (c *fakeCluster) run(n *fakeNode, calls []Call, hops int) {
	for _, call := range calls {
		var reply Reply
		switch {
		case call.Kind == Origin:
			wait, ok := c.originWait[call.Extent.Object.Device]
			if !ok {
				wait = fakeOrigin
			}
			c.now += wait
			c.originPages += call.Extent.Count
		case call.To == n.self || call.To == 0 || hops >= MaxHops:
			c.t.Fatalf("node %d made the call %+v after %d hops", n.self, call, hops)
		default:
			reply = c.deliver(call)
		}
		c.run(n, n.Resume(c.now, call, reply), hops+1)
	}
}

func (c *fakeCluster) deliver(call Call) Reply {
	c.sent[call.Kind]++
	c.now += fakeHop
	to := c.nodes[call.To]
	if to.down || c.lose() {
		return Reply{}
	}
	reply := to.Handle(c.now, call.Request)
	for _, part := range reply.Parts {
		switch part.Verdict {
		case Supply:
			for p := range part.Extent.Pages() {
				if !to.cache.Holds(p) {
					c.t.Fatalf("node %d supplies %v, which it lacks", call.To, p)
				}
			}
			c.peerPages += part.Extent.Count
			c.served[call.To] += part.Extent.Count
			to.Supplied(c.now, part.Extent)
		case Accept:
			if to.cache.Free() < part.Extent.Count {
				c.t.Fatalf("node %d accepts %v without room", call.To, part.Extent)
			}
			c.store(to, part.Extent)
		}
	}
	c.drain(to)
	return reply
}

func (c *fakeCluster) store(n *fakeNode, e Extent) {
	var victims []Extent
	for p := range e.Pages() {
		if n.cache.Holds(p) {
			continue
		}
		n.cache.pages = append(n.cache.pages, p)
		if n.cache.Free() < 0 {
			victims = AppendPage(victims, n.cache.pages[0])
			n.cache.Drop(n.cache.pages[0])
		}
	}
	n.Filled(c.now, e)
	n.Evicted(c.now, victims)
}

func (c *fakeCluster) drain(n *fakeNode) {
	for calls := n.Outbox(); len(calls) > 0; calls = n.Outbox() {
		c.run(n, calls, 0)
	}
}

func (c *fakeCluster) copies(e Extent) (count int) {
	for _, n := range c.nodes {
		for p := range e.Pages() {
			if n.cache.Holds(p) {
				count++
			}
		}
	}
	return count
}
