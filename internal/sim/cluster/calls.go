package cluster

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// These give the size of a message, apart from its pages.
const (
	headerBytes = 64
	extentBytes = 24
)

func transferTime(bytes int64, rate float64) time.Duration {
	return time.Duration(float64(bytes) / rate * float64(time.Second))
}

// send delivers a message, and calls then when it arrives. A message with pages
// queues for the links at both ends. One without is about a packet, which a fair
// link lets past the waiting transfers.
func (e *engine) send(from, to *host, pages int, then func()) { e.sendWith(from, to, pages, 0, then) }

func (e *engine) sendWith(from, to *host, pages, extents int, then func()) {
	if from == to {
		e.events.Push(e.now, then)
		return
	}
	e.meter.Messages++
	bytes := int64(pages) << e.pageShift
	if !e.Hardware.Unqueued {
		bytes += int64(headerBytes + extents*extentBytes)
	}
	out, in := transferTime(bytes, from.linkRate), transferTime(bytes, to.linkRate)
	at := e.now + max(out, in)
	if pages > 0 && !e.Hardware.Unqueued {
		start := from.port.Out.Reserve(e.now, e.now, out)
		at = max(start+out, to.port.In.Reserve(e.now, start, in)+in)
		from.tally.linkBusy += out
	}
	at += e.Hardware.Latency
	if e.Hardware.MessageCPU == 0 {
		e.events.Push(at, then)
		return
	}
	e.events.Push(at, func() { e.events.Push(to.compute(e.now, e.Hardware.MessageCPU), then) })
}

// request sends a call. Once the receiver has handled it, answered runs there
// with the reply.
func (e *engine) request(from *host, call *coop.Call, pages int, answered func(to *host, reply coop.Reply)) {
	to := e.hosts[call.To-1]
	if call.Kind != coop.Fetch && call.Kind != coop.Forward {
		to.tally.directoryRequests++
	}
	e.sendWith(from, to, pages, len(call.Held)+len(call.Gone)+len(call.Victims), func() {
		answered(to, to.node.Handle(e.now, call.Request))
	})
}

// fetch carries out one call of a read.
func (e *engine) fetch(h *host, f *fill, call coop.Call) {
	if call.Kind == coop.Origin {
		e.readOrigin(h, call.Extent, func() {
			e.countOriginRead(call.Extent)
			h.node.Resume(e.now, call, coop.Reply{})
			e.arrive(h, f, call.Extent)
			e.runBackgroundWork(h, e.now)
		})
		return
	}
	e.request(h, &call, 0, func(to *host, reply coop.Reply) {
		e.answer(to, h, &call, reply, func() {
			next := h.node.Resume(e.now, call, reply)
			for _, part := range reply.Parts {
				if part.Verdict.CarriesBytes() {
					e.arrive(h, f, part.Extent)
				}
			}
			for _, c := range next {
				e.fetch(h, f, c)
			}
			e.runBackgroundWork(h, e.now)
		})
	})
}

// answer gathers the pages that a reply promises, and sends the reply.
func (e *engine) answer(h, reader *host, call *coop.Call, reply coop.Reply, then func()) {
	pages := 0
	b := newBarrier(func() {
		for _, part := range reply.Parts {
			if part.Verdict == coop.Await {
				h.node.Supplied(e.now, part.Extent)
			}
		}
		if pages == 0 && e.Hardware.Relayed {
			// A relaying directory sends no reply. The reader's next message stands in for the
			// relayed request.
			e.events.Push(e.now, then)
		} else {
			e.sendWith(h, reader, pages, len(reply.Parts), then)
		}
		e.runBackgroundWork(h, e.now)
	})
	for i := range reply.Parts {
		part := &reply.Parts[i]
		switch {
		case part.Verdict == coop.Supply:
			h.node.Supplied(e.now, part.Extent)
		case part.Verdict == coop.Await:
			h.await(part.Extent, b)
		case part.Verdict == coop.Uncached && h == e.homeOf(part.Extent.Object.Device):
			part.Verdict = coop.Loaded
			e.load(h, part.Extent, b)
		}
		if part.Verdict.CarriesBytes() {
			pages += part.Extent.Count
		}
		e.countPart(h, call.Kind, part)
	}
	b.done()
}

// runBackgroundWork reports a host's victims and sends its background calls. A
// forwarded page is discarded if it has been written after since.
func (e *engine) runBackgroundWork(h *host, since time.Duration) {
	if len(h.cache.victims) > 0 {
		h.node.Evicted(e.now, h.cache.victims)
		h.cache.victims = h.cache.victims[:0]
	}
	for _, call := range h.node.Outbox() {
		e.post(h, call, since)
	}
}

func (e *engine) post(h *host, call coop.Call, since time.Duration) {
	pages := 0
	if call.Kind == coop.Forward {
		for _, v := range call.Victims {
			pages += v.Extent.Count
		}
		e.meter.ForwardedPages += int64(pages)
	}
	e.request(h, &call, pages, func(to *host, reply coop.Reply) {
		for _, part := range reply.Parts {
			if !e.writtenSince(part.Extent, since) {
				to.cache.store(part.Extent, policy.Read)
				e.share(to, part.Extent)
			}
			to.node.Filled(e.now, part.Extent)
		}
		e.runBackgroundWork(to, e.now)
		e.sendWith(to, h, 0, len(reply.Parts)+len(reply.Victims), func() {
			h.node.Resume(e.now, call, reply)
			e.runBackgroundWork(h, since)
		})
	})
}
