package coop

import (
	"math/rand/v2"
	"time"
)

// DefaultDirectoryCopies bounds a directory at about 110 MiB, which lists
// 4 GiB of 4 KiB pages.
const DefaultDirectoryCopies = 1 << 20

// Cache is a node's view of its own cache. No method may block for long, or call
// back into the Node.
type Cache interface {
	// Holds reports whether the page is cached, complete and clean.
	Holds(Page) bool
	// Used reports whether the page has had a local hit since it came in, or
	// since Used was last asked about it.
	Used(Page) bool
	// Touch renews the page in the cache's own order, as a hit would.
	Touch(Page)
	// Drop frees the page's frame, and reports whether the page is now absent.
	// It may refuse. What it drops is not reported to Evicted.
	Drop(Page) bool
	// Free returns the number of free frames.
	Free() int
}

// Config describes a node.
type Config struct {
	Self     NodeID
	Strategy Strategy
	Cache    Cache
	// DirectoryCopies limits the copies listed in this node's part of the
	// directory. Zero is DefaultDirectoryCopies.
	DirectoryCopies int
	Seed            uint64
	// Partner is the node that takes the victims under a Partnered strategy.
	Partner NodeID
	// Jittery says that timings have outliers, as on real hosts. The node then trusts
	// each timing less, and leans toward using its peers and keeping singlets.
	Jittery bool
}

// Node runs the strategy for one node. It routes the node's reads, tracks the
// role of each page in its cache, and keeps its part of the directory.
type Node struct {
	self     NodeID
	partner  NodeID
	strategy Strategy
	jittery  bool
	cache    Cache
	random   *rand.Rand
	now      time.Duration

	members *Members
	devices map[DeviceID]*device
	last    *device

	holdings   holdings
	directory  directory
	shortcuts  []shortcut // nil unless the node saves messages
	notices    notices
	prices     prices
	unanswered map[NodeID]int // for each holder, how many fetches it has not answered
	fills      uint64
	outbox     []Call
}

// New returns a node that is the only member.
func New(c Config) *Node {
	if c.DirectoryCopies <= 0 {
		c.DirectoryCopies = DefaultDirectoryCopies
	}
	var shortcuts []shortcut
	if c.Jittery && c.Strategy.serve == copyIfHit {
		c.Strategy.serve, shortcuts = renew, make([]shortcut, shortcutSlots)
	}
	return &Node{
		shortcuts:  shortcuts,
		self:       c.Self,
		partner:    c.Partner,
		strategy:   c.Strategy,
		jittery:    c.Jittery,
		cache:      c.Cache,
		random:     rand.New(rand.NewPCG(c.Seed, uint64(c.Self))),
		members:    NewMembers([]NodeID{c.Self}),
		devices:    map[DeviceID]*device{},
		directory:  directory{limit: c.DirectoryCopies},
		notices:    notices{changed: map[NodeID][]Extent{}},
		prices:     prices{quotes: map[NodeID]quote{}},
		unanswered: map[NodeID]int{},
	}
}

// SetMembers replaces the set of nodes that lend memory and share the
// directory, which normally includes this one. It takes time in proportion to
// the cache and the directory.
func (n *Node) SetMembers(m *Members) {
	old := n.members
	n.moveDirectory(func() { n.members = m })
	left := func(id NodeID) bool { return id != n.self && old.has(id) && !m.has(id) }
	n.directory.unlistAll(left)
	for _, id := range old.ids {
		if left(id) {
			delete(n.prices.quotes, id)
			delete(n.unanswered, id)
		}
	}
}

// SetHome names a device's home, which keeps its directory. Zero, the default,
// makes the device a shared origin.
func (n *Node) SetHome(id DeviceID, home NodeID) {
	if d := n.device(id); d.home != home {
		n.moveDirectory(func() { d.home = home })
	}
}

