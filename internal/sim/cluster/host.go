package cluster

import (
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/pagemap"
	"github.com/ballastcache/ballast/internal/sim"
)

// host is a node, the server or an idle partner.
type host struct {
	number int // its index in engine.hosts, and one less than its NodeID
	node   *coop.Node
	cache  *cache
	disks  []disk

	port     sim.Endpoint
	linkRate float64
	cpuFree  time.Duration

	// inFlight maps each page being fetched to 1 + its fill's index in fills.
	inFlight pagemap.Map[coop.Object]
	fills    []*fill

	next, idle          int // the index of its next request in Workload.byNode, and how many clients are idle
	nextTick, nextFlush time.Duration

	tally hostTally
}

func (h *host) id() coop.NodeID { return coop.NodeID(h.number + 1) }

// compute queues work for the processor, and returns when it is done.
func (h *host) compute(now, work time.Duration) time.Duration {
	h.cpuFree = max(h.cpuFree, now) + work
	return h.cpuFree
}

// fill is one miss, whose pages may arrive in several parts.
type fill struct {
	position int
	started  time.Duration
	left     int
	waiters  []waiter
}

type waiter struct {
	extent coop.Extent
	*barrier
}

// barrier calls then when left reaches zero. It starts at 1, and its creator
// calls done after adding the other work, so that it cannot fire early.
type barrier struct {
	left int
	then func()
}

func newBarrier(then func()) *barrier { return &barrier{1, then} }

func (b *barrier) pass(count int) {
	if b.left -= count; b.left == 0 && count > 0 {
		b.then()
	}
}

func (b *barrier) done() { b.pass(1) }

func (h *host) startFill(now time.Duration, e coop.Extent) *fill {
	f := &fill{position: slices.Index(h.fills, nil), started: now, left: e.Count}
	if f.position < 0 {
		f.position, h.fills = len(h.fills), append(h.fills, nil)
	}
	h.fills[f.position] = f
	for p := range e.Pages() {
		h.inFlight.Set(p.Object, p.Index, int32(f.position+1))
	}
	return f
}

func (h *host) fetching(p coop.Page) bool { return h.inFlight.Get(p.Object, p.Index) != 0 }

// await makes b wait for those pages of e that are in flight.
func (h *host) await(e coop.Extent, b *barrier) {
	for p := range e.Pages() {
		position := h.inFlight.Get(p.Object, p.Index)
		if position == 0 {
			continue
		}
		b.left++
		f := h.fills[position-1]
		if last := len(f.waiters) - 1; last >= 0 && f.waiters[last].barrier == b && f.waiters[last].extent.End() == p.Index {
			f.waiters[last].extent.Count++
		} else {
			f.waiters = append(f.waiters, waiter{p.Extent(), b})
		}
	}
}

// finishPart completes some pages of a fill, and returns all the fill's waiters.
func (h *host) finishPart(f *fill, e coop.Extent) []waiter {
	for p := range e.Pages() {
		h.inFlight.Delete(p.Object, p.Index)
		h.cache.complete(p)
	}
	if f.left -= e.Count; f.left == 0 {
		h.fills[f.position] = nil
	}
	return f.waiters
}

func overlap(a, b coop.Extent) int { return int(max(min(a.End(), b.End())-max(a.First, b.First), 0)) }
