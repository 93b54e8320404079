package coop

import (
	"cmp"
	"math"
	"time"
)

// role says what a cached page means to the cluster, which decides how soon it
// is given up.
type role uint8

const (
	filling   role = iota // still being read, and in no queue
	own                   // read by this node, and the master copy as far as it knows
	duplicate             // another node has the master copy
	guest                 // forwarded here, and not used since
	demoted               // the next to be dropped
	probation             // dropped once half a cache of other pages has arrived
	roleCount
)

type holding struct {
	queueSet *queueSet
	used     time.Duration // the time of the last known use
	serial   uint64        // if filling, the read's number; if on probation, holdings.arrivals when it came
	role     role
	becomes  role // its role once it has been filled
	chances  uint8
	reused   bool // it has been hit here
	fromPeer bool // another node had read it before
	listed   bool // the directory has been told of it
	atOwner  bool // it was supplied by the keeper of its directory entry
	hidden   bool // it came by a shortcut, so the directory does not list it
}

// queueSet has one queue for each role, oldest first, of pages that cost the
// same to read again.
type queueSet struct {
	device *device
	queues [roleCount]queue
}

// holdings is the node's record of the pages in its cache. Hits are not reported
// to the node, so each queue works like Clock: if the page at the front turns
// out to have been used, it goes to the back, and counts as used at that moment.
type holdings struct {
	table[holding]
	links     links
	queueSets []*queueSet
	inFlight  int
	arrivals  uint64
}

func (h *holdings) queueSetFor(d *device, separate bool) *queueSet {
	if separate || len(h.queueSets) == 0 {
		h.queueSets = append(h.queueSets, &queueSet{device: d})
	}
	return h.queueSets[len(h.queueSets)-1]
}

func (h *holdings) unqueue(s slot) {
	if e := h.at(s); e.role == filling {
		h.inFlight--
	} else {
		h.links.remove(&e.queueSet.queues[e.role], s)
	}
}

// move gives a page a role, and puts it at the back of that role's queue. A
// demoted page goes to the front.
func (h *holdings) move(s slot, to role) {
	h.unqueue(s)
	e := h.at(s)
	e.role = to
	switch to {
	case filling:
		h.inFlight++
	case demoted:
		h.links.pushFront(&e.queueSet.queues[to], s)
	default:
		h.links.pushBack(&e.queueSet.queues[to], s)
	}
}

// startFill records that p is being read into the cache.
func (n *Node) startFill(p Page, e holding) slot {
	h := &n.holdings
	s := h.find(p)
	if s == 0 {
		s = h.add(p)
	} else {
		h.unqueue(s)
	}
	e.queueSet = n.device(p.Object.Device).queueSet
	*h.at(s) = e
	h.inFlight++
	return s
}

// release forgets a page that has left the cache, and queues a notice for the directory.
func (n *Node) release(s slot) {
	p, listed := n.holdings.page(s), n.holdings.at(s).listed && !n.holdings.at(s).hidden
	n.holdings.unqueue(s)
	n.holdings.remove(s)
	if listed {
		n.queueNotice(p)
	}
}

// drop takes a page out of the cache. If the cache refuses, the page goes to the
// back of its queue and drop returns false.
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
	case e.role == duplicate || n.strategy.localShare > 0:
		n.holdings.move(s, e.role)
	case e.role == demoted && n.strategy.passesMaster():
		n.holdings.move(s, duplicate)
	default:
		n.holdings.move(s, own)
	}
}

// front returns the oldest page of a queue that has not been used, or zero.
func (n *Node) front(q *queue) slot {
	// Hits continue during the sweep, so bound it.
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
	duplicateCost, cost := n.pageCosts(e.queueSet.device)
	if e.role == duplicate {
		cost = duplicateCost
	}
	return Worth{cost, n.now - e.used}
}

