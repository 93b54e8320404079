package coop

// On real hosts each message costs processor time at both ends, which the
// simulator's network leaves out. So a jittery node under auto sends fewer:
//
//   - A page's master copy stays where it is, and a reader's copy is a duplicate.
//   - A node drops a duplicate rather than forward a singlet, unless a peer has room.
//   - A node that misses a page again goes straight to the master copy, and the
//     directory hears nothing of the new duplicate.
//   - An evicted duplicate is offered to nobody.
//
// Its messages are those of any other node under auto, so the two kinds mix.

const (
	// A shortcut stands for shortcutPages neighbouring pages. The table has room
	// for 4 GiB of 4 KiB pages, and takes 1 MiB.
	shortcutPages = 16
	shortcutSlots = 1 << 16
)

// shortcut is the peer that is thought to have the master copy of some pages. A
// newer one overwrites it.
type shortcut struct {
	key    uint64
	master NodeID
}

func (n *Node) savesMessages() bool { return n.shortcuts != nil }

// masterStays reports whether a reader's copy is a duplicate of its supplier's.
func (n *Node) masterStays() bool { return n.savesMessages() || n.strategy.locate == hintChain }

func (n *Node) shortcutOf(p Page) (*shortcut, uint64) {
	key := mix(mix(mix(mix(uint64(p.Object.Device))+p.Object.ID)+p.Object.Version) + uint64(p.Index/shortcutPages))
	return &n.shortcuts[key%shortcutSlots], key
}

// masterOf returns the member that p's shortcut leads to, or zero.
func (n *Node) masterOf(p Page) NodeID {
	// A home's lookup comes first, since its directory spreads readers over the peers.
	if !n.savesMessages() || n.device(p.Object.Device).home != 0 {
		return 0
	}
	if place, key := n.shortcutOf(p); place.key == key && n.members.has(place.master) && !n.suspect(place.master) {
		return place.master
	}
	return 0
}

// setShortcut forgets where e is if master is zero.
func (n *Node) setShortcut(e Extent, master NodeID) {
	if !n.savesMessages() {
		return
	}
	for i := 0; i < e.Count; i += shortcutPages - int(e.Page(i).Index%shortcutPages) {
		place, key := n.shortcutOf(e.Page(i))
		*place = shortcut{key, master}
	}
}

// nameMasters adds the master copy's holder to the parts that this node supplies from
// duplicates. Those are soon dropped, so a shortcut to this node would fail.
func (n *Node) nameMasters(parts []Part) {
	for i := range parts {
		if part := &parts[i]; part.Verdict == Supply && n.savesMessages() {
			first := part.Extent.Page(0)
			if s := n.holdings.find(first); s != 0 && n.holdings.at(s).role == duplicate {
				part.Holders[0].Node = n.masterOf(first)
			}
		}
	}
}

// learnShortcut notes where to ask next time for a part that supplier has sent.
func (n *Node) learnShortcut(part Part, supplier NodeID) {
	if master := part.Holders[0].Node; master != 0 && master != n.self {
		supplier = master
	}
	n.setShortcut(part.Extent, supplier)
}

// takeShortcut fetches a stripe from its master copy, or else asks the directory.
func (n *Node) takeShortcut(calls []Call, call Call) []Call {
	master := n.masterOf(call.Extent.Page(0))
	if master == 0 {
		return n.askKeeper(calls, call)
	}
	call.byShortcut = true
	return n.askHolder(calls, call, Holder{Node: master})
}
