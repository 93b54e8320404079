package transfer

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// Device is a device whose pages are exchanged with peers.
type Device struct {
	ID coop.DeviceID
	// PeerBytes counts the bytes that peers have supplied.
	PeerBytes *atomic.Uint64
	// Home and Changes are set unless the device is a shared origin.
	Home    coop.NodeID
	Changes *ChangeLog

	partition *cache.Partition // of a directory, for its guests
	lastTier  atomic.Uint64    // the peer whose tier answered last
}

// stamp returns the number of the last settled change. Take it before the bytes
// that it describes.
func (d *Device) stamp() uint64 {
	if d.Changes == nil {
		return 0
	}
	return d.Changes.Settled()
}

// Object is a cache object under the name that the cluster has for its contents.
type Object struct {
	exchange *Exchange
	device   *Device
	name     coop.Object
	cached   *cache.Object
	pages    cache.Pages
	count    int // of pages
	// unchanged, if set, turns false once the pages may not be those named.
	unchanged  func() bool
	removeTier func()
	withdrawn  atomic.Bool

	// serving is what the home is reading for its lessees. Exchange.mu guards it.
	serving []coop.Extent
}

func (x *Exchange) newObject(d *Device, name coop.Object, cached *cache.Object) *Object {
	count := (cached.Size() + int64(x.pageSize) - 1) / int64(x.pageSize)
	return &Object{exchange: x, device: d, name: name, cached: cached, pages: cached.Pages(), count: int(count)}
}

// current reports whether the object's pages still match its name. Ask after
// taking bytes from it, and before giving it any.
func (o *Object) current() bool {
	return !o.withdrawn.Load() && (o.unchanged == nil || o.unchanged())
}

// accepts reports whether bytes with that stamp are still those of e.
func (o *Object) accepts(stamp uint64, e coop.Extent) bool {
	return o.current() && (o.device.Changes == nil || !o.device.Changes.outdates(stamp, e.First, e.End()))
}

// Extent names the pages from first up to end, as far as the object has them.
func (o *Object) Extent(first, end int64) coop.Extent {
	end = min(end, int64(o.count))
	return coop.Extent{Object: o.name, First: first, Count: int(max(0, end-first))}
}

// AddDisk starts to exchange the pages of a device that is one object.
func (x *Exchange) AddDisk(d *Device, cached *cache.Object) *Object {
	o := x.newObject(d, coop.Object{Device: d.ID}, cached)
	x.withStrategy(func(time.Duration) { x.coop.SetHome(d.ID, d.Home) })
	o.offer()
	return o
}

// offer sends the object's misses to the peers, and lets them have its pages.
func (o *Object) offer() {
	o.exchange.mu.Lock()
	defer o.exchange.mu.Unlock()
	o.exchange.objects[o.name] = o
	o.addTier()
}

func (o *Object) addTier() {
	o.removeTier = o.cached.AddTier(cache.Tier{Reader: o.reader, Filled: o.filled, Left: o.left, KeepVictims: o.exchange.strategy.Forwards()})
}

// Remove ends the exchange of the object's pages.
func (o *Object) Remove() {
	o.withdrawn.Store(true)
	o.removeTier()
	x := o.exchange
	x.withStrategy(func(time.Duration) {
		if x.objects[o.name] == o {
			delete(x.objects, o.name)
			x.coop.Invalidated(o.Extent(0, int64(o.count)))
		}
	})
}

// Changed reports that other nodes' copies of e are out of date. With cached, the
// change has left the new pages in this node's cache.
func (o *Object) Changed(e coop.Extent, cached bool) {
	o.exchange.withStrategy(func(now time.Duration) {
		o.exchange.coop.Invalidated(e)
		if cached {
			o.exchange.recheck(now, e)
		}
	})
}

// StartServing reports that the home is reading e for a lessee. Until done is
// called, misses in e go straight to the origin: the lessee has tried the peers.
func (o *Object) StartServing(e coop.Extent) (done func(sent bool)) {
	x := o.exchange
	x.mu.Lock()
	defer x.mu.Unlock()
	o.serving = append(o.serving, e)
	return func(sent bool) {
		x.withStrategy(func(now time.Duration) {
			i := slices.Index(o.serving, e)
			o.serving = slices.Delete(o.serving, i, i+1)
			if sent {
				x.coop.Supplied(now, e)
			}
		})
	}
}

// holders are the objects that may have the pages of one name. Either may be nil.
type holders [2]*Object

// holdersOf runs under the lock.
func (x *Exchange) holdersOf(name coop.Object) holders {
	return holders{x.objects[name], x.guests[name]}
}

func (h holders) any(test func(cache.Pages) bool) bool {
	for _, o := range h {
		if o != nil && test(o.pages) && o.current() {
			return true
		}
	}
	return false
}

// peek copies a page from the cache or its recent victims, and returns its stamp.
func (h holders) peek(index int64, into []byte) (stamp uint64, ok bool) {
	if h[0] != nil {
		stamp = h[0].device.stamp()
	}
	return stamp, h.any(func(p cache.Pages) bool { return p.Peek(index, into) || p.PeekVictim(index, into) })
}

// localPages is this node's cache as the strategy sees it.
type localPages struct{ *Exchange }

func (l localPages) Free() int { return l.cache.FreePages() }

func (l localPages) Holds(p coop.Page) bool {
	return l.holdersOf(p.Object).any(func(pages cache.Pages) bool { return pages.Holds(p.Index) })
}

func (l localPages) Used(p coop.Page) bool {
	return l.holdersOf(p.Object).any(func(pages cache.Pages) bool { return pages.Used(p.Index) })
}

func (l localPages) Touch(p coop.Page) {
	l.holdersOf(p.Object).any(func(pages cache.Pages) bool {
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
