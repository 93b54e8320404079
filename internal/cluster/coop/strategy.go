package coop

import (
	"fmt"
	"strings"
)

// Default is the strategy used when none is named.
const Default = "auto"

// locateRule says how a copy is found.
type locateRule uint8

const (
	nowhere      locateRule = iota
	anyHolder               // the directory supplies from its own cache, or names a holder at random
	holderInTurn            // the directory names the holders, itself among them, round robin
	newestHolder            // the directory names the last reader, so each reader serves one other
	hashedOwner             // as anyHolder, at a member chosen by hashing even if the device has a home
	hintChain               // follow hints from node to node, starting with this node's or the home's
	ownHints                // look only where this node forwarded the page
)

// serveRule says what supplying a peer does to the supplier's copy.
type serveRule uint8

const (
	unchanged   serveRule = iota
	renew                 // it counts as a local hit
	demote                // it is dropped next, unless it is hit first
	dropCopy              // it is dropped
	guestLeaves           // it is dropped if it was held only for others
	becomeCopy            // it becomes a duplicate, and the reader's copy the master
	copyIfHit             // as becomeCopy if it has ever been hit here, else as demote
)

// placeRule says where a victim goes.
type placeRule uint8

const (
	discard     placeRule = iota
	randomPeer            // a singlet goes to any member
	richestPeer           // a singlet replaces the page with the most copies, else as randomPeer
	lowestPrice           // a singlet replaces the page worth least anywhere, by the directory's hints
	oldestPeer            // a master goes to the member with the oldest page, by this node's hints
	homeSpills            // as oldestPeer, but only the home's victims
	toOwner               // victims are dropped, but a page from the origin is copied to its hashed owner
	toPartner             // every victim goes to one idle node
)

// yieldRule says which page is dropped to make room for a forwarded one. The
// rules from copiesFirst on also apply to the node's own reads.
type yieldRule uint8

const (
	oldestPage  yieldRule = iota
	sparesOwn             // the oldest duplicate, or else the oldest guest
	copiesFirst           // duplicates beyond the local share, then the oldest page
	leastWorth            // the lowest cost for its age
)

// Strategy is one choice of each rule: how copies are found, what supplying
// does, where victims go, and which page makes room.
type Strategy struct {
	Name string
	// Live strategies are offered by the daemon. The others are for comparison, and some
	// need the simulator's help, as the last four fields describe.
	Live bool
	// Measured strategies leave a device out of cooperation while its origin is faster
	// than the peers. A driver may set this on any strategy.
	Measured bool

	locate locateRule
	serve  serveRule
	place  placeRule
	yield  yieldRule

	chances    int     // how often an unused page is forwarded
	localShare float64 // the part of the cache for the node's own reads; the rest is the cluster's
	midInsert  bool    // a page from a peer starts half way to eviction
	lateNotice bool    // discard notices wait for a full queue or a failed fetch
	noNotice   bool

	Partnered   bool // each node has an idle partner of its own size
	Doubled     bool // each node has twice the memory
	PageAtATime bool // the disks serve single pages in order of arrival
	Dispatched  bool // a Dispatcher moves each request, and every node has every file on disk
}

var strategies = []Strategy{
	{Name: "auto", Live: true, Measured: true, locate: newestHolder, serve: copyIfHit, place: lowestPrice, yield: leastWorth, chances: 4},

	// Dahlin, Wang, Anderson and Patterson, "Cooperative Caching", 1994.
	{Name: "none"},
	{Name: "direct", locate: ownHints, serve: dropCopy, place: toPartner, chances: 1, Partnered: true},
	{Name: "greedy", Live: true, locate: anyHolder},
	{Name: "central", locate: anyHolder, serve: renew, place: homeSpills, yield: copiesFirst, chances: 1, localShare: 0.2},
	// This is the 2010 paper's version. The original, next, is more careful about which
	// page makes room.
	{Name: "n-chance", Live: true, locate: anyHolder, place: randomPeer, chances: 2},
	{Name: "n-chance-94", locate: newestHolder, serve: becomeCopy, place: randomPeer, yield: sparesOwn, chances: 2},
	{Name: "hash", Live: true, locate: hashedOwner, serve: renew, place: toOwner, yield: copiesFirst, localShare: 0.2},
	{Name: "weighted-lru", locate: newestHolder, serve: becomeCopy, place: lowestPrice, yield: leastWorth, chances: 4},
	{Name: "best", locate: anyHolder, serve: renew, place: homeSpills, yield: copiesFirst, chances: 1, localShare: 0.5, Doubled: true},

	// Anderson, Hoover and Li, "New Algorithms for File System Cooperative Caching", 2010.
	{Name: "d-lru", locate: anyHolder},
	{Name: "c-lru-r", Live: true, locate: anyHolder, serve: demote},
	{Name: "c-lru-l", locate: anyHolder, midInsert: true},
	{Name: "c-lru-lr", locate: anyHolder, serve: demote, midInsert: true},
	{Name: "robinhood", Live: true, locate: anyHolder, serve: guestLeaves, place: richestPeer, chances: 2},
	{Name: "one-copy", locate: newestHolder, serve: dropCopy},

	// Xu and Fleisch, "NFS-cc: Tuning NFS for Concurrent Read Sharing", 2004.
	{Name: "nfs-cc", Live: true, locate: holderInTurn, lateNotice: true},
	{Name: "nfs-cc-silent", locate: holderInTurn, noNotice: true},

	// The Cooperative Caching Middleware, and the server that it was compared with.
	{Name: "ccm-basic", locate: hintChain, serve: renew, place: oldestPeer, chances: 4, PageAtATime: true},
	{Name: "ccm-ds", locate: hintChain, serve: renew, place: oldestPeer, chances: 4},
	{Name: "ccm", Live: true, locate: hintChain, serve: renew, place: oldestPeer, yield: copiesFirst, chances: 4},
	{Name: "l2s", Dispatched: true},
}

// Names lists every strategy.
func Names() []string { return names(false) }

// LiveNames lists the strategies that the daemon offers.
func LiveNames() []string { return names(true) }

func names(live bool) []string {
	var list []string
	for _, s := range strategies {
		if s.Live || !live {
			list = append(list, s.Name)
		}
	}
	return list
}

// Parse returns the strategy with that name; "" is Default.
func Parse(name string) (Strategy, error) { return parse(name, false) }

// ParseLive is Parse for the strategies that the daemon offers.
func ParseLive(name string) (Strategy, error) { return parse(name, true) }

func parse(name string, live bool) (Strategy, error) {
	if name == "" {
		name = Default
	}
	for _, s := range strategies {
		if s.Name == name && (s.Live || !live) {
			return s, nil
		}
	}
	return Strategy{}, fmt.Errorf("unknown cooperative strategy %q: choose from %s", name, strings.Join(names(live), ", "))
}

// Forwards reports whether the strategy ever needs a victim's bytes.
func (s Strategy) Forwards() bool { return s.place != discard && s.place != toOwner }

// hasDirectory reports whether holders report to a directory.
func (s *Strategy) hasDirectory() bool {
	return s.locate != nowhere && s.locate != hintChain && s.locate != ownHints
}

// passesMaster reports whether the newest reader's copy is the one to preserve.
func (s *Strategy) passesMaster() bool { return s.serve == becomeCopy || s.serve == copyIfHit }

// storageAware reports whether pages are valued by their device's measured cost.
func (s *Strategy) storageAware() bool { return s.Measured && s.yield == leastWorth }

// NeedsServer reports whether the strategy works only with a home that lends no
// memory itself.
func (s Strategy) NeedsServer() bool { return s.place == homeSpills }
