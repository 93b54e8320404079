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
			if n.cache.Holds(p) || (s != 0 && n.holdings.at(s).role == filling) {
				continue // The page has been requested again since it was evicted.
			}
			if s == 0 {
				s = n.startFill(p, holding{used: now})
				n.holdings.move(s, own)
			}
			if chances := n.chancesOf(s); chances > 0 {
				victims = appendVictim(victims, p, Victim{Worth: n.singletWorth(s), Chances: chances})
			}
			n.release(s)
		}
	}
	n.routeVictims(victims)
}

// chancesOf returns how many more times a victim may be forwarded.
func (n *Node) chancesOf(s slot) int {
	e, d := n.holdings.at(s), n.device(n.holdings.page(s).Object.Device)
	switch {
	case !n.strategy.Forwards() || n.fasterThanPeers(d) || n.rereadsCheaply(d):
		return 0
	case (n.strategy.place == homeSpills) == n.members.has(n.self):
		return 0 // Under homeSpills only the server forwards; otherwise only members do.
	case e.role == duplicate && n.masterStays():
		return 0
	case e.role == guest:
		return int(e.chances) - 1
	default:
		return n.strategy.chances
	}
}

// readOnceAgeing multiplies the age of a victim that no node has read twice.
// Values from 2 to 4 save 2 to 3% of a Zipf workload's origin reads.
const readOnceAgeing = 3

func (n *Node) singletWorth(s slot) Worth {
	e := n.holdings.at(s)
	_, cost := n.pageCosts(e.queueSet.device)
	age := n.now - e.used
	if n.strategy.storageAware() && e.role == own && !e.reused && !e.fromPeer {
		age *= readOnceAgeing
	}
	return Worth{cost, age}
}

// appendVictim appends page p, described by v. It extends the last victim if p
// follows it and has the same destination and chances.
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

// routeVictims forwards each victim to another node, or offers it to the
// directory, which chooses one.
func (n *Node) routeVictims(victims []Victim) {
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

// place answers an Offer by choosing a destination for each victim. As in
// lookup, the directory lists the page there at once.
func (n *Node) place(req *Request, reply *Reply) {
	for _, v := range req.Victims {
		if !v.Extent.valid() {
			continue
		}
		fallback, chances := n.destination(v, req.From), v.Chances
		for p := range v.Extent.Pages() {
			n.directory.unlist(p, req.From)
			if remaining := n.newestMember(p); remaining != 0 {
				// Each remaining holder still marks its copy as a duplicate. Forward the page to one
				// of them, which makes its copy the master.
				if (n.strategy.passesMaster() || n.savesMessages()) && v.Chances == n.strategy.chances {
					v.To = remaining
					reply.Victims = appendVictim(reply.Victims, p, v)
				}
				continue
			}
			var extra Page
			var displaces bool
			if v.To, extra, displaces = n.takeExtraCopy(req.From); displaces {
				v.Chances = n.strategy.chances // Displacing a duplicate uses up no chance.
			} else {
				v.To, v.Chances = fallback, chances
			}
			if v.To == 0 {
				continue
			}
			reply.Victims = appendVictim(reply.Victims, p, v)
			if displaces {
				last := &reply.Victims[len(reply.Victims)-1]
				last.Displace = AppendPage(last.Displace, extra)
			}
			n.directory.list(p, Holder{Node: v.To})
		}
	}
}

// newestMember returns the member that was last listed for p, or zero. A server
// does not count, because it will not forward its copy when it evicts it.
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
			// Raise that node's price now, or every later victim would be sent there too.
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

// takeExtraCopy is RobinHood's rule. It finds the page with the most copies, and
// unlists its earliest holder other than except, who is to drop it.
func (n *Node) takeExtraCopy(except NodeID) (holder NodeID, extra Page, ok bool) {
	s := n.directory.mostCopied()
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
	extra = n.directory.page(s)
	n.directory.unlistAt(s, holder)
	return holder, extra, true
}

// receive makes room for forwarded pages. The pages that they displace are
// dropped and never forwarded in turn, so one eviction cannot set off a chain.
func (n *Node) receive(req *Request, reply *Reply) {
	for _, v := range req.Victims {
		if !v.Extent.valid() {
			continue
		}
		n.displace(v.Displace)
		if d := n.device(v.Extent.Object.Device); n.strategy.storageAware() && !d.origin.known() {
			d.origin.observe(v.Worth.Cost, 1)
		}
		if !n.strategy.comparesWorth() {
			v.Worth.Age = 0 // Treat it as just read here.
		}
		for p := range v.Extent.Pages() {
			if s := n.holdings.find(p); s != 0 {
				n.promote(s, v)
			} else if n.roomForGuest(v.Worth) {
				// With the highest serial number, availability never makes a reader wait for this page.
				n.startFill(p, holding{used: n.now - v.Worth.Age, serial: ^uint64(0), becomes: guest, chances: uint8(v.Chances), listed: true})
				reply.add(p, Accept, [2]Holder{})
			}
			n.queueNotice(p)
		}
		// Send the notice at once, because it carries this node's new price.
		n.flushNoticesTo(n.keeper(v.Extent.Page(0)))
	}
}

func (n *Node) displace(extents []Extent) {
	for _, e := range extents {
		if !e.valid() {
			continue
		}
		for s := range n.holdings.within(e) {
			if n.holdings.at(s).role == filling || !n.drop(s) {
				n.queueNotice(n.holdings.page(s))
			}
		}
	}
}

// promote makes this node's copy the master.
func (n *Node) promote(s slot, v Victim) {
	switch e := n.holdings.at(s); {
	case e.role == filling:
	case n.strategy.localShare > 0:
		e.used = n.now
		n.holdings.move(s, guest)
	case e.role == duplicate || e.role == demoted:
		e.used, e.hidden = max(e.used, n.now-v.Worth.Age), false
		n.holdings.move(s, own)
	}
}

func (n *Node) roomForGuest(worth Worth) bool {
	if n.room() > 0 {
		return true
	}
	s, price := n.nextVictim()
	return s != 0 && (!n.strategy.comparesWorth() || price.rate() < worth.rate()) && n.drop(s)
}

// forwarded handles the reply to a Forward. It records where the pages went, as a
// shortcut or, under a strategy without a directory, as a hint.
func (n *Node) forwarded(call *Call, reply *Reply) {
	if reply.From == 0 {
		// Give the node a high price. A dead node sends none, so it would always look the cheapest.
		n.recordContact(call.To, Worth{Cost: assumedOriginCost})
		return
	}
	for _, v := range call.Victims {
		if n.strategy.hasDirectory() {
			n.setShortcut(v.Extent, call.To)
			continue
		}
		for p := range v.Extent.Pages() {
			n.directory.setOnlyHolder(p, Holder{Node: call.To})
		}
	}
}
