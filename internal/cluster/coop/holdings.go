package coop

import (
	"math"
	"time"
)

// standing is what a cached page is to the cluster.
type standing uint8

const (
	filling   standing = iota // on its way, and in no queue
	own                       // read here; the master copy, as far as is known
	duplicate                 // another node's copy is the one to preserve
	guest                     // forwarded here, and not used since
	demoted                   // next to go
	probation                 // goes after half a cache of arrivals
	standings
)

type holding struct {
	shelf    *shelf
	used     time.Duration // the last use known
	serial   uint64        // filling: the read's number; probation: arrivals so far
	standing standing
	becomes  standing // once filled
	chances  uint8
	reused   bool // it has been hit here
	fromPeer bool // another node had read it before
	listed   bool // the directory has been told
	atOwner  bool // the keeper of its directory supplied it
}

// shelf queues pages of one cost by standing, oldest first.
type shelf struct {
	device *device
	queues [standings]queue
}

// holdings shadow the cache. Since hits are not reported, each queue is a Clock
// of its own: a page at the front that turns out to have been used goes to the
// back, which also dates its use.
type holdings struct {
	table[holding]
	links    links
	shelves  []*shelf
	inFlight int
	arrivals uint64
}

func (h *holdings) shelfFor(d *device, apart bool) *shelf {
	if apart || len(h.shelves) == 0 {
		h.shelves = append(h.shelves, &shelf{device: d})
	}
	return h.shelves[len(h.shelves)-1]
}

func (h *holdings) unqueue(s slot) {
	if e := h.at(s); e.standing == filling {
		h.inFlight--
	} else {
		h.links.remove(&e.shelf.queues[e.standing], s)
	}
}

// move gives a page a standing, and the last place in its queue; the first, if
// it is demoted.
func (h *holdings) move(s slot, to standing) {
	h.unqueue(s)
	e := h.at(s)
	e.standing = to
	switch to {
	case filling:
		h.inFlight++
	case demoted:
		h.links.pushFront(&e.shelf.queues[to], s)
	default:
		h.links.pushBack(&e.shelf.queues[to], s)
	}
}

// expect records that p is on its way.
func (n *Node) expect(p Page, e holding) slot {
	h := &n.holdings
	s := h.find(p)
	if s == 0 {
		s = h.add(p)
	} else {
		h.unqueue(s)
	}
	e.shelf = n.device(p.Object.Device).shelf
	*h.at(s) = e
	h.inFlight++
	return s
}

// release forgets a page that has left the cache, and queues a notice.
func (n *Node) release(s slot) {
	p, listed := n.holdings.page(s), n.holdings.at(s).listed
	n.holdings.unqueue(s)
	n.holdings.remove(s)
	if listed {
		n.note(p)
	}
}

// drop takes a page out of the cache. One that must stay goes to the back.
func (n *Node) drop(s slot) bool {
	if n.cache.Drop(n.holdings.page(s)) {
		n.release(s)
		return true
	}
	n.renew(s)
	return false
}

// renew records a use of a page.
func (n *Node) renew(s slot) {
	e := n.holdings.at(s)
	e.used, e.reused = n.now, true
	switch {
	case e.standing == duplicate || n.strategy.localShare > 0:
		n.holdings.move(s, e.standing)
	case e.standing == demoted && n.strategy.passesMaster():
		n.holdings.move(s, duplicate)
	default:
		n.holdings.move(s, own)
	}
}

// front returns the oldest page of a queue that has not been used, or zero.
func (n *Node) front(q *queue) slot {
	// Hits go on meanwhile, so the sweep needs an end.
	for range min(q.len, 256) {
		if !n.cache.Used(n.holdings.page(q.front)) {
			break
		}
		n.renew(q.front)
	}
	return q.front
}

// room returns the free frames that no page in flight will take.
func (n *Node) room() int { return n.cache.Free() - n.holdings.inFlight }

func (n *Node) capacity() int { return n.holdings.len + n.room() }

func (n *Node) worth(s slot) Worth {
	e := n.holdings.at(s)
	duplicateCost, cost := n.pageCosts(e.shelf.device)
	if e.standing == duplicate {
		cost = duplicateCost
	}
	return Worth{cost, n.now - e.used}
}

// firstToGo returns the page that the strategy would give up first, and its
// worth. With none, the worth is beyond any page's.
func (n *Node) firstToGo() (first slot, lowest Worth) {
	lowest = Worth{Cost: math.MaxInt64}
	for _, sh := range n.holdings.shelves {
		if s := n.surplus(sh); s != 0 {
			return s, Worth{}
		}
		for _, st := range [...]standing{duplicate, guest, own} {
			if st == duplicate && n.strategy.localShare > 0 {
				continue
			}
			if s := n.front(&sh.queues[st]); s != 0 {
				if worth := n.worth(s); worth.rate() < lowest.rate() {
					first, lowest = s, worth
				}
				if n.strategy.yield == sparesOwn {
					break
				}
			}
		}
	}
	return first, lowest
}

// surplus returns a page that goes before all others whatever its age, or zero.
func (n *Node) surplus(sh *shelf) slot {
	if s := n.front(&sh.queues[demoted]); s != 0 {
		return s
	}
	if s := n.front(&sh.queues[probation]); s != 0 && n.holdings.arrivals-n.holdings.at(s).serial >= uint64(n.capacity()/2) {
		return s
	}
	copies := &sh.queues[duplicate]
	if n.strategy.yield == copiesFirst && copies.len > int(n.strategy.localShare*float64(n.capacity())) {
		return n.front(copies)
	}
	return 0
}

// makeRoom frees frames for the pages in flight, as far as the strategy would
// rather choose than leave it to the cache's policy. Only that policy's victims
// are forwarded.
func (n *Node) makeRoom() {
	if n.strategy.place == homeSpills && n.members.has(n.self) {
		n.keepToLocalShare()
	}
	for range -n.room() {
		if s := n.ratherDrop(); s == 0 || !n.drop(s) {
			return
		}
	}
}

// keepToLocalShare leaves the server's part of the cache to it, used or not.
func (n *Node) keepToLocalShare() {
	local := &n.holdings.shelves[0].queues[duplicate]
	for range min(local.len, local.len+n.holdings.inFlight-int(n.strategy.localShare*float64(n.capacity()))) {
		n.drop(n.front(local))
	}
}

func (n *Node) ratherDrop() slot {
	switch {
	case n.strategy.localShare > 0 && n.members.has(n.self):
		s, _ := n.firstToGo()
		return s
	case n.strategy.yield == leastWorth:
		s, worth := n.firstToGo()
		if s != 0 && worth.rate() <= n.movingCost(s)+n.prices.market.aged(n.now).rate() {
			return s
		}
		return 0
	default:
		return n.surplus(n.holdings.shelves[0])
	}
}

// movingCost is what it costs this node, beyond the page displaced elsewhere, to
// keep s and have its oldest singlet forwarded: that one is then a peer away.
// If s is a singlet too, forwarding s itself is the alternative.
func (n *Node) movingCost(s slot) float64 {
	if e := n.holdings.at(s); e.standing != duplicate && !n.outrunsPeers(e.shelf.device) {
		return 0
	}
	lowest := math.Inf(1)
	for _, sh := range n.holdings.shelves {
		if sh.queues[guest].len > 0 {
			return 0
		}
		if oldest := sh.queues[own].front; oldest != 0 {
			cost, _ := n.pageCosts(sh.device)
			lowest = min(lowest, Worth{cost, n.now - n.holdings.at(oldest).used}.rate())
		}
	}
	return lowest
}
