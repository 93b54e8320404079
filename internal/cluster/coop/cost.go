package coop

import "time"

// The costs assumed until they are measured, and always by a strategy that does
// not know about storage: the 1994 paper's remote memory and disk.
const (
	assumedPeerCost   = 1250 * time.Microsecond
	assumedOriginCost = 15850 * time.Microsecond
)

// probeEvery is how often a read takes the other way, to keep its cost current.
const probeEvery = 128

// singletWeight is the fewest duplicates that a singlet is worth to a jittery
// node. With a set of 0.8 times the memory, it cut the origin's share from 10% to 1%.
const singletWeight = 16

// mean is a moving average of the wait for each page. It weighs reads by their
// pages, so that a mix of sizes does not upset it.
type mean struct {
	wait, pages float64
	reads       int
}

func (m *mean) observe(wait time.Duration, pages int) {
	const keep = 15.0 / 16
	m.wait = m.wait*keep + float64(wait)
	m.pages = m.pages*keep + float64(pages)
	m.reads++
}

func (m *mean) known() bool { return m.pages > 0 }

func (m *mean) or(assumed time.Duration) time.Duration {
	if !m.known() {
		return assumed
	}
	return time.Duration(m.wait / m.pages)
}

// device is what a node has learnt of a device.
type device struct {
	id           DeviceID
	home         NodeID
	origin, peer mean
	reads        uint64
	shelf        *shelf
}

func (n *Node) device(id DeviceID) *device {
	if n.last != nil && n.last.id == id {
		return n.last
	}
	d := n.devices[id]
	if d == nil {
		d = &device{id: id}
		d.shelf = n.holdings.shelfFor(d, n.strategy.knowsStorage())
		n.devices[id] = d
	}
	n.last = d
	return d
}

// Costs returns the mean wait for a page from the device and from a peer, or
// zero where there is no measurement yet.
func (n *Node) Costs(id DeviceID) (origin, peer time.Duration) {
	d := n.device(id)
	return d.origin.or(0), d.peer.or(0)
}

// outrunsPeers reports whether d is left out of cooperation. A near tie goes to
// the peers: the origin is that fast only while they take its load.
func (n *Node) outrunsPeers(d *device) bool {
	const fewReads = 16
	limit := d.peer.or(0) * 3 / 4
	if n.jittery && d.peer.reads < fewReads {
		limit /= 2 // one stall may be most of the mean
	}
	return n.strategy.Measured && d.origin.known() && d.origin.or(0) < limit
}

// rereadsCheaply reports whether d is this node's own, and is not known to be
// slower than a peer. A home that only serves never times one, and its victims
// would share its link with the reads that everybody waits for.
func (n *Node) rereadsCheaply(d *device) bool {
	return n.strategy.Measured && d.home == n.self && !d.peer.known() && d.origin.known() && d.origin.or(0) < assumedPeerCost
}

// observePeer lets one stall raise a jittery node's estimate only a little. A
// peer that stays slow raises it tenfold within about twenty reads.
func (n *Node) observePeer(d *device, wait time.Duration, pages int) {
	if n.jittery && d.peer.known() {
		wait = min(wait, 3*d.peer.or(0)*time.Duration(pages))
	}
	d.peer.observe(wait, pages)
}

// probeInterval returns the reads from one probe to the next.
func (n *Node) probeInterval(d *device) uint64 {
	switch {
	case !n.jittery:
		return probeEvery
	case n.outrunsPeers(d):
		// Probes take about an eighth of the time.
		return uint64(min(8*d.peer.or(0)/max(d.origin.or(0), 1), probeEvery))
	default:
		// All nodes' probes together are a small part of one node's reads.
		return probeEvery * uint64(max(len(n.members.ids), 1))
	}
}

// asksPeers decides the way for one read.
func (n *Node) asksPeers(d *device) bool {
	if n.strategy.locate == nowhere {
		return false
	}
	d.reads++
	probe := n.strategy.Measured && d.reads%n.probeInterval(d) == 0
	if n.outrunsPeers(d) {
		return probe
	}
	// A device that is far slower is not worth a read just to time it.
	return !probe || d.origin.or(0) > 4*d.peer.or(0)
}

// pageCosts returns what losing a duplicate and a singlet of d adds to a read.
func (n *Node) pageCosts(d *device) (duplicate, singlet time.Duration) {
	switch {
	case n.strategy.yield != leastWorth:
		return 1, 1
	case !n.strategy.knowsStorage():
		return assumedPeerCost, assumedOriginCost - assumedPeerCost
	}
	origin := d.origin.or(assumedOriginCost)
	peer := min(d.peer.or(assumedPeerCost), origin)
	singlet = max(origin-peer, peer)
	if n.jittery {
		// Busy hosts make peers seem nearly as slow as the origin, which all share.
		return min(peer, singlet/singletWeight), singlet
	}
	return peer, singlet
}

// quote is a node's price, and when it was heard.
type quote struct {
	worth Worth
	at    time.Duration
}

func (q quote) aged(now time.Duration) Worth { return Worth{q.worth.Cost, q.worth.Age + now - q.at} }

// prices are the age hints of CCM, weighted by cost. They ride on messages that
// are sent anyway.
type prices struct {
	quotes map[NodeID]quote
	lowest NodeID // the best found by the last search
	market quote  // the lowest price elsewhere, by the directory's last word
}

// quotesSampled bounds a search for the lowest price in a large cluster.
const quotesSampled = 8

// comparesWorth reports whether a victim keeps its age, and is refused where
// every page is worth more.
func (s *Strategy) comparesWorth() bool { return s.place == lowestPrice || s.place == oldestPeer }

func (s *Strategy) usesPrices() bool { return s.comparesWorth() || s.place == homeSpills }

// heard records a sign of life from a node, and its price.
func (n *Node) heard(from NodeID, price Worth) {
	if len(n.silences) > 0 {
		delete(n.silences, from)
	}
	if n.strategy.usesPrices() && n.members.has(from) {
		n.prices.quotes[from] = quote{price, n.now}
	}
}

// price returns the worth of the page that this node would give up first.
func (n *Node) price() Worth {
	if !n.strategy.usesPrices() || n.room() > 0 {
		return Worth{}
	}
	_, worth := n.firstToGo()
	return worth
}

// lowestQuote returns the member other than except with the lowest price, or
// zero. One that has not been heard from counts as having free frames.
func (n *Node) lowestQuote(except NodeID) (best NodeID, lowest Worth) {
	consider := func(id NodeID) {
		if id == except || n.suspect(id) {
			return
		}
		worth := n.prices.quotes[id].aged(n.now)
		if id == n.self {
			worth = n.price()
		}
		if best == 0 || worth.rate() < lowest.rate() {
			best, lowest = id, worth
		}
	}
	ids := n.members.ids
	if len(ids) == 0 {
		return 0, Worth{}
	}
	start := n.random.IntN(len(ids))
	for i := range min(len(ids), quotesSampled) {
		consider(ids[(start+i)%len(ids)])
	}
	if n.members.has(n.prices.lowest) {
		consider(n.prices.lowest)
	}
	n.prices.lowest = best
	return best, lowest
}
