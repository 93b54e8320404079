package coop

import "slices"

// NodeID identifies one run of a node. A restarted node takes a new one, so that
// the others forget its old cache and refill its directory. Zero means no node.
type NodeID uint64

// Stripes are hashed to buckets and buckets to members, so that the choice
// among a thousand members is made once for each bucket.
const ownerBuckets = 1 << 16

// Members is one view of the nodes that lend memory. Nodes whose calls are
// serialised together may share one.
type Members struct {
	ids    []NodeID
	owners []int32 // for each bucket, 1 + its owner's index in ids, or 0 if not computed yet
}

// NewMembers returns a view of the given nodes, in any order.
func NewMembers(ids []NodeID) *Members {
	return &Members{ids: slices.Compact(slices.Sorted(slices.Values(ids)))}
}

func (m *Members) has(id NodeID) bool {
	_, found := slices.BinarySearch(m.ids, id)
	return found
}

// owner chooses a member for p's stripe by rendezvous hashing: when a member
// comes or goes, only its own share moves. It returns zero if there are none.
func (m *Members) owner(p Page) NodeID {
	if len(m.ids) == 0 {
		return 0
	}
	if m.owners == nil {
		m.owners = make([]int32, ownerBuckets)
	}
	bucket := mix(mix(mix(uint64(p.Object.Device))^p.Object.ID)^uint64(p.Index/StripePages)) % ownerBuckets
	if m.owners[bucket] == 0 {
		var best uint64
		salt := mix(bucket)
		for i, id := range m.ids {
			if score := mix(salt ^ uint64(id)); score >= best {
				best, m.owners[bucket] = score, int32(i+1)
			}
		}
	}
	return m.ids[m.owners[bucket]-1]
}

// mix is the SplitMix64 step. All nodes must agree on it, so it is part of the
// peer protocol.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
