package cluster

import (
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/bridge"
	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// device is a device that takes part in cooperation.
type device struct {
	id        coop.DeviceID
	peerBytes *atomic.Uint64
	// With a home, it has that node's id and a log, which is never needed for a
	// shared origin. At the home itself, exported is set too.
	home     coop.NodeID
	changes  *changeLog
	exported *Home
	// A directory has a partition, for guests.
	partition *cache.Partition
}

// stamp must be taken before the bytes that it is for.
func (d *device) stamp() uint64 {
	if d.changes == nil {
		return 0
	}
	return d.changes.settled.Load()
}

// object is a cache object under the name that the cluster has for its contents.
type object struct {
	node   *Node
	device *device
	name   coop.Object
	cached *cache.Object
	pages  bridge.Pages
	count  int // of pages
	// unchanged, if set, turns false once the pages may not be those named.
	unchanged func() bool
	withdrawn atomic.Bool

	fills []*fill // guarded by Node.mu
}

func (n *Node) newObject(d *device, name coop.Object, cached *cache.Object) *object {
	count := (cached.Size() + int64(n.pageSize) - 1) / int64(n.pageSize)
	return &object{node: n, device: d, name: name, cached: cached, pages: bridge.PagesOf(cached), count: int(count)}
}

// current is asked after bytes are taken from the object, and before any are
// given to it.
func (o *object) current() bool {
	return !o.withdrawn.Load() && (o.unchanged == nil || o.unchanged())
}

// accepts reports whether bytes with that stamp are still those of e.
func (o *object) accepts(stamp uint64, e coop.Extent) bool {
	return o.current() && (o.device.changes == nil || !o.device.changes.outdates(stamp, e.First, e.End()))
}

func (o *object) extent(first, end int64) coop.Extent {
	end = min(end, int64(o.count))
	return coop.Extent{Object: o.name, First: first, Count: int(max(0, end-first))}
}

// enter starts the cooperation of a device of one object.
func (n *Node) enter(d *device, cached *cache.Object) *object {
	o := n.newObject(d, coop.Object{Device: d.id}, cached)
	n.decide(func(time.Duration) {
		n.devices[d.id] = d
		n.coop.SetHome(d.id, d.home)
	})
	o.offer()
	return o
}

// offer sends the object's misses to the peers, and lets them have its pages.
func (o *object) offer() {
	o.node.mu.Lock()
	defer o.node.mu.Unlock()
	o.node.objects[o.name] = o
	o.pages.Watch(o)
}

func (o *object) withdraw() {
	o.withdrawn.Store(true)
	o.pages.Watch(nil)
	n := o.node
	n.decide(func(time.Duration) {
		if n.objects[o.name] == o {
			delete(n.objects, o.name)
			n.coop.Invalidated(o.extent(0, int64(o.count)))
		}
	})
}

// exit undoes enter.
func (o *object) exit() {
	o.withdraw()
	o.node.mu.Lock()
	defer o.node.mu.Unlock()
	delete(o.node.devices, o.device.id)
}

// Left implements [bridge.Watcher].
func (o *object) Left(index int64, bytes []byte) {
	n, page := o.node, coop.Page{Object: o.name, Index: index}
	switch {
	case bytes == nil || !o.current():
		n.departures.discarded(page)
	case n.strategy.Forwards() && n.roster.accompany.Load():
		n.departures.evicted(page, bytes, o.device.stamp())
	default:
		n.departures.evicted(page, nil, 0)
	}
}

// holders are the objects that may have the pages of one name. Either may be nil.
type holders [2]*object

// holdersOf runs under the lock.
func (n *Node) holdersOf(name coop.Object) holders { return holders{n.objects[name], n.guests[name]} }

func (h holders) any(test func(bridge.Pages) bool) bool {
	for _, o := range h {
		if o != nil && test(o.pages) && o.current() {
			return true
		}
	}
	return false
}

// peek copies a page, and returns its stamp.
func (h holders) peek(index int64, into []byte) (stamp uint64, ok bool) {
	if h[0] != nil {
		stamp = h[0].device.stamp()
	}
	return stamp, h.any(func(p bridge.Pages) bool { return p.Peek(index, into) })
}

// localPages is this node's cache as the strategy sees it.
type localPages struct{ *Node }

func (l localPages) Free() int { return bridge.FreeFrames(l.cache) }

func (l localPages) Holds(p coop.Page) bool {
	return l.holdersOf(p.Object).any(func(pages bridge.Pages) bool { return pages.Holds(p.Index) })
}

func (l localPages) Used(p coop.Page) bool {
	return l.holdersOf(p.Object).any(func(pages bridge.Pages) bool { return pages.Used(p.Index) })
}

func (l localPages) Touch(p coop.Page) {
	l.holdersOf(p.Object).any(func(pages bridge.Pages) bool {
		pages.Touch(p.Index)
		return false
	})
}

// Drop leaves alone the pages of a file that has changed, which are no longer
// the ones named.
func (l localPages) Drop(p coop.Page) bool {
	absent := true
	for _, o := range l.holdersOf(p.Object) {
		if o != nil && o.current() && !o.pages.Drop(p.Index) {
			absent = false
		}
	}
	return absent
}
