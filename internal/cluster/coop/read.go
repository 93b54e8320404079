package coop

import "time"

// Miss starts a read of pages that the cache lacks and is not already fetching,
// and may drop pages to make room for them. The calls cover e.
func (n *Node) Miss(now time.Duration, e Extent) []Call {
	n.now = now
	n.fills++
	asks := n.asksPeers(n.device(e.Object.Device))
	for p := range e.Pages() {
		n.startFill(p, holding{used: now, serial: n.fills, becomes: n.roleOf(p, false), listed: asks})
	}
	n.makeRoom()
	if !asks {
		return []Call{n.originCall(e)}
	}
	var calls []Call
	for stripe := range e.Stripes() {
		call := Call{Request: Request{Extent: stripe}, started: now}
		if n.strategy.hasDirectory() {
			calls = n.takeShortcut(calls, call)
		} else {
			calls = n.followHints(calls, call)
		}
	}
	return calls
}

func (n *Node) originCall(e Extent) Call {
	return Call{Request: Request{Kind: Origin, From: n.self, Extent: e}, started: n.now}
}

// roleOf returns the role of a page that this node reads.
func (n *Node) roleOf(p Page, fromPeer bool) role {
	switch s := &n.strategy; {
	case s.locate == hashedOwner && n.keeper(p) == n.self:
		return own
	case s.localShare > 0 && n.members.has(n.self):
		return duplicate
	case fromPeer && s.midInsert:
		return probation
	case fromPeer && n.masterStays():
		return duplicate
	default:
		return own
	}
}

func (n *Node) askKeeper(calls []Call, call Call) []Call {
	first := call.Extent.Page(0)
	call.To, call.Kind, call.Fill = n.keeper(first), Lookup, 0
	if s := n.holdings.find(first); s != 0 {
		call.Fill = n.holdings.at(s).serial
	}
	call.hops++
	return n.send(calls, call)
}

func (n *Node) askHolder(calls []Call, call Call, h Holder) []Call {
	call.To, call.Kind, call.Fill, call.sent = h.Node, Fetch, h.Fill, n.now
	call.hops++
	return n.send(calls, call)
}

// followHints asks for each run of pages at the node that this node's own hints name.
func (n *Node) followHints(calls []Call, call Call) []Call {
	var runs Reply
	for p := range call.Extent.Pages() {
		hint, _ := n.hint(p, n.self)
		runs.add(p, Refer, [2]Holder{hint})
	}
	for _, run := range runs.Parts {
		call.Extent, call.Tried = run.Extent, run.Holders[0].Node
		if hint := run.Holders[0]; hint.Node != 0 {
			calls = n.askHolder(calls, call, hint)
		} else {
			calls = n.tryNext(calls, call)
		}
	}
	return calls
}

// hint returns the last known holder of p's master copy, unless that is except
// or this node.
func (n *Node) hint(p Page, except NodeID) (Holder, bool) {
	if holders := n.directory.holders(p); len(holders) > 0 && holders[0].Node != except && holders[0].Node != n.self {
		return holders[0], true
	}
	return Holder{}, false
}

// tryNext continues a read after a holder has failed. It tries the second
// choice, the keeper or the origin.
func (n *Node) tryNext(calls []Call, call Call) []Call {
	switch next := call.fallback; {
	case call.hops >= MaxHops:
	case next.Node != 0 && next.Node != n.self:
		call.fallback = Holder{}
		return n.askHolder(calls, call, next)
	case n.strategy.locate == hintChain:
		return n.askKeeper(calls, call)
	}
	return append(calls, n.originCall(call.Extent))
}

func (n *Node) resumeRead(call *Call, reply *Reply) []Call {
	if !reply.Tiles(call.Extent) {
		if call.Kind == Lookup {
			return []Call{n.originCall(call.Extent)}
		}
		n.reportUnanswered(call)
		reply.Parts = []Part{{Extent: call.Extent, Verdict: Missing}}
	}
	n.measure(call, reply)
	var calls []Call
	for _, part := range reply.Parts {
		next := Call{Request: Request{Extent: part.Extent, Tried: call.Tried}, started: call.started, hops: call.hops, fallback: call.fallback}
		holder := part.Holders[0]
		switch {
		case part.Verdict == Supply || part.Verdict == Await:
			n.cameFrom(call.To, part.Extent)
			n.learnShortcut(part, call.To)
			for s := range n.holdings.within(part.Extent) {
				n.holdings.at(s).hidden = call.byShortcut
			}
		case call.byShortcut:
			n.setShortcut(part.Extent, 0)
			calls = n.askKeeper(calls, next)
		case part.Verdict == Loaded:
		// Save the last hop for telling the home that its hint was wrong.
		case part.Verdict == Refer && holder.Node != 0 && holder.Node != n.self && call.hops < MaxHops-1:
			if call.Kind == Lookup {
				next.Tried, next.fallback = holder.Node, part.Holders[1]
			}
			calls = n.askHolder(calls, next, holder)
		case call.Kind == Lookup:
			calls = append(calls, n.originCall(part.Extent))
		default:
			n.forgetHints(part.Extent, call.To)
			calls = n.tryNext(calls, next)
		}
	}
	return calls
}