// nextVictim returns the page that the strategy would give up first, and its
// worth. If there is none, the slot is zero and the worth exceeds any page's.
func (n *Node) nextVictim() (first slot, lowest Worth) {
	lowest = Worth{Cost: math.MaxInt64}
	for _, set := range n.holdings.queueSets {
		if s := n.surplus(set); s != 0 {
			return s, Worth{}
		}
		for _, st := range [...]role{duplicate, guest, own} {
			if st == duplicate && n.strategy.localShare > 0 {
				continue
			}
			if s := n.front(&set.queues[st]); s != 0 {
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

// surplus returns a page that should be dropped before all others whatever its
// age, or zero.
func (n *Node) surplus(set *queueSet) slot {
	if s := n.front(&set.queues[demoted]); s != 0 {
		return s
	}
	if s := n.front(&set.queues[probation]); s != 0 && n.holdings.arrivals-n.holdings.at(s).serial >= uint64(n.capacity()/2) {
		return s
	}
	copies := &set.queues[duplicate]
	if n.strategy.yield == copiesFirst && copies.len > int(n.strategy.localShare*float64(n.capacity())) {
		return n.front(copies)
	}
	return 0
}

// maxRefusals bounds the pages that one read tries in vain to drop.
const maxRefusals = 4 * StripePages

// makeRoom frees frames for the pages in flight, as long as the strategy has a
// victim that it prefers. The cache's own policy evicts the rest, and only those
// victims are forwarded.
func (n *Node) makeRoom() {
	if n.strategy.place == homeSpills && n.members.has(n.self) {
		n.keepToLocalShare()
	}
	// The cache keeps pages that were read ahead and are still unused. Look past them,
	// or its own policy would evict singlets while there are duplicates to drop.
	var firstRefused slot
	for needed, refusals := -n.room(), 0; needed > 0 && refusals < maxRefusals; {
		switch s := n.preferredVictim(); {
		case s == 0 || s == firstRefused:
			return
		case n.drop(s):
			needed--
		default:
			firstRefused, refusals = cmp.Or(firstRefused, s), refusals+1
		}
	}
}

// keepToLocalShare limits the node's own pages to its share of the cache. The
// rest is reserved for the server, even while the server does not use it.
func (n *Node) keepToLocalShare() {
	local := &n.holdings.queueSets[0].queues[duplicate]
	for range min(local.len, local.len+n.holdings.inFlight-int(n.strategy.localShare*float64(n.capacity()))) {
		n.drop(n.front(local))
	}
}

func (n *Node) preferredVictim() slot {
	switch {
	case n.strategy.localShare > 0 && n.members.has(n.self):
		s, _ := n.nextVictim()
		return s
	case n.strategy.yield == leastWorth:
		s, worth := n.nextVictim()
		if s != 0 && n.savesMessages() && n.holdings.at(s).role == duplicate && n.prices.market.worth.Cost > 0 {
			return s
		}
		if s != 0 && worth.rate() <= n.movingCost(s)+n.prices.market.aged(n.now).rate() {
			return s
		}
		return 0
	default:
		return n.surplus(n.holdings.queueSets[0])
	}
}

// movingCost returns the cost of keeping s and forwarding this node's oldest
// singlet instead, which must then be read from a peer. It leaves out the page
// that is displaced at that peer. It is zero if s is a singlet, which can be
// forwarded itself.
func (n *Node) movingCost(s slot) float64 {
	if e := n.holdings.at(s); e.role != duplicate && !n.fasterThanPeers(e.queueSet.device) {
		return 0
	}
	lowest := math.Inf(1)
	for _, set := range n.holdings.queueSets {
		if set.queues[guest].len > 0 {
			return 0
		}
		if oldest := set.queues[own].front; oldest != 0 {
			cost, _ := n.pageCosts(set.device)
			lowest = min(lowest, Worth{cost, n.now - n.holdings.at(oldest).used}.rate())
		}
	}
	return lowest
}
