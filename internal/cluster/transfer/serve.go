package transfer

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

const (
	// heartbeat is how often a peer that waits for a fill hears that it goes on.
	heartbeat = minCallTimeout / 4
	// longestAwait ends a wait for a node whose own way to the origin has hung.
	longestAwait = 8 * time.Second
)

type replyStream = grpc.ServerStreamingServer[wire.Reply]

// Cooperate answers another node's call of that name.
func (x *Exchange) Cooperate(request *wire.Request, replies replyStream) error {
	if coop.NodeID(request.GetTo()) != x.roster.ID() {
		return status.Error(codes.NotFound, "the node has restarted")
	}
	switch request.GetKind() {
	case wire.Request_LOOKUP, wire.Request_FETCH:
		var memory mem.BufferSlice
		defer func() { memory.Free() }()
		return replies.Send(x.supply(request, replies, &memory))
	case wire.Request_FORWARD:
		return replies.Send(x.storeVictims(request))
	}
	if coop.NodeID(request.GetSilent()) == x.roster.ID() {
		x.oweReminder(coop.NodeID(request.GetFrom()))
	}
	var reply coop.Reply
	x.withStrategy(func(now time.Duration) {
		reply = x.coop.Handle(now, wire.DecodeRequest(request))
		for _, v := range reply.Victims {
			// A member without the device counts as refusing the victim. Otherwise it
			// would go on looking like the best place for victims.
			if !x.roster.Serves(v.To, v.Extent.Object.Device) {
				x.coop.Resume(now, coop.Call{To: v.To, Request: coop.Request{Kind: coop.Forward}}, coop.Reply{})
			}
		}
	})
	return replies.Send(wire.EncodeReply(&reply))
}

// supply answers a peer's read.
func (x *Exchange) supply(request *wire.Request, replies replyStream, memory *mem.BufferSlice) *wire.Reply {
	var (
		reply   coop.Reply
		sources holders
		waits   []incoming
	)
	x.withStrategy(func(now time.Duration) {
		decoded := wire.DecodeRequest(request)
		reply, sources = x.coop.Handle(now, decoded), x.holdersOf(decoded.Extent.Object)
		waits = make([]incoming, len(reply.Parts))
		for i, part := range reply.Parts {
			if part.Verdict == coop.Await && !request.GetNoWait() {
				waits[i] = sources[0].expect(part.Extent)
			}
		}
	})
	answer := wire.EncodeReply(&reply)
	// Cached pages first, since they may be gone after a wait.
	for i, part := range reply.Parts {
		if part.Verdict != coop.Supply {
			continue
		}
		if runs := x.copyRuns(sources, part.Extent, memory); len(runs) == 1 && wire.DecodeExtent(runs[0].GetExtent()) == part.Extent {
			answer.Parts[i].Pages = runs[0]
		}
	}
	var sent []coop.Extent
	giveUp := time.Now().Add(longestAwait)
	for i, part := range answer.GetParts() {
		if w := waits[i]; w.pages != nil {
			if data := borrow(memory, len(w.pages)*x.pageSize); w.copyTo(data, replies, giveUp) && sources[0].current() {
				part.Pages.Stamp, part.Pages.Data = w.stamp, wire.Seal(data, x.pageSize)
			}
		}
		if part.GetPages().GetData() != nil {
			sent = append(sent, reply.Parts[i].Extent)
		} else if reply.Parts[i].Verdict.CarriesBytes() {
			part.Verdict = wire.Part_MISSING
		}
		if request.GetKind() == wire.Request_FETCH && part.GetPages().GetData() == nil {
			x.supplyFromTier(reply.Parts[i].Extent, part, memory)
		}
	}
	x.withStrategy(func(now time.Duration) {
		for _, e := range sent {
			x.coop.Supplied(now, e)
		}
	})
	return answer
}

// incoming is a peer's wait for pages that this node's fills are reading.
type incoming struct {
	stamp uint64
	pages []<-chan []byte
}

// expect starts a wait. The object may be nil.
func (o *Object) expect(e coop.Extent) (w incoming) {
	if o != nil {
		w.stamp = o.device.stamp()
		for p := range e.Pages() {
			w.pages = append(w.pages, o.pages.Incoming(p.Index))
		}
	}
	return w
}

// copyTo reports whether every page came. It sends the peer heartbeats meanwhile.
func (w incoming) copyTo(data []byte, replies replyStream, giveUp time.Time) bool {
	beat, pageSize := time.Tick(heartbeat), len(data)/len(w.pages)
	for i := 0; i < len(w.pages); {
		select {
		case page := <-w.pages[i]:
			if page == nil {
				return false
			}
			copy(data[i*pageSize:], page)
			i++
		case now := <-beat:
			if now.After(giveUp) || replies.Send(&wire.Reply{Waiting: true}) != nil {
				return false
			}
		}
	}
	return true
}

// borrow takes zeroed memory from gRPC's pool, and adds it to a message's memory.
func borrow(memory *mem.BufferSlice, length int) []byte {
	buffer := mem.DefaultBufferPool().Get(length)
	*memory = append(*memory, mem.NewBuffer(buffer, mem.DefaultBufferPool()))
	return *buffer
}
