package cluster

import (
	"hash/crc32"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// The protocol's numbers are fixed, and package coop's are not.
var (
	kinds = []coop.Kind{
		wire.Request_KIND_UNSPECIFIED: coop.Origin,
		wire.Request_LOOKUP:           coop.Lookup,
		wire.Request_FETCH:            coop.Fetch,
		wire.Request_OFFER:            coop.Offer,
		wire.Request_FORWARD:          coop.Forward,
		wire.Request_NOTICE:           coop.Notice,
		wire.Request_PING:             coop.Ping,
	}
	verdicts = []coop.Verdict{
		wire.Part_MISSING:  coop.Missing,
		wire.Part_REFER:    coop.Refer,
		wire.Part_SUPPLY:   coop.Supply,
		wire.Part_AWAIT:    coop.Await,
		wire.Part_UNCACHED: coop.Uncached,
		wire.Part_LOADED:   coop.Loaded,
		wire.Part_ACCEPT:   coop.Accept,
	}
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// named takes a number from a later release for the first in the table.
func named[T any, N ~int32](table []T, number N) T {
	if number < 0 || int(number) >= len(table) {
		number = 0
	}
	return table[number]
}

func each[A, B any](list []A, convert func(A) B) []B {
	if len(list) == 0 {
		return nil
	}
	converted := make([]B, len(list))
	for i, item := range list {
		converted[i] = convert(item)
	}
	return converted
}

// seal adds a checksum for each page's worth of bytes.
func seal(bytes []byte, pageSize int) *wire.Data {
	data := &wire.Data{Bytes: bytes, Checksums: make([]uint32, 0, len(bytes)/pageSize+1)}
	for page := range slices.Chunk(bytes, pageSize) {
		data.Checksums = append(data.Checksums, crc32.Checksum(page, castagnoli))
	}
	return data
}

// intact reports whether data has the length expected and matches its checksums.
func intact(data *wire.Data, length, pageSize int) bool {
	return len(data.GetBytes()) == length && slices.Equal(seal(data.GetBytes(), pageSize).GetChecksums(), data.GetChecksums())
}

func encodeExtent(e coop.Extent) *wire.Extent {
	if e.Count == 0 {
		return nil
	}
	return &wire.Extent{Device: uint64(e.Object.Device), Object: e.Object.ID, Version: e.Object.Version, First: e.First, Count: uint32(e.Count)}
}

func decodeExtent(e *wire.Extent) coop.Extent {
	object := coop.Object{Device: coop.DeviceID(e.GetDevice()), ID: e.GetObject(), Version: e.GetVersion()}
	return coop.Extent{Object: object, First: e.GetFirst(), Count: int(e.GetCount())}
}

func encodeWorth(w coop.Worth) *wire.Worth {
	if w == (coop.Worth{}) {
		return nil
	}
	return &wire.Worth{Cost: int64(w.Cost), Age: int64(w.Age)}
}

func decodeWorth(w *wire.Worth) coop.Worth {
	return coop.Worth{Cost: time.Duration(w.GetCost()), Age: time.Duration(w.GetAge())}
}

func encodeVictim(v coop.Victim) *wire.Victim {
	return &wire.Victim{
		Extent: encodeExtent(v.Extent), Worth: encodeWorth(v.Worth), Chances: uint32(v.Chances),
		To: uint64(v.To), Displace: each(v.Displace, encodeExtent),
	}
}

func decodeVictim(v *wire.Victim) coop.Victim {
	return coop.Victim{
		Extent: decodeExtent(v.GetExtent()), Worth: decodeWorth(v.GetWorth()), Chances: int(v.GetChances()),
		To: coop.NodeID(v.GetTo()), Displace: each(v.GetDisplace(), decodeExtent),
	}
}

func encodeRequest(to coop.NodeID, r *coop.Request) *wire.Request {
	return &wire.Request{
		Kind: wire.Request_Kind(slices.Index(kinds, r.Kind)), From: uint64(r.From), To: uint64(to),
		Extent: encodeExtent(r.Extent), Fill: r.Fill, Tried: uint64(r.Tried),
		Victims: each(r.Victims, encodeVictim),
		Held:    each(r.Held, encodeExtent), Gone: each(r.Gone, encodeExtent),
		Silent: uint64(r.Silent), Price: encodeWorth(r.Price),
	}
}

func decodeRequest(r *wire.Request) coop.Request {
	return coop.Request{
		Kind: named(kinds, r.GetKind()), From: coop.NodeID(r.GetFrom()),
		Extent: decodeExtent(r.GetExtent()), Fill: r.GetFill(), Tried: coop.NodeID(r.GetTried()),
		Victims: each(r.GetVictims(), decodeVictim),
		Held:    each(r.GetHeld(), decodeExtent), Gone: each(r.GetGone(), decodeExtent),
		Silent: coop.NodeID(r.GetSilent()), Price: decodeWorth(r.GetPrice()),
	}
}

func encodePart(p coop.Part) *wire.Part {
	part := &wire.Part{Pages: &wire.Pages{Extent: encodeExtent(p.Extent)}, Verdict: wire.Part_Verdict(slices.Index(verdicts, p.Verdict))}
	for _, h := range p.Holders {
		if h.Node != 0 {
			part.Holders = append(part.Holders, &wire.Holder{Node: uint64(h.Node), Fill: h.Fill})
		}
	}
	return part
}

func decodePart(p *wire.Part) coop.Part {
	part := coop.Part{Extent: decodeExtent(p.GetPages().GetExtent()), Verdict: named(verdicts, p.GetVerdict())}
	copy(part.Holders[:], each(p.GetHolders(), func(h *wire.Holder) coop.Holder {
		return coop.Holder{Node: coop.NodeID(h.GetNode()), Fill: h.GetFill()}
	}))
	return part
}

func encodeReply(r *coop.Reply) *wire.Reply {
	return &wire.Reply{
		From: uint64(r.From), Parts: each(r.Parts, encodePart), Victims: each(r.Victims, encodeVictim),
		Price: encodeWorth(r.Price), Market: encodeWorth(r.Market),
	}
}

// decodeReply makes the zero Reply of nil.
func decodeReply(r *wire.Reply) coop.Reply {
	return coop.Reply{
		From: coop.NodeID(r.GetFrom()), Parts: each(r.GetParts(), decodePart), Victims: each(r.GetVictims(), decodeVictim),
		Price: decodeWorth(r.GetPrice()), Market: decodeWorth(r.GetMarket()),
	}
}
