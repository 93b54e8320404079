package cluster

import (
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// stripe records who may cache a stripe, which saves looking through every host,
// and when each page was written.
type stripe struct {
	sharers []int
	written [coop.StripePages]time.Duration // the time plus a nanosecond, so that zero means never
}

func (e *engine) stripeOf(extent coop.Extent) *stripe {
	key := coop.Page{Object: extent.Object, Index: extent.First / coop.StripePages}
	s := e.stripes[key]
	if s == nil {
		s = &stripe{}
		e.stripes[key] = s
	}
	return s
}

func (s *stripe) writes(extent coop.Extent) []time.Duration {
	return s.written[extent.First%coop.StripePages:][:extent.Count]
}

// share records that h may cache pages of an extent's stripe.
func (e *engine) share(h *host, extent coop.Extent) {
	if !e.workload.writes {
		return
	}
	s := e.stripeOf(extent)
	if i, found := slices.BinarySearch(s.sharers, h.number); !found {
		s.sharers = slices.Insert(s.sharers, i, h.number)
	}
}

func (e *engine) writtenSince(extent coop.Extent, since time.Duration) bool {
	return e.workload.writes && slices.Max(e.stripeOf(extent).writes(extent)) > since
}

// write follows the daemon's protocol. The home has every other node drop the
// pages, the writer included, and then writes the device. Only the home keeps them.
// b waits for all of that.
func (e *engine) write(h *host, extent coop.Extent, b *barrier) {
	home, s := e.homeOf(extent.Object.Device), e.stripeOf(extent)
	for i := range s.writes(extent) {
		s.writes(extent)[i] = e.now + 1
	}
	for p := range extent.Pages() {
		e.seen.Set(p.Object, p.Index, 1)
		if h.cache.hit(p) {
			h.cache.hits[h.cache.partition(p.Object)]++
		} else {
			e.meter.PageMisses++
		}
	}
	for _, number := range s.sharers {
		if other := e.hosts[number]; other != home {
			other.invalidate(extent)
		}
	}
	for p := range extent.Pages() {
		if !home.cache.hit(p) {
			home.cache.store(p.Extent(), policy.Write)
		}
	}
	home.node.Invalidated(extent)
	home.node.Filled(e.now, extent)

	b.left++
	e.send(h, home, extent.Count, func() {
		recalled := newBarrier(func() { e.useDisk(home, extent, true, func() { e.send(home, h, 0, b.done) }) })
		for _, lessee := range e.hosts {
			if lessee != home && lessee != e.server {
				recalled.left++
				e.send(home, lessee, 0, func() { e.send(lessee, home, 0, recalled.done) })
			}
		}
		recalled.done()
	})
}

// invalidate drops the pages, with the frames of any in flight.
func (h *host) invalidate(extent coop.Extent) {
	held := false
	for p := range extent.Pages() {
		if _, ok := h.cache.find(p); ok {
			held = h.cache.Drop(p)
		}
	}
	if held {
		h.node.Invalidated(extent)
	}
}
