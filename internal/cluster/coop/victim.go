package coop

import (
	"slices"
	"time"
)

// Evicted reports victims that the cache's own policy chose. The more are
// reported together, the fewer messages they take.
func (n *Node) Evicted(now time.Duration, extents []Extent) {
	n.now = now
	var victims []Victim
	for _, e := range extents {
		for p := range e.Pages() {
			s := n.holdings.find(p)
			if n.cache.Holds(p) || (s != 0 && n.holdings.at(s).standing == filling) {
				continue // it has been wanted again since
			}
			if s == 0 {
				s = n.expect(p, holding{used: now})
				n.holdings.move(s, own)
			}
			if chances := n.chancesOf(s); chances > 0 {
				victims = appendVictim(victims, p, Victim{Worth: n.singletWorth(s), Chances: chances})
			}
			n.release(s)
		}
	}
	n.dispose(victims)
}

// chancesOf returns how many more times a victim may be forwarded.
func (n *Node) chancesOf(s slot) int {
	e, d := n.holdings.at(s), n.device(n.holdings.page(s).Object.Device)
	switch {
	case !n.strategy.Forwards() || n.outrunsPeers(d) || n.rereadsCheaply(d):
		return 0
	case (n.strategy.place == homeSpills) == n.members.has(n.self):
		return 0 // either the server forwards or its clients do
	case e.standing == duplicate && n.strategy.locate == hintChain:
		return 0
	case e.standing == guest:
		return int(e.chances) - 1
	default:
		return n.strategy.chances
	}
}

// readOnceAgeing is how much older a victim counts if no node has wanted it
// twice. From 2 to 4 it saves 2 to 3% of a Zipf workload's origin reads.
const readOnceAgeing = 3

func (n *Node) singletWorth(s slot) Worth {
	e := n.holdings.at(s)
	_, cost := n.pageCosts(e.shelf.device)
	age := n.now - e.used
	if n.strategy.knowsStorage() && e.standing == own && !e.reused && !e.fromPeer {
		age *= readOnceAgeing
	}
	return Worth{cost, age}
}

// appendVictim adds page p, described by v, to the last victim if it is alike.
func appendVictim(victims []Victim, p Page, v Victim) []Victim {
	if len(victims) > 0 {
		last := &victims[len(victims)-1]
		if last.Extent.precedes(p) && last.To == v.To && last.Chances == v.Chances {
			last.Extent.Count++
			last.Worth.Age = min(last.Worth.Age, v.Worth.Age)
			return victims
		}
	}
	v.Extent, v.Displace = p.Extent(), nil
	return append(victims, v)
}

// dispose finds each victim a destination, or the directory that will.
func (n *Node) dispose(victims []Victim) {
	kind := Forward
	for i := range victims {
		v := &victims[i]
		switch n.strategy.place {
		case toPartner:
			v.To = n.partner
		case oldestPeer, homeSpills:
			if to, price := n.lowestQuote(n.self); price.rate() < v.Worth.rate() || n.strategy.place == homeSpills {
				v.To = to
			}
		default:
			kind, v.To = Offer, n.keeper(v.Extent.Page(0))
		}
	}
	n.postVictims(kind, victims)
}

func (n *Node) forward(victims []Victim) { n.postVictims(Forward, victims) }

// postVictims makes one call to each node that victims are addressed to.
func (n *Node) postVictims(kind Kind, victims []Victim) {
	for len(victims) > 0 {
		to := victims[0].To
		var batch, rest []Victim
		for _, v := range victims {
			if v.To == to {
				batch = append(batch, v)
			} else {
				rest = append(rest, v)
			}
		}
		if to != 0 && (kind == Offer || to != n.self) {
			n.post(to, Request{Kind: kind, Victims: batch})
		}
		victims = rest
	}
}

// place is the directory's answer to an offer. As with a lookup, it lists each
// page at its destination at once.
func (n *Node) place(req *Request, reply *Reply) {
	for _, v := range req.Victims {
		if !v.Extent.valid() {
			continue
		}
		fallback, chances := n.destination(v, req.From), v.Chances
		for p := range v.Extent.Pages() {
			n.directory.unlist(p, req.From)
			if heir := n.newestMember(p); heir != 0 {
				// Those that remain all take theirs for a duplicate, so one must be told.
				if n.strategy.passesMaster() && v.Chances == n.strategy.chances {
					v.To = heir
					reply.Victims = appendVictim(reply.Victims, p, v)
				}
				continue
			}
			var rich Page
			var robbed bool
			if v.To, rich, robbed = n.rob(req.From); robbed {
				v.Chances = n.strategy.chances // only forwards that may cost a singlet are counted
			} else {
				v.To, v.Chances = fallback, chances
			}
			if v.To == 0 {
				continue
			}
			reply.Victims = appendVictim(reply.Victims, p, v)
			if robbed {
				last := &reply.Victims[len(reply.Victims)-1]
				last.Displace = AppendPage(last.Displace, rich)
			}
			n.directory.list(p, Holder{Node: v.To})
		}
	}
}

