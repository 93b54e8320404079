package coop

// On real hosts each message costs processor time at both ends, which the
// simulator's network leaves out. So a jittery node under auto sends fewer:
//
//   - A page's master copy stays where it is, and a reader's copy is a duplicate.
//   - A node drops a duplicate rather than forward a singlet, unless a peer has room.
//   - A node that misses a page again goes straight to its last supplier, and the
//     directory hears nothing of that copy.
//
// Its messages are those of any other node under auto, so the two kinds mix.

const (
	// A shortcut stands for shortcutPages neighbouring pages. The table has room
	// for 4 GiB of 4 KiB pages, and takes 1 MiB.
	shortcutPages = 16
	shortcutSlots = 1 << 16
)

// shortcut is the peer that last supplied some pages. A newer one overwrites it.
type shortcut struct {
	key      uint64
	supplier NodeID
}

func (n *Node) savesMessages() bool { return n.shortcuts != nil }

func (n *Node) shortcutOf(p Page) (*shortcut, uint64) {
	key := mix(mix(mix(mix(uint64(p.Object.Device))+p.Object.ID)+p.Object.Version) + uint64(p.Index/shortcutPages))
	return &n.shortcuts[key%shortcutSlots], key
}

// setShortcut forgets the supplier of e if supplier is zero.
func (n *Node) setShortcut(e Extent, supplier NodeID) {
	if n.savesMessages() {
		place, key := n.shortcutOf(e.Page(0))
		*place = shortcut{key, supplier}
	}
}

// takeShortcut fetches a stripe from its last supplier, or else asks the directory.
// A home's lookup comes first, since its directory spreads readers over the peers.
func (n *Node) takeShortcut(calls []Call, call Call) []Call {
	if !n.savesMessages() || n.device(call.Extent.Object.Device).home != 0 {
		return n.askKeeper(calls, call)
	}
	place, key := n.shortcutOf(call.Extent.Page(0))
	if place.key != key || !n.members.has(place.supplier) || n.suspect(place.supplier) {
		return n.askKeeper(calls, call)
	}
	call.byShortcut = true
	return n.askHolder(calls, call, Holder{Node: place.supplier})
}