// measure updates the timings of peers and origin from a reply that has a single
// verdict. It ignores Await, because a wait for another node's fill measures
// neither.
func (n *Node) measure(call *Call, reply *Reply) {
	if len(reply.Parts) != 1 || call.To == n.self {
		return
	}
	d, wait := n.device(call.Extent.Object.Device), n.now-call.started
	switch verdict := reply.Parts[0].Verdict; {
	case verdict == Supply && n.jittery && d.home != 0 && d.home != n.self:
		// The lookup went over the home's link, which the origin shares. A queue there must
		// not count against the peers, so count the fetch twice instead.
		if call.To != d.home {
			n.observePeer(d, 2*(n.now-call.sent), call.Extent.Count)
		}
	case verdict == Supply:
		n.observePeer(d, wait, call.Extent.Count)
	case verdict == Loaded:
		d.origin.observe(wait, call.Extent.Count)
	case verdict == Uncached && (!d.peer.known() || n.fasterThanPeers(d)):
		// There is no fetch to time, so assume that it would take as long as the lookup.
		n.observePeer(d, 2*wait, call.Extent.Count)
	}
}

// cameFrom records that a peer supplied e.
func (n *Node) cameFrom(peer NodeID, e Extent) {
	if n.strategy.locate == hintChain && !n.members.has(peer) {
		return // A server forwards nothing, so its copy cannot be the master.
	}
	for s := range n.holdings.within(e) {
		p := n.holdings.page(s)
		n.holdings.at(s).becomes = n.roleOf(p, true)
		n.holdings.at(s).fromPeer = true
		n.holdings.at(s).atOwner = peer == n.keeper(p)
		if n.strategy.locate == hintChain {
			n.directory.setOnlyHolder(p, Holder{Node: peer})
		}
	}
	if n.strategy.locate == ownHints {
		n.forgetHints(e, peer)
	}
}

func (n *Node) forgetHints(e Extent, wrong NodeID) {
	if !n.strategy.hasDirectory() {
		for s := range n.directory.within(e) {
			n.directory.unlistAt(s, wrong)
		}
	}
}

// Filled reports that pages are now in the cache, or never will be: those of a
// Miss, those accepted from a Forward, and any that came another way, such as by
// a write.
func (n *Node) Filled(now time.Duration, e Extent) {
	n.now = now
	var copies []Victim
	for p := range e.Pages() {
		s := n.holdings.find(p)
		if !n.cache.Holds(p) {
			if s != 0 {
				n.release(s)
			}
			continue
		}
		if s == 0 {
			s = n.startFill(p, holding{used: now, becomes: n.roleOf(p, false)})
		}
		if n.holdings.at(s).role == filling {
			copies = n.finishFill(s, copies)
		}
	}
	n.forward(copies)
}

// finishFill queues a page that has arrived. If the page's hashed owner should
// get a copy, it appends the page to copies.
func (n *Node) finishFill(s slot, copies []Victim) []Victim {
	p, e := n.holdings.page(s), n.holdings.at(s)
	n.holdings.arrivals++
	e.serial = n.holdings.arrivals
	n.holdings.move(s, e.becomes)
	if !e.listed && !n.fasterThanPeers(n.device(p.Object.Device)) {
		e.listed = true
		n.queueNotice(p)
	}
	if n.strategy.locate == hintChain && e.role != duplicate && n.members.has(n.self) {
		n.directory.forgetPage(p)
	}
	if n.strategy.place == toOwner && e.role == duplicate && e.listed && !e.atOwner {
		return appendVictim(copies, p, Victim{To: n.keeper(p), Chances: 1})
	}
	return copies
}

// Invalidated reports that e was written or removed, and that this node no
// longer caches it. The extent may be of any length.
func (n *Node) Invalidated(e Extent) {
	for s := range n.holdings.within(e) {
		if n.holdings.at(s).role != filling {
			n.release(s)
		}
	}
	for s := range n.directory.within(e) {
		n.directory.forget(s)
	}
}