// newestMember returns the last member to be listed for p, or zero. A server's
// copy does not count, since nothing will save it in turn.
func (n *Node) newestMember(p Page) NodeID {
	for _, h := range slices.Backward(n.directory.holders(p)) {
		if n.members.has(h.Node) {
			return h.Node
		}
	}
	return 0
}

// destination returns a member other than from for a singlet, or zero.
func (n *Node) destination(v Victim, from NodeID) NodeID {
	if n.strategy.place == lowestPrice {
		if to, price := n.lowestQuote(from); price.rate() < v.Worth.rate() {
			// That page is spoken for, or every victim would go after it.
			n.prices.quotes[to] = quote{v.Worth, n.now}
			return to
		}
		return 0
	}
	ids := n.members.ids
	for range min(len(ids), 1) * quotesSampled {
		if id := ids[n.random.IntN(len(ids))]; id != from && !n.suspect(id) {
			return id
		}
	}
	return 0
}

// rob takes from the directory the earliest copy of the page that has the most.
func (n *Node) rob(except NodeID) (holder NodeID, rich Page, ok bool) {
	s := n.directory.richest()
	if n.strategy.place != richestPeer || s == 0 {
		return 0, Page{}, false
	}
	copies := 0
	for _, h := range slices.Backward(n.directory.at(s).holders) {
		if n.members.has(h.Node) {
			if copies++; h.Node != except {
				holder = h.Node
			}
		}
	}
	if copies < 2 {
		return 0, Page{}, false
	}
	rich = n.directory.page(s)
	n.directory.unlistAt(s, holder)
	return holder, rich, true
}

// receive makes room for forwarded pages. What makes way is dropped and never
// forwarded in turn, so there is no ripple.
func (n *Node) receive(req *Request, reply *Reply) {
	for _, v := range req.Victims {
		if !v.Extent.valid() {
			continue
		}
		n.displace(v.Displace)
		if d := n.device(v.Extent.Object.Device); n.strategy.knowsStorage() && !d.origin.known() {
			d.origin.observe(v.Worth.Cost, 1)
		}
		if !n.strategy.comparesWorth() {
			v.Worth.Age = 0 // as if just read here
		}
		for p := range v.Extent.Pages() {
			if s := n.holdings.find(p); s != 0 {
				n.promote(s, v)
			} else if n.roomForGuest(v.Worth) {
				// No read is that late, so nobody waits for the driver to store it.
				n.expect(p, holding{used: n.now - v.Worth.Age, serial: ^uint64(0), becomes: guest, chances: uint8(v.Chances), listed: true})
				reply.add(p, Accept, [2]Holder{})
			}
			n.note(p)
		}
		// At once, since it carries this node's new price.
		n.flushNoticesTo(n.keeper(v.Extent.Page(0)))
	}
}

func (n *Node) displace(extents []Extent) {
	for _, e := range extents {
		if !e.valid() {
			continue
		}
		for s := range n.holdings.within(e) {
			if n.holdings.at(s).standing == filling || !n.drop(s) {
				n.note(n.holdings.page(s))
			}
		}
	}
}

// promote makes this node's copy the one to preserve.
func (n *Node) promote(s slot, v Victim) {
	switch e := n.holdings.at(s); {
	case e.standing == filling:
	case n.strategy.localShare > 0:
		e.used = n.now
		n.holdings.move(s, guest)
	case e.standing == duplicate || e.standing == demoted:
		e.used = max(e.used, n.now-v.Worth.Age)
		n.holdings.move(s, own)
	}
}

func (n *Node) roomForGuest(worth Worth) bool {
	if n.room() > 0 {
		return true
	}
	s, price := n.firstToGo()
	return s != 0 && (!n.strategy.comparesWorth() || price.rate() < worth.rate()) && n.drop(s)
}

// forwarded leaves a trail to where the pages went, for strategies that have no
// directory to tell.
func (n *Node) forwarded(call *Call, reply *Reply) {
	if reply.From == 0 {
		// Or a dead node, whose price is never heard, would look the cheapest.
		n.heard(call.To, Worth{Cost: assumedOriginCost})
		return
	}
	if n.strategy.hasDirectory() {
		return
	}
	for _, v := range call.Victims {
		for p := range v.Extent.Pages() {
			n.directory.point(p, Holder{Node: call.To})
		}
	}
}
