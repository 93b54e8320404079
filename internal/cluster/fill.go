package cluster

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/bridge"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// gatherTime is how long a read of the origin waits for the answers on the rest of
// its fill. It cannot wait for all: a peer's answer may be waiting for it.
const gatherTime = 5 * time.Millisecond

// fill is one miss of the cache, from its start until its pages have landed.
// Peers that want the same pages wait for it.
type fill struct {
	*object
	whole coop.Extent
	data  []byte // the last page may be short
	store func(data []byte, off int64) error
	// stamp holds for every byte, wherever it came from.
	stamp    uint64
	patience time.Duration
	guest    *object // nil unless pages were taken from it

	// Guarded by Node.mu.
	ready  []bool
	wants  []*want
	spared int
	err    error
}

// Fill implements [bridge.Watcher].
func (o *object) Fill(data []byte, off int64, store func([]byte, int64) error) (bridge.Filled, error) {
	if !o.current() {
		return bridge.Filled{}, store(data, off)
	}
	n := o.node
	count := (len(data) + n.pageSize - 1) / n.pageSize
	f := &fill{
		object: o, data: data, store: store, stamp: o.device.stamp(), ready: make([]bool, count),
		whole: coop.Extent{Object: o.name, First: off / int64(n.pageSize), Count: count},
	}
	if home := o.device.exported; home != nil && home.isServing(f.whole) {
		// The node that asked has tried the peers.
		return bridge.Filled{Landed: f.landed}, store(data, off)
	}
	missing := f.takeCached()
	var calls []coop.Call
	n.decide(func(now time.Duration) {
		o.fills = append(o.fills, f)
		for _, run := range missing {
			// By the stripe even from the origin, so that both ways are timed alike.
			for stripe := range run.Stripes() {
				calls = append(calls, n.coop.Miss(now, stripe)...)
			}
		}
		origin, _ := n.coop.Costs(o.device.id)
		f.patience = min(max(2*origin*time.Duration(min(count, coop.StripePages)), shortestPatience), longestPatience)
	})
	f.carryOut(calls)
	return bridge.Filled{Spared: f.spared, Landed: f.landed}, f.err
}

// bytes returns the part of data that holds e.
func (f *fill) bytes(e coop.Extent) []byte {
	start := int(e.First-f.whole.First) * f.node.pageSize
	return f.data[start:min(start+e.Count*f.node.pageSize, len(f.data))]
}

// takeCached copies the pages that this node has after all: guests, and those
// between two runs of missing ones. It returns the runs.
func (f *fill) takeCached() (missing []coop.Extent) {
	var guest *object
	if f.device.partition != nil {
		f.node.mu.Lock()
		guest = f.node.guests[f.name]
		f.node.mu.Unlock()
	}
	for i := range f.whole.Count {
		e := f.whole.Page(i).Extent()
		into := f.bytes(e)
		switch last := len(missing) - 1; {
		case f.pages.Peek(e.First, into) && f.accepts(f.stamp, e):
			f.ready[i], f.spared = true, f.spared+len(into)
		case guest != nil && guest.pages.Peek(e.First, into):
			f.ready[i], f.spared, f.guest = true, f.spared+len(into), guest
			f.device.peerBytes.Add(uint64(len(into)))
		case last >= 0 && missing[last].End() == e.First:
			missing[last].Count++
		default:
			missing = append(missing, e)
		}
	}
	return missing
}

// carryOut makes the calls, and those that follow from them, side by side. Reads
// of the origin wait a moment for their neighbours, to be one read.
func (f *fill) carryOut(calls []coop.Call) {
	for len(calls) == 1 && calls[0].Kind != coop.Origin {
		calls = f.consult(calls[0])
	}
	var (
		held      []coop.Call
		overdue   <-chan time.Time
		asking    int
		following = make(chan []coop.Call)
		reads     sync.WaitGroup
	)
	defer reads.Wait()
	for {
		for _, call := range calls {
			if call.Kind == coop.Origin {
				held = append(held, call)
				continue
			}
			asking++
			go func() { following <- f.consult(call) }()
		}
		if asking == 0 {
			f.readOrigin(held)
			return
		}
		if overdue == nil && len(held) > 0 {
			overdue = time.After(gatherTime)
		}
		select {
		case calls = <-following:
			asking--
		case <-overdue:
			due := held
			reads.Go(func() { f.readOrigin(due) })
			calls, held, overdue = nil, nil, nil
		}
	}
}

