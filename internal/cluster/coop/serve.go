package coop

import "time"

// lookup tells a reader where each page is. It lists the reader as a holder at
// once, before the pages have arrived, so that the next reader can wait for them
// there instead of reading the origin again.
func (n *Node) lookup(req *Request, reply *Reply) {
	var previous [2]Holder
	for p := range req.Extent.Pages() {
		if !n.strategy.hasDirectory() {
			n.lookupHint(p, req, reply)
			continue
		}
		verdict, holders := n.choose(p, req.From, previous)
		if verdict == Refer {
			previous = holders
		} else if verdict != Uncached {
			previous[0].Node = n.self
		}
		reply.add(p, verdict, holders)
		n.directory.list(p, Holder{req.From, req.Fill})
	}
}

// choose picks a holder to supply p, and a second choice. It keeps the previous
// page's holders if it can, so that one fetch covers a whole extent.
func (n *Node) choose(p Page, reader NodeID, previous [2]Holder) (Verdict, [2]Holder) {
	here := Missing
	var buffer [maxHolders]Holder
	usable := buffer[:0]
	s := n.directory.find(p)
	if reader != n.self && n.cache.Holds(p) {
		here = Supply
	}
	for _, h := range n.directory.holders(p) {
		if h.Node == n.self && reader != n.self {
			here = n.availability(p, h.Fill)
		}
		if h.Node != reader && !n.suspect(h.Node) && (h.Node != n.self || here != Missing) {
			usable = append(usable, h)
		}
	}
	shares := n.strategy.locate == holderInTurn || n.strategy.locate == newestHolder
	if here == Supply && (!shares || len(usable) == 0) {
		return Supply, [2]Holder{}
	}
	if len(usable) == 0 {
		return Uncached, [2]Holder{}
	}

	first := holderIndex(usable, previous[0].Node)
	if first < 0 {
		first = n.pick(p, n.directory.at(s), usable)
	}
	n.directory.at(s).turn = uint32(first + 1)
	if usable[first].Node == n.self {
		return here, [2]Holder{}
	}
	holders := [2]Holder{usable[first]}
	if len(usable) > 1 {
		second := holderIndex(usable, previous[1].Node)
		if second < 0 || second == first {
			second = (first + len(usable) - 1) % len(usable)
		}
		holders[1] = usable[second]
	}
	return Refer, holders
}

func (n *Node) pick(p Page, l *listing, usable []Holder) int {
	switch n.strategy.locate {
	case holderInTurn:
		return int(l.turn) % len(usable)
	case newestHolder:
		newest := len(usable) - 1
		if newest == 1 && n.savesMessages() && n.device(p.Object.Device).home == 0 {
			return 0 // The master will outlast the duplicate. More readers form a chain.
		}
		if newest > 0 && usable[newest].Node == n.self && n.loadedForPeer(p) {
			return newest - 1 // Spare the home's link, which already carries every first copy.
		}
		return newest
	default:
		return n.random.IntN(len(usable))
	}
}

// loadedForPeer reports whether this node is p's home and read p from the
// origin, and not from a peer.
func (n *Node) loadedForPeer(p Page) bool {
	s := n.holdings.find(p)
	return n.strategy.Measured && n.device(p.Object.Device).home == n.self && s != 0 && !n.holdings.at(s).fromPeer
}

// lookupHint answers a Lookup under a strategy without a directory. The home
// knows only where it last sent the master copy.
func (n *Node) lookupHint(p Page, req *Request, reply *Reply) {
	if req.From != n.self {
		var fill uint64
		if holders := n.directory.holders(p); len(holders) > 0 && holders[0].Node == n.self {
			fill = holders[0].Fill
		}
		if verdict := n.availability(p, fill); verdict != Missing {
			reply.add(p, verdict, [2]Holder{})
			if !n.members.has(n.self) {
				n.directory.setOnlyHolder(p, Holder{req.From, req.Fill})
			}
			return
		}
	}
	if hint, ok := n.hint(p, req.From); ok && hint.Node != req.Tried {
		reply.add(p, Refer, [2]Holder{hint})
		return
	}
	reply.add(p, Uncached, [2]Holder{})
	n.directory.setOnlyHolder(p, Holder{req.From, req.Fill})
}

// availability returns Supply if p is cached, and Await if one of this node's
// reads, numbered fill or lower, is fetching it. Otherwise it returns Missing.
func (n *Node) availability(p Page, fill uint64) Verdict {
	if n.cache.Holds(p) {
		return Supply
	}
	if s := n.holdings.find(p); s != 0 {
		if e := n.holdings.at(s); e.role == filling && e.serial <= fill {
			return Await
		}
	}
	return Missing
}

func (n *Node) fetch(req *Request, reply *Reply) {
	stale := false
	for p := range req.Extent.Pages() {
		verdict := n.availability(p, req.Fill)
		var holders [2]Holder
		switch {
		case verdict != Missing:
		case n.strategy.locate == hintChain:
			if hint, ok := n.hint(p, req.From); ok {
				verdict, holders[0] = Refer, hint
			}
		default:
			stale = true
			n.queueNotice(p)
		}
		reply.add(p, verdict, holders)
	}
	if stale {
		// The directory was wrong once and is likely to be again, so update it now.
		n.flushNoticesTo(n.keeper(req.Extent.Page(0)))
	}
}

// Supplied reports that the bytes of e have been copied out for a peer.
func (n *Node) Supplied(now time.Duration, e Extent) {
	n.now = now
	// Demote pages in reverse, so that they are dropped in rising order and form extents.
	for i := range e.Count {
		p := e.Page(i)
		if n.strategy.serve == demote {
			p = e.Page(e.Count - 1 - i)
		}
		if s := n.holdings.find(p); s != 0 {
			n.supplied(s, p)
		}
	}
}

func (n *Node) supplied(s slot, p Page) {
	e := n.holdings.at(s)
	if e.role == filling {
		if n.strategy.passesMaster() {
			e.becomes = n.roleAfterSupplying(e)
		}
		return
	}
	// A server's cache exists for its clients, so their reads count as hits.
	if n.strategy.serve == renew || (n.strategy.locate != ownHints && !n.members.has(n.self)) {
		n.cache.Touch(p)
		n.renew(s)
		return
	}
	switch n.strategy.serve {
	case demote:
		n.cache.Used(p)
		n.holdings.move(s, demoted)
	case dropCopy:
		n.drop(s)
	case guestLeaves:
		if e.role == guest && !n.cache.Used(p) {
			n.drop(s)
		} else if e.role == guest {
			n.renew(s)
		}
	case becomeCopy, copyIfHit:
		if n.cache.Used(p) {
			n.renew(s)
		}
		if to := n.roleAfterSupplying(e); to != e.role {
			n.holdings.move(s, to)
		}
	case unchanged, renew:
	}
}

// roleAfterSupplying returns the role of a page once the reader's copy has
// become the master. A page that was never hit here is demoted, because its age
// says little about when it is next wanted.
func (n *Node) roleAfterSupplying(e *holding) role {
	if e.role == guest || (n.strategy.serve == copyIfHit && !e.reused) {
		return demoted
	}
	return duplicate
}
