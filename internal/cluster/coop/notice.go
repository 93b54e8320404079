package coop

import (
	"maps"
	"slices"
	"time"
)

const (
	// noticeBatch is how many pages may change before the directory must be
	// told: the length of NFS-cc's discard queue.
	noticeBatch = 400
	// unansweredLimit is how many fetches a holder may leave unanswered before the
	// directory stops naming it and pings it.
	unansweredLimit = 3
)

// notices lists, for each keeper, the pages whose directory entries may be out
// of date. Whether a page is held is looked up when the notice is sent, so a
// late notice is still true.
type notices struct {
	changed map[NodeID][]Extent
	pages   int
}

func (n *Node) queueNotice(p Page) {
	if !n.strategy.hasDirectory() {
		return
	}
	keeper := n.keeper(p)
	if keeper == n.self {
		n.correct(p, n.self, n.holdings.find(p) != 0)
	} else if !n.strategy.noNotice {
		n.notices.changed[keeper] = AppendPage(n.notices.changed[keeper], p)
		n.notices.pages++
	}
}

func (n *Node) takeNotices(keeper NodeID) (held, gone []Extent) {
	if n.notices.pages == 0 {
		return nil, nil
	}
	for _, e := range n.notices.changed[keeper] {
		n.notices.pages -= e.Count
		for p := range e.Pages() {
			switch s := n.holdings.find(p); {
			case s == 0:
				gone = AppendPage(gone, p)
			case n.holdings.at(s).role != filling || n.holdings.at(s).becomes == guest:
				held = AppendPage(held, p)
			}
		}
	}
	delete(n.notices.changed, keeper)
	return held, gone
}

// Flush puts every queued notice in the outbox.
func (n *Node) Flush(now time.Duration) {
	n.now = now
	n.flushNotices()
}

// Remind tells keepers again what this node holds. Call it after they have
// missed its notices or have taken it for dead. It takes time in proportion to
// the cache.
func (n *Node) Remind(now time.Duration, keepers map[NodeID]bool) {
	n.now = now
	for s, p := range n.holdings.all() {
		if n.holdings.at(s).listed && keepers[n.keeper(p)] {
			n.queueNotice(p)
		}
	}
	n.flushNotices()
}

func (n *Node) flushNotices() {
	for _, keeper := range slices.Sorted(maps.Keys(n.notices.changed)) {
		n.flushNoticesTo(keeper)
	}
}

func (n *Node) flushNoticesTo(keeper NodeID) {
	if len(n.notices.changed[keeper]) > 0 {
		n.post(keeper, Request{Kind: Notice})
	}
}

func (n *Node) applyNotices(req *Request) {
	apply := func(extents []Extent, held bool) {
		for _, e := range extents {
			if e.valid() {
				for p := range e.Pages() {
					n.correct(p, req.From, held)
				}
			}
		}
	}
	apply(req.Gone, false)
	apply(req.Held, true)
	if id := req.Silent; id != n.self && n.members.has(id) {
		if n.unanswered[id]++; n.unanswered[id] == unansweredLimit {
			n.post(id, Request{Kind: Ping})
		}
	}
}

func (n *Node) correct(p Page, holder NodeID, held bool) {
	if !held {
		n.directory.unlist(p, holder)
	} else if holderIndex(n.directory.holders(p), holder) < 0 {
		n.directory.list(p, Holder{Node: holder})
	}
}

// reportUnanswered tells the directory that a holder it named did not answer.
func (n *Node) reportUnanswered(call *Call) {
	if keeper := n.keeper(call.Extent.Page(0)); n.strategy.hasDirectory() && keeper != call.To {
		n.post(keeper, Request{Kind: Notice, Silent: call.To})
	}
}

func (n *Node) suspect(id NodeID) bool {
	return len(n.unanswered) > 0 && n.unanswered[id] >= unansweredLimit
}
