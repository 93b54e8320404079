package coop

import "time"

// MaxHops limits the nodes that one read asks before it goes to the origin.
const MaxHops = 8

// Kind says what a call asks for.
type Kind uint8

// The first three kinds are steps of a read. The rest are background calls.
const (
	Origin  Kind = iota // not sent: read Extent from the device, or through its home
	Lookup              // asks the directory where Extent is
	Fetch               // asks a holder for Extent
	Offer               // asks the directory which Victims are singlets, and where to put them
	Forward             // carries the bytes of Victims
	Notice              // carries only corrections for the directory, and a price
	Ping                // checks on a node that did not answer others
)

// Call is one thing for the driver to do. It is never addressed to the node
// that made it. Its unexported fields stay with the caller, for Resume.
type Call struct {
	To NodeID
	Request

	started    time.Duration // when the read began
	sent       time.Duration // when this Fetch was sent
	hops       int
	fallback   Holder
	byShortcut bool // the directory has not been asked
}

// Request is the part of a call that is sent to the other node.
type Request struct {
	Kind Kind
	From NodeID

	Extent Extent
	// Fill is the serial number of a read. In a Lookup, it is the sender's read. In a
	// Fetch, it is the receiver's latest read that the directory had seen. The receiver
	// waits for no later read, so two nodes cannot wait for each other.
	Fill uint64
	// Tried is a node that the directory named, but that did not have the pages.
	Tried NodeID

	Victims []Victim

	// Held and Gone correct the receiver's directory about the sender's cache.
	Held, Gone []Extent
	// Silent is a holder that did not answer the sender.
	Silent NodeID
	// Price is the worth of the page that the sender would give up first.
	Price Worth
}

// Victim is a run of evicted pages that may be forwarded to another node.
type Victim struct {
	Extent  Extent
	Worth   Worth
	Chances int // forwards left, this one included
	// To and Displace are set in the reply to an Offer. They name the node to forward
	// to, and the duplicates that it should drop to make room.
	To       NodeID
	Displace []Extent
}

// Worth is the value of keeping a page: Cost divided by Age. The time since the
// page's last use stands in for the time until its next. A free frame has the
// zero Worth.
type Worth struct {
	Cost time.Duration // how much longer the next read takes if the page is dropped
	Age  time.Duration
}

func (w Worth) rate() float64 { return float64(w.Cost) / float64(max(w.Age, 1)) }

// Reply answers a Request. The zero Reply stands for no answer.
type Reply struct {
	From NodeID
	// Parts cover the Extent of a Lookup or Fetch exactly, in order. For a Forward they
	// list the pages accepted.
	Parts []Part
	// Victims are those of an Offer that are worth forwarding.
	Victims []Victim
	// Price is as in Request. Market is the lowest price known of other nodes.
	Price, Market Worth
}

// Verdict says what became of part of a request.
type Verdict uint8

// The possible verdicts.
const (
	// Missing pages are not on this node, and it knows of no other holder.
	Missing Verdict = iota
	// Refer names the holders to ask.
	Refer
	// Supply pages are in the cache; the driver attaches them.
	Supply
	// Await pages are being read into this node's cache, and the driver attaches them
	// when they arrive. It must wait only for those pages, or at most for their stripe,
	// because the rest of the same read may be waiting for the node that asked.
	Await
	// Uncached pages are in no cache: the asker is to read the origin, and is
	// already listed as their holder.
	Uncached
	// Loaded replaces Uncached when the driver at a device's home reads the pages from
	// the origin and attaches them, to save a round trip. It must not call Miss for
	// them, which would lead back to the node that asked.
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
	// Holders, for Refer, are the node to ask and perhaps a second choice. For Supply,
	// the first may name the holder of the master copy.
	Holders [2]Holder
}

// Holder is a node thought to hold a page, or to be fetching it in its read
// numbered Fill.
type Holder struct {
	Node NodeID
	Fill uint64
}

// add appends the verdict on one page. It extends the last part if that has the
// same verdict and holders.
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
