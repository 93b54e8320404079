package cluster

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/sim"
)

const (
	// leadPerClient is how many requests the average client may run ahead of the
	// slowest. Without a bound, a node with few requests would finish them all at the
	// start.
	leadPerClient = 64

	progressStep = 256

	tickEvery  = 100 * time.Millisecond
	flushEvery = time.Second
)

// pace keeps all nodes within one window of the trace, by holding back those
// that run ahead.
type pace struct {
	window int
	oldest int // the first request that is not done
	done   []bool
	held   sim.Queue[*host] // ordered by the trace position of their next request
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
		position := int(share[h.next])
		if position >= e.pace.oldest+e.pace.window {
			e.pace.isHeld[h.number] = true
			e.pace.held.Push(time.Duration(position), h)
			return
		}
		h.next++
		h.idle--
		e.issue(h, position)
	}
}

func (e *engine) issue(client *host, position int) {
	r, issued, h := &e.workload.requests[position], e.now, client
	if e.dispatcher != nil {
		h = e.nodes[e.dispatcher.Assign(e.now, coop.Object{Device: coop.DeviceID(r.device), ID: r.object}, client.number)]
	}
	finish := func() {
		if e.dispatcher != nil {
			e.dispatcher.Done(h.number)
		}
		e.meter.add(client, r, position, e.now, e.now-issued)
		e.finish(client, position)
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

func (e *engine) finish(client *host, position int) {
	p := &e.pace
	p.done[position] = true
	for p.oldest < len(p.done) && p.done[p.oldest] {
		p.oldest++
	}
	if e.finished != nil && position%progressStep == 0 {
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

// access reads or writes a request's pages in rising order. b waits for them.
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
	e.runBackgroundWork(h, e.now)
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
		case h.fetching(p): // Its frame was evicted before the data arrived.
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

// arrive completes some pages of a fill, and wakes the readers that wait for them.
func (e *engine) arrive(h *host, f *fill, extent coop.Extent) {
	waiters := h.finishPart(f, extent)
	h.node.Filled(e.now, extent)
	h.cache.observe(extent, e.now, e.now-f.started)
	for _, w := range waiters {
		w.pass(overlap(w.extent, extent))
	}
}
