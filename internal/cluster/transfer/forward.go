package transfer

import (
	"math"
	"slices"
	"time"

	"google.golang.org/grpc/mem"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	outboxCalls   = 1024
	outboxWorkers = 16
	// forwardBytes ends a message, so that reads on the same connection do not
	// wait long behind it.
	forwardBytes = 512 * size.KiB
	// Victims of askFirstBytes or more are worth a round trip to learn which of them
	// the receiver has already.
	askFirstBytes = 128 * size.KiB
	// backgroundTimeout is longer than a read's, since nobody waits.
	backgroundTimeout = 2 * time.Second

	// guestSize stands for the size of a file that this node has not opened.
	guestSize = 1 << 62
)

func (x *Exchange) sendOutbox() {
	for {
		select {
		case <-x.roster.Running().Done():
			return
		case call := <-x.outbox:
			if call.Kind == coop.Forward {
				x.forward(call)
			} else {
				x.sendInBackground(call, nil)
			}
		}
	}
}

func (x *Exchange) sendInBackground(call coop.Call, pages []*wire.Pages) coop.Reply {
	request := wire.EncodeRequest(call.To, &call.Request)
	request.Pages = pages
	reply := wire.DecodeReply(x.roster.Call(call.To, request, backgroundTimeout))
	x.resume(call, reply)
	return reply
}

func (x *Exchange) resume(call coop.Call, reply coop.Reply) {
	x.withStrategy(func(now time.Duration) { x.coop.Resume(now, call, reply) })
}

// forward sends the victims whose bytes are still to be had.
func (x *Exchange) forward(call coop.Call) {
	victims := slices.DeleteFunc(call.Victims, func(v coop.Victim) bool { return !x.roster.Serves(call.To, v.Extent.Object.Device) })
	total := 0
	for _, v := range victims {
		total += v.Extent.Count * x.pageSize
	}
	switch call.Victims = victims; {
	case total == 0:
		x.resume(call, coop.Reply{})
	case total >= askFirstBytes:
		victims = x.sendInBackground(call, nil).Victims
		call.Held, call.Gone = nil, nil
	}
	call.Victims = nil
	var pages []*wire.Pages
	var memory mem.BufferSlice
	bytes := 0
	for i, v := range victims {
		x.mu.Lock()
		sources := x.holdersOf(v.Extent.Object)
		x.mu.Unlock()
		for _, run := range x.copyRuns(sources, v.Extent, &memory) {
			v.Extent = wire.DecodeExtent(run.GetExtent())
			call.Victims, pages = append(call.Victims, v), append(pages, run)
			v.Displace, bytes = nil, bytes+len(run.GetData().GetBytes())
		}
		if bytes >= forwardBytes || bytes > 0 && i == len(victims)-1 {
			x.sendInBackground(call, pages)
			memory.Free()
			call.Victims, call.Held, call.Gone, pages, memory, bytes = nil, nil, nil, nil, nil, 0
		}
	}
}

// copyRuns copies the runs of e that the sources have.
func (x *Exchange) copyRuns(sources holders, e coop.Extent, memory *mem.BufferSlice) (runs []*wire.Pages) {
	if e.Count > coop.StripePages {
		return nil
	}
	data := borrow(memory, e.Count*x.pageSize)
	for start := 0; start < e.Count; start++ {
		end, oldest := start, uint64(math.MaxUint64)
		for ; end < e.Count; end++ {
			stamp, ok := sources.peek(e.First+int64(end), data[end*x.pageSize:][:x.pageSize])
			if !ok {
				break
			}
			oldest = min(oldest, stamp)
		}
		if end > start {
			run := coop.Extent{Object: e.Object, First: e.First + int64(start), Count: end - start}
			runs = append(runs, &wire.Pages{Extent: wire.EncodeExtent(run), Stamp: oldest, Data: wire.Seal(data[start*x.pageSize:end*x.pageSize], x.pageSize)})
		}
		start = end
	}
	return runs
}

// listMissing answers a forward that came without bytes. The victims that are here
// already have thereby arrived, and the reply lists the rest.
func (x *Exchange) listMissing(request coop.Request) *wire.Reply {
	var reply coop.Reply
	x.withStrategy(func(now time.Duration) {
		var held, lacking []coop.Victim
		for _, v := range request.Victims {
			var here, absent []coop.Extent
			for i := range min(v.Extent.Count, coop.StripePages) {
				if p := v.Extent.Page(i); (localPages{x}).Holds(p) {
					here = coop.AppendPage(here, p)
				} else {
					absent = coop.AppendPage(absent, p)
				}
			}
			for _, v.Extent = range absent {
				lacking, v.Displace = append(lacking, v), nil
			}
			for _, v.Extent = range here {
				held = append(held, v)
			}
		}
		request.Victims = held
		reply = x.coop.Handle(now, request)
		for _, part := range reply.Parts {
			x.recheck(now, part.Extent)
		}
		reply.Victims = lacking
	})
	return wire.EncodeReply(&reply)
}

// storeVictims takes in another node's victims.
func (x *Exchange) storeVictims(request *wire.Request) *wire.Reply {
	if len(request.GetPages()) == 0 {
		return x.listMissing(wire.DecodeRequest(request))
	}
	type arrival struct {
		*wire.Pages
		extent coop.Extent
		host   *Object
	}
	decoded := wire.DecodeRequest(request)
	offered := decoded.Victims
	decoded.Victims = nil
	var arrivals []arrival
	for i, pages := range request.GetPages()[:min(len(request.GetPages()), len(offered))] {
		e := wire.DecodeExtent(pages.GetExtent())
		if e != offered[i].Extent || !x.verify(pages) {
			continue
		}
		if host := x.objectFor(e.Object); host != nil && host.accepts(pages.GetStamp(), e) {
			arrivals, decoded.Victims = append(arrivals, arrival{pages, e, host}), append(decoded.Victims, offered[i])
		}
	}
	var reply coop.Reply
	x.withStrategy(func(now time.Duration) { reply = x.coop.Handle(now, decoded) })
	for _, part := range reply.Parts {
		for _, l := range arrivals {
			if e := overlap(part.Extent, l.extent); e.Count > 0 {
				data := l.GetData().GetBytes()[int(e.First-l.extent.First)*x.pageSize:][:e.Count*x.pageSize]
				l.host.pages.Insert(e.First, data, func() bool { return l.host.accepts(l.GetStamp(), e) })
			}
		}
	}
	x.withStrategy(func(now time.Duration) {
		for _, part := range reply.Parts {
			x.recheck(now, part.Extent)
		}
	})
	return wire.EncodeReply(&reply)
}

// objectFor returns the object that can take pages of a name, or nil.
func (x *Exchange) objectFor(name coop.Object) *Object {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, o := range x.holdersOf(name) {
		if o != nil && o.current() {
			return o
		}
	}
	d := x.directories[name.Device]
	if d == nil {
		return nil
	}
	cached, err := d.partition.Open(nil, guestSize) // nothing reads or writes it
	if err != nil {
		return nil
	}
	guest := x.newObject(d, name, cached)
	guest.addTier()
	x.guests[name] = guest
	return guest
}

func (x *Exchange) closeGuests(which func(*Object) bool) {
	var closing []*Object
	x.mu.Lock()
	for name, guest := range x.guests {
		if which(guest) {
			guest.withdrawn.Store(true)
			delete(x.guests, name)
			closing = append(closing, guest)
		}
	}
	x.mu.Unlock()
	for _, guest := range closing {
		_ = guest.cached.Close() // no page is dirty
	}
}
