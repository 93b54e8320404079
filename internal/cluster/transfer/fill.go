package transfer

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

const (
	// gatherTime is how long a read of the origin waits for the answers on the rest
	// of its fill. It cannot wait for all: a peer's answer may be waiting for it.
	gatherTime = 5 * time.Millisecond
	// A peer gets twice as long as the origin would take, but at least this long.
	minCallTimeout = 500 * time.Millisecond
)

// reader is the tier's [cache.Tier.Reader].
func (o *Object) reader(progress *cache.Fill, origin io.ReaderAt) io.ReaderAt {
	if !o.current() {
		return origin
	}
	return fill{Object: o, progress: progress, origin: origin}
}

// fill reads missing pages from peers and the origin. The cache keeps track of
// it, and of the peers that wait for the same pages.
type fill struct {
	*Object
	progress *cache.Fill
	origin   io.ReaderAt

	// The rest belong to one call of ReadAt, which has its own copy of the fill.
	whole coop.Extent
	data  []byte // the last page may be short
	// stamp holds for every byte, wherever it came from.
	stamp   uint64
	timeout time.Duration
	err     error // guarded by Exchange.mu
}

func (f fill) ReadAt(data []byte, off int64) (int, error) {
	x := f.exchange
	count := (len(data) + x.pageSize - 1) / x.pageSize
	f.whole = coop.Extent{Object: f.name, First: off / int64(x.pageSize), Count: count}
	f.data, f.stamp = data, f.device.stamp()
	x.mu.Lock()
	guest, forLessee := x.guests[f.name], slices.ContainsFunc(f.serving, func(e coop.Extent) bool { return overlap(e, f.whole).Count > 0 })
	x.mu.Unlock()
	if forLessee {
		return f.origin.ReadAt(data, off)
	}
	missing := f.takeCached(guest)
	var calls []coop.Call
	x.withStrategy(func(now time.Duration) {
		for _, run := range missing {
			// Even the origin is read a stripe at a time, so that its timings can be
			// compared with the peers'.
			for stripe := range run.Stripes() {
				calls = append(calls, x.coop.Miss(now, stripe)...)
			}
		}
		origin, _ := x.coop.Costs(f.device.ID)
		f.timeout = min(max(2*origin*time.Duration(min(count, coop.StripePages)), minCallTimeout), member.MaxCallTimeout)
	})
	f.makeCalls(calls)
	if f.err != nil {
		return 0, f.err
	}
	return len(data), nil
}

// bytes returns the part of data that holds e.
func (f *fill) bytes(e coop.Extent) []byte {
	start := int(e.First-f.whole.First) * f.exchange.pageSize
	return f.data[start:min(start+e.Count*f.exchange.pageSize, len(f.data))]
}

// takeCached copies the pages that this node has after all: those in guest, which
// may be nil, and those between two runs of missing pages. It returns the runs.
func (f *fill) takeCached(guest *Object) (missing []coop.Extent) {
	for i := range f.whole.Count {
		e := f.whole.Page(i).Extent()
		into := f.bytes(e)
		switch last := len(missing) - 1; {
		case f.pages.Peek(e.First, into) && f.accepts(f.stamp, e):
			f.arrived(e, true)
		case guest != nil && guest.pages.Peek(e.First, into):
			f.arrived(e, true)
			f.device.PeerBytes.Add(uint64(len(into)))
		case last >= 0 && missing[last].End() == e.First:
			missing[last].Count++
		default:
			missing = append(missing, e)
		}
	}
	return missing
}

// makeCalls makes the calls, and those that follow from them, side by side. Reads
// of the origin wait a moment for their neighbours, to be one read.
func (f *fill) makeCalls(calls []coop.Call) {
	for len(calls) == 1 && calls[0].Kind != coop.Origin {
		calls = f.callPeer(calls[0])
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
			go func() { following <- f.callPeer(call) }()
		}
		if asking == 0 {
			f.readOrigin(f.askTiers(held))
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
			reads.Go(func() { f.readOrigin(f.askTiers(due)) })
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
	_, err := io.ReadFull(io.NewSectionReader(f.origin, run.First*int64(f.exchange.pageSize), int64(len(f.bytes(run)))), f.bytes(run))
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	f.exchange.withStrategy(func(now time.Duration) {
		if err != nil {
			f.err = cmp.Or(f.err, err)
			return
		}
		f.arrived(run, false)
		for _, call := range calls[:count] {
			f.exchange.coop.Resume(now, call, coop.Reply{})
		}
	})
}

// callPeer asks a peer, and returns the calls for what it did not bring.
func (f *fill) callPeer(call coop.Call) (next []coop.Call) {
	reply := f.ask(&call)
	f.exchange.withStrategy(func(now time.Duration) {
		for _, part := range reply.Parts {
			if part.Verdict.CarriesBytes() {
				f.arrived(part.Extent, true)
			}
		}
		next = f.exchange.coop.Resume(now, call, reply)
	})
	return next
}

// ask takes the bytes of a peer's reply. Those that cannot be trusted count as
// missing.
func (f *fill) ask(call *coop.Call) coop.Reply {
	request, timeout := wire.EncodeRequest(call.To, &call.Request), f.timeout
	// The home never waits for a peer's fill, which may be waiting for the home.
	request.NoWait = f.device.Home == f.exchange.roster.ID()
	if call.To == f.device.Home {
		timeout = member.MaxCallTimeout // giving up is useless: the origin is behind it
	}
	answer := f.exchange.roster.Call(call.To, request, timeout)
	reply := wire.DecodeReply(answer)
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
	if !f.exchange.verify(pages) || !f.accepts(pages.GetStamp(), e) {
		return false
	}
	f.device.PeerBytes.Add(uint64(copy(f.bytes(e), pages.GetData().GetBytes())))
	return true
}

func (x *Exchange) verify(pages *wire.Pages) bool {
	ok := wire.Intact(pages.GetData(), int(pages.GetExtent().GetCount())*x.pageSize, x.pageSize)
	if !ok {
		x.log.Warn("pages from a peer failed their checksum, and were discarded")
	}
	return ok
}

func (f *fill) arrived(e coop.Extent, fromPeer bool) {
	f.progress.Arrived(e.First*int64(f.exchange.pageSize), len(f.bytes(e)), fromPeer)
}

// filled is the tier's [cache.Tier.Filled]. It frees the guests that the object
// itself now has.
func (o *Object) filled(first, end int64) {
	x := o.exchange
	x.withStrategy(func(now time.Duration) {
		for page, guest := first, x.guests[o.name]; guest != nil && page < end; page++ {
			if guest.pages.Holds(page) && o.pages.Holds(page) {
				guest.pages.Drop(page)
				o.pages.Touch(page)
			}
		}
		x.recheck(now, o.Extent(first, end))
	})
}

// recheck has the strategy look whether the cache holds the pages of e, except
// those that a fill will report later. The caller holds the lock.
func (x *Exchange) recheck(now time.Duration, e coop.Extent) {
	if o := x.objects[e.Object]; o != nil && e.Count > 0 {
		if first, end := o.pages.Filling(e.First, e.End()); first < end {
			x.recheck(now, o.Extent(e.First, first))
			x.recheck(now, o.Extent(end, e.End()))
			return
		}
	}
	x.coop.Filled(now, e)
}

func overlap(a, b coop.Extent) coop.Extent {
	first := max(a.First, b.First)
	if a.Object != b.Object || first >= min(a.End(), b.End()) {
		return coop.Extent{}
	}
	return coop.Extent{Object: a.Object, First: first, Count: int(min(a.End(), b.End()) - first)}
}
