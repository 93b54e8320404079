package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// The protocol's numbers are fixed, and package coop's are not.
var (
	kinds = []coop.Kind{
		Request_KIND_UNSPECIFIED: coop.Origin,
		Request_LOOKUP:           coop.Lookup,
		Request_FETCH:            coop.Fetch,
		Request_OFFER:            coop.Offer,
		Request_FORWARD:          coop.Forward,
		Request_NOTICE:           coop.Notice,
		Request_PING:             coop.Ping,
	}
	verdicts = []coop.Verdict{
		Part_MISSING:  coop.Missing,
		Part_REFER:    coop.Refer,
		Part_SUPPLY:   coop.Supply,
		Part_AWAIT:    coop.Await,
		Part_UNCACHED: coop.Uncached,
		Part_LOADED:   coop.Loaded,
		Part_ACCEPT:   coop.Accept,
	}
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// lookUp returns the first entry for a number that only a later release knows.
func lookUp[T any, N ~int32](table []T, number N) T {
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

// Seal adds a checksum for each page's worth of bytes.
func Seal(bytes []byte, pageSize int) *Data {
	data := &Data{Bytes: bytes, Checksums: make([]uint32, 0, len(bytes)/pageSize+1)}
	for page := range slices.Chunk(bytes, pageSize) {
		data.Checksums = append(data.Checksums, crc32.Checksum(page, castagnoli))
	}
	return data
}

// Intact reports whether data has the length expected and matches its checksums.
func Intact(data *Data, length, pageSize int) bool {
	return len(data.GetBytes()) == length && slices.Equal(Seal(data.GetBytes(), pageSize).GetChecksums(), data.GetChecksums())
}

// EncodeExtent returns nil for an empty extent.
func EncodeExtent(e coop.Extent) *Extent {
	if e.Count == 0 {
		return nil
	}
	return &Extent{Device: uint64(e.Object.Device), Object: e.Object.ID, Version: e.Object.Version, First: e.First, Count: uint32(e.Count)}
}

// DecodeExtent returns an empty extent for nil.
func DecodeExtent(e *Extent) coop.Extent {
	object := coop.Object{Device: coop.DeviceID(e.GetDevice()), ID: e.GetObject(), Version: e.GetVersion()}
	return coop.Extent{Object: object, First: e.GetFirst(), Count: int(e.GetCount())}
}

func encodeWorth(w coop.Worth) *Worth {
	if w == (coop.Worth{}) {
		return nil
	}
	return &Worth{Cost: int64(w.Cost), Age: int64(w.Age)}
}

func decodeWorth(w *Worth) coop.Worth {
	return coop.Worth{Cost: time.Duration(w.GetCost()), Age: time.Duration(w.GetAge())}
}

func encodeVictim(v coop.Victim) *Victim {
	return &Victim{
		Extent: EncodeExtent(v.Extent), Worth: encodeWorth(v.Worth), Chances: uint32(v.Chances),
		To: uint64(v.To), Displace: each(v.Displace, EncodeExtent),
	}
}

func decodeVictim(v *Victim) coop.Victim {
	return coop.Victim{
		Extent: DecodeExtent(v.GetExtent()), Worth: decodeWorth(v.GetWorth()), Chances: int(v.GetChances()),
		To: coop.NodeID(v.GetTo()), Displace: each(v.GetDisplace(), DecodeExtent),
	}
}

// EncodeRequest addresses a request to one run of a node.
func EncodeRequest(to coop.NodeID, r *coop.Request) *Request {
	return &Request{
		Kind: Request_Kind(slices.Index(kinds, r.Kind)), From: uint64(r.From), To: uint64(to),
		Extent: EncodeExtent(r.Extent), Fill: r.Fill, Tried: uint64(r.Tried),
		Victims: each(r.Victims, encodeVictim),
		Held:    each(r.Held, EncodeExtent), Gone: each(r.Gone, EncodeExtent),
		Silent: uint64(r.Silent), Price: encodeWorth(r.Price),
	}
}

// DecodeRequest leaves out the bytes of any pages.
func DecodeRequest(r *Request) coop.Request {
	return coop.Request{
		Kind: lookUp(kinds, r.GetKind()), From: coop.NodeID(r.GetFrom()),
		Extent: DecodeExtent(r.GetExtent()), Fill: r.GetFill(), Tried: coop.NodeID(r.GetTried()),
		Victims: each(r.GetVictims(), decodeVictim),
		Held:    each(r.GetHeld(), DecodeExtent), Gone: each(r.GetGone(), DecodeExtent),
		Silent: coop.NodeID(r.GetSilent()), Price: decodeWorth(r.GetPrice()),
	}
}

func encodePart(p coop.Part) *Part {
	part := &Part{Pages: &Pages{Extent: EncodeExtent(p.Extent)}, Verdict: Part_Verdict(slices.Index(verdicts, p.Verdict))}
	for _, h := range p.Holders {
		if h.Node != 0 {
			part.Holders = append(part.Holders, &Holder{Node: uint64(h.Node), Fill: h.Fill})
		}
	}
	return part
}

func decodePart(p *Part) coop.Part {
	part := coop.Part{Extent: DecodeExtent(p.GetPages().GetExtent()), Verdict: lookUp(verdicts, p.GetVerdict())}
	copy(part.Holders[:], each(p.GetHolders(), func(h *Holder) coop.Holder {
		return coop.Holder{Node: coop.NodeID(h.GetNode()), Fill: h.GetFill()}
	}))
	return part
}

// EncodeReply leaves it to the caller to attach the bytes of any pages.
func EncodeReply(r *coop.Reply) *Reply {
	return &Reply{
		From: uint64(r.From), Parts: each(r.Parts, encodePart), Victims: each(r.Victims, encodeVictim),
		Price: encodeWorth(r.Price), Market: encodeWorth(r.Market),
	}
}

// DecodeReply returns the zero Reply for nil.
func DecodeReply(r *Reply) coop.Reply {
	return coop.Reply{
		From: coop.NodeID(r.GetFrom()), Parts: each(r.GetParts(), decodePart), Victims: each(r.GetVictims(), decodeVictim),
		Price: decodeWorth(r.GetPrice()), Market: decodeWorth(r.GetMarket()),
	}
}

// Digest hashes a name and numbers to 128 bits. It is part of the protocol.
func Digest(name string, numbers ...uint64) (high, low uint64) {
	text := append(binary.BigEndian.AppendUint64(nil, uint64(len(name))), name...)
	for _, number := range numbers {
		text = binary.BigEndian.AppendUint64(text, number)
	}
	sum := sha256.Sum256(text)
	return binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:])
}

// NewID returns a random number that is not zero, which stands for none.
func NewID() uint64 { return rand.Uint64() | 1 }
