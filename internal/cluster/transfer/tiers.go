package transfer

import (
	"math/rand/v2"
	"slices"
	"sync"

	"google.golang.org/grpc/mem"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// The directory lists only what is in memory: an SSD tier holds far more than it
// could list. So a node that is about to read a shared origin first asks the peers
// that have a tier for it. A home needs none of this, since its lessees' reads
// pass through its tier on their way to the origin.

// tiersAsked bounds the round trips that a read of the origin may waste.
const tiersAsked = 2

// TierReader fills p from this node's SSD tier, or reports false. id and version
// are from [NameFile], or zero for an image.
type TierReader func(id, version uint64, p []byte, off int64) bool

// offerTier lets peers read a device from this node's tier, which may be nil.
func (x *Exchange) offerTier(name string, device coop.DeviceID, tier TierReader) (withdraw func()) {
	if tier == nil {
		return func() {}
	}
	x.tiers.Store(device, tier)
	x.roster.PublishTier(name, device)
	return func() {
		x.roster.PublishTier(name, 0)
		x.tiers.Delete(device)
	}
}

// supplyFromTier answers a part of a fetch that the cache could not.
func (x *Exchange) supplyFromTier(e coop.Extent, part *wire.Part, memory *mem.BufferSlice) {
	tier, ok := x.tiers.Load(e.Object.Device)
	if !ok {
		return
	}
	data := borrow(memory, e.Count*x.pageSize)
	if tier.(TierReader)(e.Object.ID, e.Object.Version, data, e.First*int64(x.pageSize)) {
		part.Verdict, part.Pages.Data = wire.Part_SUPPLY, wire.Seal(data, x.pageSize)
	}
}

// askTiers returns the calls to the origin that no peer's tier could answer.
func (f *fill) askTiers(calls []coop.Call) []coop.Call {
	x := f.exchange
	peers := x.roster.TiersOf(f.device.ID)
	if len(peers) == 0 {
		return calls
	}
	x.mu.Lock()
	origin, peer := x.coop.Costs(f.device.ID)
	x.mu.Unlock()
	if origin > 0 && origin < peer {
		return calls
	}
	// The peer that answered last is the likeliest to have the next stripe too.
	rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	if i := slices.Index(peers, coop.NodeID(f.device.lastTier.Load())); i > 0 {
		peers[0], peers[i] = peers[i], peers[0]
	}
	answered := make([]bool, len(calls))
	var asking sync.WaitGroup
	for i, call := range calls {
		asking.Go(func() {
			answered[i] = slices.ContainsFunc(peers[:min(len(peers), tiersAsked)], func(id coop.NodeID) bool { return f.askTier(id, call.Extent) })
		})
	}
	asking.Wait()
	var rest []coop.Call
	for i, call := range calls {
		if !answered[i] {
			rest = append(rest, call)
		}
	}
	return rest
}

// askTier reports whether a peer supplied all of e.
func (f *fill) askTier(peer coop.NodeID, e coop.Extent) bool {
	x := f.exchange
	// Without a sender, the request leaves alone what the peer knows of this node.
	request := wire.EncodeRequest(peer, &coop.Request{Kind: coop.Fetch, Extent: e})
	request.NoWait = true
	answer := x.roster.Call(peer, request, f.timeout)
	reply := wire.DecodeReply(answer)
	if !reply.Tiles(e) || slices.ContainsFunc(reply.Parts, func(p coop.Part) bool { return !p.Verdict.CarriesBytes() }) {
		return false
	}
	for i, part := range reply.Parts {
		if !f.take(part.Extent, answer.GetParts()[i].GetPages()) {
			return false
		}
	}
	f.device.lastTier.Store(uint64(peer))
	f.arrived(e, true)
	return true
}
