package coop

import "time"

// MaxHops limits the nodes that one read asks before it goes to the origin.
const MaxHops = 8

// Kind says what a call asks for.
type Kind uint8

// The first three kinds belong to reads, and the rest to the background.
const (
	Origin  Kind = iota // not sent: read Extent from the device, or through its home
	Lookup              // asks the directory where Extent is
	Fetch               // asks a holder for Extent
	Offer               // asks the directory which Victims are singlets, and where to put them
	Forward             // carries the bytes of Victims
	Notice              // carries only the fields that any request may
	Ping                // checks on a node that others found silent
)

// Call is one thing for the driver to do. It is never addressed to the node
// that made it. Its unexported fields stay with the caller, for Resume.
type Call struct {
	To NodeID
	Request

	started  time.Duration // the read
	sent     time.Duration // this Fetch
	hops     int
	fallback Holder
}

// Request is the part of a call that travels.
type Request struct {
	Kind Kind
	From NodeID

	Extent Extent
	// Fill numbers a node's reads. A Lookup gives the sender's. A Fetch gives
	// the receiver's latest that the directory had seen, and waits for no later
	// one, so that two nodes cannot wait for each other.
	Fill uint64
	// Tried is a location hint from the directory that led nowhere.
	Tried NodeID

	Victims []Victim

	// Held and Gone correct the receiver's directory about the sender's cache.
	Held, Gone []Extent
	// Silent is a holder that did not answer the sender.
	Silent NodeID
	// Price is the worth of the page that the sender would give up first.
	Price Worth
}

// Victim is a run of evicted pages in search of another cache.
type Victim struct {
	Extent  Extent
	Worth   Worth
	Chances int // forwards left, this one included
	// To and Displace are set in the reply to an Offer: the node to forward to,
	// and duplicates there that make way.
	To       NodeID
	Displace []Extent
}

// Worth is what keeping a page saves for each unit of time that it is kept,
// taking the time since its last use as the time until its next. The zero Worth
// is that of a free frame.
type Worth struct {
	Cost time.Duration // added to the next read if the page goes
	Age  time.Duration
}

func (w Worth) rate() float64 { return float64(w.Cost) / float64(max(w.Age, 1)) }

// Reply answers a Request. The zero Reply stands for no answer.
type Reply struct {
	From NodeID
	// Parts tile the Extent of a Lookup or Fetch, in order. For a Forward they
	// list the pages accepted.
	Parts []Part
	// Victims are those of an Offer that are worth forwarding.
	Victims []Victim
	// Price is as in Request. Market is the lowest price known of other nodes.
	Price, Market Worth
}

// Verdict says what became of part of a request.
type Verdict uint8

// The verdicts.
const (
	// Missing pages are not here, nor anywhere known.
	Missing Verdict = iota
	// Refer names the holders to ask.
	Refer
	// Supply pages are in the cache; the driver attaches them.
	Supply
	// Await pages are on their way here; the driver attaches them when they
	// arrive. It must wait for those pages only, or at most for their stripe:
	// the rest of the same read may be waiting for the asker.
	Await
	// Uncached pages are in no cache: the asker is to read the origin, and is
	// already listed as their holder.
	Uncached
	// Loaded is what the driver at a device's home may turn Uncached into, to
	// save a round trip, by attaching the pages from the device. It must not
	// call Miss for them, which would lead back to the asker.
	Loaded
	// Accept pages of a Forward have room in the cache; the driver stores them.
	Accept
)

// CarriesBytes reports whether a reply's part comes with its pages.
func (v Verdict) CarriesBytes() bool { return v == Supply || v == Await || v == Loaded }

// Part is the verdict on a run of pages.
type Part struct {
	Extent  Extent
	Verdict Verdict
	// Holders, for Refer, are the node to ask and perhaps a second choice.
	Holders [2]Holder
}

// Holder is a node thought to hold a page, or to be fetching it in its read
// numbered Fill.
type Holder struct {
	Node NodeID
	Fill uint64
}

// add appends the verdict on one page, as part of the last part if it is alike.
func (r *Reply) add(p Page, verdict Verdict, holders [2]Holder) {
	if len(r.Parts) > 0 {
		last := &r.Parts[len(r.Parts)-1]
		if last.Verdict == verdict && last.Extent.precedes(p) &&
			last.Holders[0].Node == holders[0].Node && last.Holders[1].Node == holders[1].Node {
			last.Extent.Count++
			for i, h := range holders {
				last.Holders[i].Fill = max(last.Holders[i].Fill, h.Fill)
			}
			return
		}
	}
	r.Parts = append(r.Parts, Part{p.Extent(), verdict, holders})
}

// Tiles reports whether the parts cover exactly e. Resume treats any other
// reply to a read as no answer, and so must a driver that takes bytes from it.
func (r *Reply) Tiles(e Extent) bool {
	next := e.First
	for _, part := range r.Parts {
		if !part.Extent.valid() || part.Extent.Object != e.Object || part.Extent.First != next {
			return false
		}
		next = part.Extent.End()
	}
	return next == e.End()
}
