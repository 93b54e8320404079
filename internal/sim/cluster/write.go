package cluster

import (
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// stripe is the home's record of who may cache a stripe, and when each page was
// written. Unlike the directory, it may name too many hosts but never too few.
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

// write caches the pages at the writer, invalidates every other copy, and sends
// them to the device. b waits for the device and the invalidations.
func (e *engine) write(h *host, extent coop.Extent, b *barrier) {
	home, s := e.homeOf(extent.Object.Device), e.stripeOf(extent)
	for i := range s.writes(extent) {
		s.writes(extent)[i] = e.now + 1
	}
	var holders []*host
	for _, number := range s.sharers {
		if other := e.hosts[number]; other != h && other.invalidate(extent) {
			holders = append(holders, other)
		}
	}
	for p := range extent.Pages() {
		e.seen.Set(p.Object, p.Index, 1)
		if h.cache.hit(p) {
			h.cache.hits[h.cache.partition(p.Object)]++
		} else {
			e.meter.PageMisses++
			h.cache.store(p.Extent(), policy.Write)
		}
	}
	home.node.Invalidated(extent)
	h.node.Invalidated(extent)
	h.node.Filled(e.now, extent)
	e.share(h, extent)

	b.left++
	e.send(h, home, extent.Count, func() {
		acknowledged := newBarrier(func() { e.send(home, h, 0, b.done) })
		acknowledged.left += len(holders)
		for _, other := range holders {
			e.send(home, other, 0, func() { e.send(other, home, 0, acknowledged.done) })
		}
		e.useDisk(home, extent, true, acknowledged.done)
	})
}

// invalidate drops the pages, with the frames of any in flight, and reports
// whether there were any.
func (h *host) invalidate(extent coop.Extent) (held bool) {
	for p := range extent.Pages() {
		if _, ok := h.cache.find(p); ok {
			held = h.cache.Drop(p)
		}
	}
	if held {
		h.node.Invalidated(extent)
	}
	return held
}
