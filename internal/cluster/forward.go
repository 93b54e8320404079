package cluster

import (
	"math"
	"slices"
	"time"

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
	// askFirstBytes is worth a round trip, to learn what the receiver has already.
	askFirstBytes = 128 * size.KiB
	// backgroundPatience is longer than a read's, since nobody waits.
	backgroundPatience = 2 * time.Second

	guestSweepInterval = 10 * time.Second
	// guestSize stands for the size of a file that this node has not opened.
	guestSize = 1 << 62
)

func (n *Node) sendOutbox() {
	for {
		select {
		case <-n.running.Done():
			return
		case call := <-n.outbox:
			if call.Kind == coop.Forward {
				n.forward(call)
			} else {
				n.sendInBackground(call, nil)
			}
		}
	}
}

func (n *Node) sendInBackground(call coop.Call, pages []*wire.Pages) coop.Reply {
	request := encodeRequest(call.To, &call.Request)
	request.Pages = pages
	reply := decodeReply(n.send(&call, request, backgroundPatience))
	n.resume(call, reply)
	return reply
}

func (n *Node) resume(call coop.Call, reply coop.Reply) {
	n.decide(func(now time.Duration) { n.coop.Resume(now, call, reply) })
}

// forward sends the victims whose bytes are still to be had.
func (n *Node) forward(call coop.Call) {
	victims := slices.DeleteFunc(call.Victims, func(v coop.Victim) bool { return !n.roster.serves(call.To, v.Extent.Object.Device) })
	total := 0
	for _, v := range victims {
		total += v.Extent.Count * n.pageSize
	}
	switch call.Victims = victims; {
	case total == 0:
		n.resume(call, coop.Reply{})
	case total >= askFirstBytes:
		victims = n.sendInBackground(call, nil).Victims
		call.Held, call.Gone = nil, nil
	}
	call.Victims = nil
	var pages []*wire.Pages
	var memory loan
	bytes := 0
	for i, v := range victims {
		for _, run := range n.gather(v.Extent, &memory) {
			v.Extent = decodeExtent(run.GetExtent())
			call.Victims, pages = append(call.Victims, v), append(pages, run)
			v.Displace, bytes = nil, bytes+len(run.GetData().GetBytes())
		}
		if bytes >= forwardBytes || bytes > 0 && i == len(victims)-1 {
			n.sendInBackground(call, pages)
			memory.repay()
			call.Victims, call.Held, call.Gone, pages, bytes = nil, nil, nil, nil, 0
		}
	}
}

// gather copies the runs of e that this node has.
func (n *Node) gather(e coop.Extent, memory *loan) (runs []*wire.Pages) {
	if e.Count > coop.StripePages {
		return nil
	}
	n.mu.Lock()
	sources := n.holdersOf(e.Object)
	n.mu.Unlock()
	data := memory.borrow(e.Count * n.pageSize)
	for start := 0; start < e.Count; start++ {
		end, oldest := start, uint64(math.MaxUint64)
		for ; end < e.Count; end++ {
			stamp, ok := n.copyPage(sources, e.Page(end), data[end*n.pageSize:][:n.pageSize])
			if !ok {
				break
			}
			oldest = min(oldest, stamp)
		}
		if end > start {
			run := coop.Extent{Object: e.Object, First: e.First + int64(start), Count: end - start}
			runs = append(runs, &wire.Pages{Extent: encodeExtent(run), Stamp: oldest, Data: seal(data[start*n.pageSize:end*n.pageSize], n.pageSize)})
		}
		start = end
	}
	return runs
}

// sift answers a forward that came without bytes. The victims that are here
// already have thereby arrived, and the reply lists the rest.
func (n *Node) sift(request coop.Request) *wire.Reply {
	var reply coop.Reply
	n.decide(func(now time.Duration) {
		var held, lacking []coop.Victim
		for _, v := range request.Victims {
			var here, absent []coop.Extent
			for i := range min(v.Extent.Count, coop.StripePages) {
				if p := v.Extent.Page(i); (localPages{n}).Holds(p) {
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
		reply = n.coop.Handle(now, request)
		for _, part := range reply.Parts {
			n.filled(now, part.Extent)
		}
		reply.Victims = lacking
	})
	return encodeReply(&reply)
}

// lodge takes in another node's victims.
func (n *Node) lodge(request *wire.Request) *wire.Reply {
	if len(request.GetPages()) == 0 {
		return n.sift(decodeRequest(request))
	}
	type lodger struct {
		*wire.Pages
		extent coop.Extent
		host   *object
	}
	decoded := decodeRequest(request)
	offered := decoded.Victims
	decoded.Victims = nil
	sound := each(request.GetPages(), n.verify)
	var lodgers []lodger
	var reply coop.Reply
	n.decide(func(now time.Duration) {
		for i, pages := range request.GetPages()[:min(len(sound), len(offered))] {
			e := decodeExtent(pages.GetExtent())
			if !sound[i] || e != offered[i].Extent {
				continue
			}
			if host := n.hostFor(e.Object); host != nil && host.accepts(pages.GetStamp(), e) {
				lodgers, decoded.Victims = append(lodgers, lodger{pages, e, host}), append(decoded.Victims, offered[i])
			}
		}
		reply = n.coop.Handle(now, decoded)
	})
	for _, part := range reply.Parts {
		for _, l := range lodgers {
			if e := overlap(part.Extent, l.extent); e.Count > 0 {
				data := l.GetData().GetBytes()[int(e.First-l.extent.First)*n.pageSize:][:e.Count*n.pageSize]
				l.host.pages.Insert(e.First, data, func() bool { return l.host.accepts(l.GetStamp(), e) })
			}
		}
	}
	n.decide(func(now time.Duration) {
		for _, part := range reply.Parts {
			n.filled(now, part.Extent)
		}
	})
	return encodeReply(&reply)
}

// hostFor returns the object that can take pages of a name, or nil. It runs
// under the lock.
func (n *Node) hostFor(name coop.Object) *object {
	for _, o := range n.holdersOf(name) {
		if o != nil && o.current() {
			return o
		}
	}
	d := n.devices[name.Device]
	if d == nil || d.partition == nil {
		return nil
	}
	cached, err := d.partition.Open(nil, guestSize) // nothing reads or writes it
	if err != nil {
		return nil
	}
	guest := n.newObject(d, name, cached)
	guest.pages.Watch(guest)
	n.guests[name] = guest
	return guest
}

func (n *Node) closeGuests(which func(*object) bool) {
	var closing []*object
	n.mu.Lock()
	for name, guest := range n.guests {
		if which(guest) {
			guest.withdrawn.Store(true)
			delete(n.guests, name)
			closing = append(closing, guest)
		}
	}
	n.mu.Unlock()
	for _, guest := range closing {
		_ = guest.cached.Close() // no page is dirty
	}
}
