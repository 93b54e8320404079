package cluster

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/sim"
)

const (
	// leadPerClient is how many requests the average client may run ahead of the
	// slowest. Without a bound, a quiet node would be through its share at once.
	leadPerClient = 64

	progressStep = 256

	tickEvery  = 100 * time.Millisecond
	flushEvery = time.Second
)

// pace keeps the nodes within a window of the trace.
type pace struct {
	window int
	oldest int // the first request that is not done
	done   []bool
	held   sim.Queue[*host] // by the place of their next request
	isHeld []bool
}

func newPace(cfg Config, w *Workload) pace {
	p := pace{window: leadPerClient * cfg.Clients * w.Nodes(), done: make([]bool, len(w.requests)), isHeld: make([]bool, w.Nodes())}
	if cfg.Hardware.Unqueued {
		p.window = 1
	}
	return p
}

// startRequests gives work to a node's idle clients.
func (e *engine) startRequests(h *host) {
	share := e.workload.byNode[h.number]
	for h.idle > 0 && h.next < len(share) && !e.pace.isHeld[h.number] {
		place := int(share[h.next])
		if place >= e.pace.oldest+e.pace.window {
			e.pace.isHeld[h.number] = true
			e.pace.held.Push(time.Duration(place), h)
			return
		}
		h.next++
		h.idle--
		e.issue(h, place)
	}
}

func (e *engine) issue(client *host, place int) {
	r, issued, h := &e.workload.requests[place], e.now, client
	if e.dispatcher != nil {
		h = e.nodes[e.dispatcher.Assign(e.now, coop.Object{Device: coop.DeviceID(r.device), ID: r.object}, client.number)]
	}
	finish := func() {
		if e.dispatcher != nil {
			e.dispatcher.Done(h.number)
		}
		e.meter.add(client, r, place, e.now, e.now-issued)
		e.finish(client, place)
	}
	serve := func() {
		b := newBarrier(func() {
			work := e.Hardware.RequestCPU + transferTime(r.length, e.Hardware.CopyRate)
			e.events.Push(h.compute(e.now, work), finish)
		})
		e.access(h, r, b)
		b.done()
	}
	if h == client {
		serve()
	} else {
		e.send(client, h, 0, serve)
	}
}

func (e *engine) finish(client *host, place int) {
	p := &e.pace
	p.done[place] = true
	for p.oldest < len(p.done) && p.done[p.oldest] {
		p.oldest++
	}
	if e.finished != nil && place%progressStep == 0 {
		e.finished.Add(progressStep)
	}
	client.idle++
	e.startRequests(client)
	for p.held.Next() < time.Duration(p.oldest+p.window) {
		_, h := p.held.Pop()
		p.isHeld[h.number] = false
		e.startRequests(h)
	}
}

// access takes a request's pages in rising order. b waits for them.
func (e *engine) access(h *host, r *request, b *barrier) {
	if e.now >= h.nextTick {
		h.nextTick = e.now + tickEvery
		h.cache.trimIf(h.cache.pool.Tick(e.now))
	}
	if e.now >= h.nextFlush {
		h.nextFlush = e.now + flushEvery
		h.node.Flush(e.now)
	}
	for page, last := r.offset>>e.pageShift, (r.offset+r.length-1)>>e.pageShift; page <= last; {
		extent := e.extentAt(r, page)
		e.meter.PageAccesses += int64(extent.Count)
		if r.write {
			e.write(h, extent, b)
		} else {
			e.read(h, extent, b)
		}
		page = extent.End()
	}
	e.settle(h, e.now)
}

func (e *engine) read(h *host, extent coop.Extent, b *barrier) {
	absent := func(p coop.Page) bool {
		_, cached := h.cache.find(p)
		return !cached && !h.fetching(p)
	}
	for i := 0; i < extent.Count; {
		p := extent.Page(i)
		run := p.Extent()
		switch {
		case h.cache.hit(p):
			h.cache.hits[h.cache.partition(p.Object)]++
			e.meter.LocalReads++
		case h.fetching(p): // and evicted before it could arrive
			h.cache.reserve(p, policy.Read)
			e.meter.PageMisses++
			e.meter.LocalReads++
		default:
			for i+run.Count < extent.Count && absent(extent.Page(i+run.Count)) {
				run.Count++
			}
			e.miss(h, run)
		}
		i += run.Count
	}
	h.await(extent, b)
}

func (e *engine) miss(h *host, run coop.Extent) {
	e.meter.PageMisses += int64(run.Count)
	calls := h.node.Miss(e.now, run)
	f := h.startFill(e.now, run)
	for p := range run.Pages() {
		h.cache.reserve(p, policy.Read)
	}
	e.share(h, run)
	for _, call := range calls {
		e.fetch(h, f, call)
	}
}

// arrive completes pages of a fill.
func (e *engine) arrive(h *host, f *fill, extent coop.Extent) {
	waiters := h.finishPart(f, extent)
	h.node.Filled(e.now, extent)
	h.cache.observe(extent, e.now, e.now-f.started)
	for _, w := range waiters {
		w.pass(overlap(w.extent, extent))
	}
}