// moveDirectory applies a change that gives parts of the directory new keepers.
// It then tells those keepers what this node holds, and forgets the parts that
// this node no longer keeps.
func (n *Node) moveDirectory(change func()) {
	before := make([]NodeID, len(n.holdings.rows))
	for s, p := range n.holdings.all() {
		before[s] = n.keeper(p)
	}
	change()
	if !n.strategy.hasDirectory() {
		return
	}
	for s, p := range n.directory.all() {
		if n.keeper(p) != n.self {
			n.directory.forget(s)
		}
	}
	for s, p := range n.holdings.all() {
		if n.keeper(p) != before[s] {
			n.queueNotice(p)
		}
	}
	n.flushNotices()
}

// keeper returns the node that keeps p's part of the directory.
func (n *Node) keeper(p Page) NodeID {
	if home := n.device(p.Object.Device).home; home != 0 && n.strategy.locate != hashedOwner {
		return home
	}
	if owner := n.members.owner(p); owner != 0 {
		return owner
	}
	return n.self
}

// Outbox returns the background calls made since it was last called.
func (n *Node) Outbox() []Call {
	if n.notices.pages >= noticeBatch {
		n.flushNotices()
	}
	calls := n.outbox
	n.outbox = nil
	return calls
}

// Handle answers another node's request.
func (n *Node) Handle(now time.Duration, req Request) Reply {
	n.now = now
	n.recordContact(req.From, req.Price)
	n.applyNotices(&req)
	reply := Reply{From: n.self}
	switch {
	case req.Kind == Lookup && req.Extent.valid():
		n.lookup(&req, &reply)
	case req.Kind == Fetch && req.Extent.valid():
		n.fetch(&req, &reply)
	case req.Kind == Offer:
		n.place(&req, &reply)
	case req.Kind == Forward:
		n.receive(&req, &reply)
	}
	n.nameMasters(reply.Parts)
	reply.Price = n.price()
	if n.strategy.place == lowestPrice && (req.Kind == Lookup || req.Kind == Offer) {
		_, reply.Market = n.lowestQuote(req.From)
	}
	return reply
}

// Resume handles the reply to a call. For a read, it returns the next calls for
// the pages that the reply did not bring. Any other work goes to the outbox.
func (n *Node) Resume(now time.Duration, call Call, reply Reply) []Call {
	n.now = now
	if reply.From != 0 {
		n.recordContact(reply.From, reply.Price)
		if call.Kind == Lookup || call.Kind == Offer {
			n.prices.market = quote{reply.Market, now}
		}
	}
	switch call.Kind {
	case Origin:
		n.device(call.Extent.Object.Device).origin.observe(now-call.started, call.Extent.Count)
	case Lookup, Fetch:
		return n.resumeRead(&call, &reply)
	case Offer:
		n.forward(reply.Victims)
	case Forward:
		n.forwarded(&call, &reply)
	case Ping:
		if reply.From == 0 {
			n.directory.unlistAll(func(id NodeID) bool { return id == call.To })
			delete(n.unanswered, call.To)
		}
	case Notice:
	}
	return nil
}

// send fills in a call's common fields and appends it to calls. A call to this
// node itself is answered at once, and the calls that follow from it are
// appended instead.
func (n *Node) send(calls []Call, call Call) []Call {
	call.From, call.Price = n.self, n.price()
	if call.Kind == Notice || !n.strategy.lateNotice {
		call.Held, call.Gone = n.takeNotices(call.To)
	}
	if call.To == n.self {
		return append(calls, n.Resume(n.now, call, n.Handle(n.now, call.Request))...)
	}
	return append(calls, call)
}

// post puts a background call in the outbox.
func (n *Node) post(to NodeID, req Request) {
	calls := n.send(nil, Call{To: to, Request: req})
	n.outbox = append(n.outbox, calls...)
}

// DirectorySize returns the copies listed at this node, location hints
// included, and about how much memory they take.
func (n *Node) DirectorySize() (copies int, bytes int64) {
	return n.directory.copies, n.directory.bytes()
}
