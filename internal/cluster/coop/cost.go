package coop

import "time"

// These costs are the 1994 paper's for remote memory and for a disk. They apply
// until the real ones are measured, and always under a strategy that is not
// storage-aware.
const (
	assumedPeerCost   = 1250 * time.Microsecond
	assumedOriginCost = 15850 * time.Microsecond
)

// probeEvery is how many reads pass between probes. A probe is a read that goes
// to the slower of the peers and the origin, to keep its timing current.
const probeEvery = 128

// singletWeight is how many duplicates a singlet is worth at least, on a node
// with [Config.Jittery]. With a working set of 0.8 times the cluster's memory,
// it leaves the origin under 1% of the reads. At 16, singlets kept moving from
// node to node, in half as many messages again.
const singletWeight = 128

// movingMean is a moving average of the wait for each page. It weighs reads by
// their pages, so that a mix of sizes does not skew it.
type movingMean struct {
	wait, pages float64
	reads       int
}

func (m *movingMean) observe(wait time.Duration, pages int) {
	const keep = 15.0 / 16
	m.wait = m.wait*keep + float64(wait)
	m.pages = m.pages*keep + float64(pages)
	m.reads++
}

func (m *movingMean) known() bool { return m.pages > 0 }

func (m *movingMean) or(assumed time.Duration) time.Duration {
	if !m.known() {
		return assumed
	}
	return time.Duration(m.wait / m.pages)
}

// device is a node's record of one device: its home, and how long it takes to
// read from the origin and from peers.
type device struct {
	id           DeviceID
	home         NodeID
	origin, peer movingMean
	reads        uint64
	queueSet     *queueSet
}

func (n *Node) device(id DeviceID) *device {
	if n.last != nil && n.last.id == id {
		return n.last
	}
	d := n.devices[id]
	if d == nil {
		d = &device{id: id}
		d.queueSet = n.holdings.queueSetFor(d, n.strategy.storageAware())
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

// fasterThanPeers reports whether d's origin is so fast that d is left out of
// cooperation. A near tie goes to the peers, because the origin would slow down
// if it had to take their load.
func (n *Node) fasterThanPeers(d *device) bool {
	const fewReads = 16
	limit := d.peer.or(0) * 3 / 4
	if n.jittery && d.peer.reads < fewReads {
		limit /= 2 // With few samples, one stall may be most of the mean.
	}
	return n.strategy.Measured && d.origin.known() && d.origin.or(0) < limit
}

// rereadsCheaply reports whether this node is d's home, has never timed a peer,
// and finds the origin fast. Such a home does not forward its victims, which
// would share its link with the reads that other nodes wait for.
func (n *Node) rereadsCheaply(d *device) bool {
	return n.strategy.Measured && d.home == n.self && !d.peer.known() && d.origin.known() && d.origin.or(0) < assumedPeerCost
}

// observePeer records the time of a read from a peer. On a jittery node one
// stall raises the estimate only a little, but a peer that stays slow raises it
// tenfold within about twenty reads.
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
	case n.fasterThanPeers(d):
		// Probes take about an eighth of the time.
		return uint64(min(8*d.peer.or(0)/max(d.origin.or(0), 1), probeEvery))
	default:
		// Probe less in a larger cluster, so that all nodes' probes together stay a small
		// part of one node's reads.
		return probeEvery * uint64(max(len(n.members.ids), 1))
	}
}

// asksPeers decides whether one read tries the peers or goes straight to the origin.
func (n *Node) asksPeers(d *device) bool {
	if n.strategy.locate == nowhere {
		return false
	}
	d.reads++
	probe := n.strategy.Measured && d.reads%n.probeInterval(d) == 0
	if n.fasterThanPeers(d) {
		return probe
	}
	// Do not probe an origin that is far slower than the peers.
	return !probe || d.origin.or(0) > 4*d.peer.or(0)
}

// pageCosts returns how much longer a read of d takes after a duplicate is lost,
// and after a singlet is lost.
func (n *Node) pageCosts(d *device) (duplicate, singlet time.Duration) {
	switch {
	case n.strategy.yield != leastWorth:
		return 1, 1
	case !n.strategy.storageAware():
		return assumedPeerCost, assumedOriginCost - assumedPeerCost
	}
	origin := d.origin.or(assumedOriginCost)
	peer := min(d.peer.or(assumedPeerCost), origin)
	singlet = max(origin-peer, peer)
	if n.jittery {
		// On busy hosts, peers seem nearly as slow as the origin. Favour singlets anyway,
		// because the origin is shared by every node.
		return min(peer, singlet/singletWeight), singlet
	}
	return peer, singlet
}

// quote is another node's price, and when it was received.
type quote struct {
	worth Worth
	at    time.Duration
}

func (q quote) aged(now time.Duration) Worth { return Worth{q.worth.Cost, q.worth.Age + now - q.at} }

// prices holds the other nodes' latest prices. They are CCM's age hints,
// weighted by cost, and travel in messages that are sent anyway.
type prices struct {
	quotes map[NodeID]quote
	lowest NodeID // the cheapest node found by the last search
	market quote  // the lowest price on other nodes, as a directory last reported it
}

// quotesSampled bounds a search for the lowest price in a large cluster.
const quotesSampled = 8

// comparesWorth reports whether a forwarded page keeps its age, and is refused
// by a node whose pages are all worth more.
func (s *Strategy) comparesWorth() bool { return s.place == lowestPrice || s.place == oldestPeer }

func (s *Strategy) usesPrices() bool { return s.comparesWorth() || s.place == homeSpills }

// recordContact notes that a node is alive, and records its price.
func (n *Node) recordContact(from NodeID, price Worth) {
	if len(n.unanswered) > 0 {
		delete(n.unanswered, from)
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
	_, worth := n.nextVictim()
	return worth
}

// lowestQuote returns the cheapest of a sample of members other than except, or
// zero. A member that has sent no price yet counts as having free frames.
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
