package cluster

import (
	"context"
	"math"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

const (
	// heartbeat is how often a peer that waits for a fill hears that it goes on.
	heartbeat = shortestPatience / 4
	// longestAwait ends a wait for a node whose own way to the origin has hung.
	longestAwait = 8 * time.Second
)

type replyStream = grpc.ServerStreamingServer[wire.Reply]

// service answers other nodes.
type service struct {
	wire.UnimplementedPeerServer
	node *Node
}

func (s service) Describe(context.Context, *wire.Empty) (*wire.Description, error) {
	return s.node.roster.description(), nil
}

func (s service) Cooperate(request *wire.Request, replies replyStream) error {
	n := s.node
	if coop.NodeID(request.GetTo()) != n.id {
		return status.Error(codes.NotFound, "the node has restarted")
	}
	switch request.GetKind() {
	case wire.Request_LOOKUP, wire.Request_FETCH:
		var memory loan
		defer memory.repay()
		return replies.Send(n.supply(request, replies, &memory))
	case wire.Request_FORWARD:
		return replies.Send(n.lodge(request))
	}
	if coop.NodeID(request.GetSilent()) == n.id {
		n.roster.oweReminder(coop.NodeID(request.GetFrom()))
	}
	var reply coop.Reply
	n.decide(func(now time.Duration) {
		reply = n.coop.Handle(now, decodeRequest(request))
		for _, v := range reply.Victims {
			// Or a member without the device would stay the best place for it.
			if !n.roster.serves(v.To, v.Extent.Object.Device) {
				n.coop.Resume(now, coop.Call{To: v.To, Request: coop.Request{Kind: coop.Forward}}, coop.Reply{})
			}
		}
	})
	return replies.Send(encodeReply(&reply))
}

// supply answers a peer's read.
func (n *Node) supply(request *wire.Request, replies replyStream, memory *loan) *wire.Reply {
	var (
		reply   coop.Reply
		sources holders
		wants   []*want
	)
	n.decide(func(now time.Duration) {
		decoded := decodeRequest(request)
		reply, sources = n.coop.Handle(now, decoded), n.holdersOf(decoded.Extent.Object)
		wants = make([]*want, len(reply.Parts))
		for i, part := range reply.Parts {
			if part.Verdict == coop.Await && !request.GetNoWait() {
				wants[i] = n.await(part.Extent, memory.borrow(part.Extent.Count*n.pageSize))
			}
		}
	})
	answer := encodeReply(&reply)
	// Cached pages first, since they may be gone after a wait.
	for i, part := range reply.Parts {
		if part.Verdict == coop.Supply {
			n.copyOut(sources, part.Extent, answer.GetParts()[i].GetPages(), memory)
		}
	}
	var sent []coop.Extent
	giveUp := time.Now().Add(longestAwait)
	for i, part := range answer.GetParts() {
		if w := wants[i]; w != nil && w.wait(replies, giveUp) {
			part.Pages.Stamp, part.Pages.Data = w.stamp, seal(w.data, n.pageSize)
		}
		if part.GetPages().GetData() != nil {
			sent = append(sent, reply.Parts[i].Extent)
		} else if reply.Parts[i].Verdict.CarriesBytes() {
			part.Verdict = wire.Part_MISSING
		}
	}
	n.decide(func(now time.Duration) {
		for _, e := range sent {
			n.coop.Supplied(now, e)
		}
		for _, w := range wants {
			if w != nil {
				w.finish() // or a late fill would write to memory that has gone back
			}
		}
	})
	return answer
}

// copyOut gives pages their data, if all are still cached.
func (n *Node) copyOut(sources holders, e coop.Extent, pages *wire.Pages, memory *loan) {
	data, oldest := memory.borrow(e.Count*n.pageSize), uint64(math.MaxUint64)
	for i := range e.Count {
		stamp, ok := n.copyPage(sources, e.Page(i), data[i*n.pageSize:][:n.pageSize])
		if !ok {
			return
		}
		oldest = min(oldest, stamp)
	}
	pages.Stamp, pages.Data = oldest, seal(data, n.pageSize)
}

// copyPage looks in the cache, and then among its recent victims.
func (n *Node) copyPage(sources holders, p coop.Page, into []byte) (stamp uint64, ok bool) {
	if stamp, ok = sources.peek(p.Index, into); ok {
		return stamp, true
	}
	return n.departures.peek(p, into)
}

// wait reports whether every page came.
func (w *want) wait(replies replyStream, giveUp time.Time) bool {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	for {
		select {
		case <-w.done:
			return w.lacking == 0
		case now := <-ticker.C:
			if now.After(giveUp) || replies.Send(&wire.Reply{Waiting: true}) != nil {
				return false
			}
		}
	}
}