// readOrigin makes one read for each run of neighbours among the calls.
func (f *fill) readOrigin(calls []coop.Call) {
	if len(calls) == 0 {
		return
	}
	slices.SortFunc(calls, func(a, b coop.Call) int { return cmp.Compare(a.Extent.First, b.Extent.First) })
	run, count := calls[0].Extent, 1
	for ; count < len(calls) && calls[count].Extent.First == run.End(); count++ {
		run.Count += calls[count].Extent.Count
	}
	if count < len(calls) {
		var rest sync.WaitGroup
		rest.Go(func() { f.readOrigin(calls[count:]) })
		defer rest.Wait()
	}
	err := f.store(f.bytes(run), run.First*int64(f.node.pageSize))
	f.node.decide(func(now time.Duration) {
		if err != nil {
			f.err = cmp.Or(f.err, err)
			return
		}
		f.arrived(run)
		for _, call := range calls[:count] {
			f.node.coop.Resume(now, call, coop.Reply{})
		}
	})
}

// consult asks a peer, and returns the calls for what it did not bring.
func (f *fill) consult(call coop.Call) (next []coop.Call) {
	reply := f.ask(&call)
	f.node.decide(func(now time.Duration) {
		for _, part := range reply.Parts {
			if part.Verdict.CarriesBytes() {
				f.spared += len(f.bytes(part.Extent))
				f.arrived(part.Extent)
			}
		}
		next = f.node.coop.Resume(now, call, reply)
	})
	return next
}

// ask takes the bytes of a peer's reply. Those that cannot be trusted count as
// missing.
func (f *fill) ask(call *coop.Call) coop.Reply {
	request, patience := encodeRequest(call.To, &call.Request), f.patience
	// A node that the home waited for might be waiting for the home.
	request.NoWait = f.device.exported != nil
	if call.To == f.device.home {
		patience = longestPatience // the origin is no way around it
	}
	answer := f.node.send(call, request, patience)
	reply := decodeReply(answer)
	if !reply.Tiles(call.Extent) {
		return coop.Reply{}
	}
	for i := range reply.Parts {
		if part := &reply.Parts[i]; part.Verdict.CarriesBytes() && !f.take(part.Extent, answer.GetParts()[i].GetPages()) {
			part.Verdict = coop.Missing
		}
	}
	return reply
}

func (f *fill) take(e coop.Extent, pages *wire.Pages) bool {
	if !f.node.verify(pages) || !f.accepts(pages.GetStamp(), e) {
		return false
	}
	f.device.peerBytes.Add(uint64(copy(f.bytes(e), pages.GetData().GetBytes())))
	return true
}

func (n *Node) verify(pages *wire.Pages) bool {
	ok := intact(pages.GetData(), int(pages.GetExtent().GetCount())*n.pageSize, n.pageSize)
	if !ok {
		n.log.Warn("pages from a peer failed their checksum, and were discarded")
	}
	return ok
}

// arrived runs under the lock.
func (f *fill) arrived(e coop.Extent) {
	for i := range e.Count {
		f.ready[int(e.First-f.whole.First)+i] = true
	}
	f.wants = slices.DeleteFunc(f.wants, func(w *want) bool { return !f.give(w) })
}

func (f *fill) landed() {
	f.node.decide(func(now time.Duration) {
		f.fills = slices.DeleteFunc(f.fills, func(other *fill) bool { return other == f })
		for _, w := range f.wants {
			w.finish()
		}
		if f.guest != nil {
			f.adoptGuests()
		}
		f.node.filled(now, f.whole)
	})
}

// adoptGuests frees the guests that the object itself now has.
func (f *fill) adoptGuests() {
	for p := range f.whole.Pages() {
		if f.guest.pages.Holds(p.Index) && f.pages.Holds(p.Index) {
			f.guest.pages.Drop(p.Index)
			f.pages.Touch(p.Index)
		}
	}
}

// filled tells the strategy to look whether the cache has pages, except those
// that a later fill will report. It runs under the lock.
func (n *Node) filled(now time.Duration, e coop.Extent) {
	if o := n.objects[e.Object]; o != nil {
		for _, f := range o.fills {
			if both := overlap(e, f.whole); both.Count > 0 {
				n.filled(now, coop.Extent{Object: e.Object, First: e.First, Count: int(both.First - e.First)})
				n.filled(now, coop.Extent{Object: e.Object, First: both.End(), Count: int(e.End() - both.End())})
				return
			}
		}
	}
	n.coop.Filled(now, e)
}

func overlap(a, b coop.Extent) coop.Extent {
	first := max(a.First, b.First)
	if a.Object != b.Object || first >= min(a.End(), b.End()) {
		return coop.Extent{}
	}
	return coop.Extent{Object: a.Object, First: first, Count: int(min(a.End(), b.End()) - first)}
}
