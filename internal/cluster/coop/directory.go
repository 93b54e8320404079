package coop

import (
	"math/bits"
	"slices"
	"unsafe"
)

// maxHolders bounds the work for a page that every node holds. Beyond it the
// earliest holder is forgotten.
const maxHolders = 32

type listing struct {
	holders []Holder // earliest first
	turn    uint32
}

// directory lists the holders of pages. Once it lists more copies than its
// limit, it forgets the least recently listed pages. Strategies without a
// directory use this type for their location hints, with one holder for each
// page.
type directory struct {
	table[listing]
	copies, limit int

	recency      queue
	recencyLinks links

	// byCopies[n] queues the pages that have n holders, for n from two up. Bit n of
	// nonEmpty is set if that queue has any, so the page with the most copies is found
	// in constant time.
	byCopies      [maxHolders + 1]queue
	byCopiesLinks links
	nonEmpty      uint64
}

// holders returns p's holders, valid until the next change.
func (d *directory) holders(p Page) []Holder {
	if s := d.find(p); s != 0 {
		return d.at(s).holders
	}
	return nil
}

func holderIndex(holders []Holder, id NodeID) int {
	for i := range holders {
		if holders[i].Node == id {
			return i
		}
	}
	return -1
}

// list makes h the newest holder of p.
func (d *directory) list(p Page, h Holder) {
	s := d.find(p)
	if s == 0 {
		s = d.add(p)
		d.at(s).turn = 0
	} else {
		d.recencyLinks.remove(&d.recency, s)
	}
	d.recencyLinks.pushBack(&d.recency, s)

	holders := d.at(s).holders
	if i := holderIndex(holders, h.Node); i >= 0 {
		holders = slices.Delete(holders, i, i+1)
	} else if len(holders) == maxHolders {
		holders = slices.Delete(holders, 0, 1)
	}
	d.setHolders(s, append(holders, h))
	for d.copies > d.limit {
		d.forget(d.recency.front)
	}
}

// setOnlyHolder makes h the only holder of p.
func (d *directory) setOnlyHolder(p Page, h Holder) {
	d.forgetPage(p)
	d.list(p, h)
}

func (d *directory) unlist(p Page, id NodeID) {
	if s := d.find(p); s != 0 {
		d.unlistAt(s, id)
	}
}

func (d *directory) unlistAt(s slot, id NodeID) {
	holders := d.at(s).holders
	if i := holderIndex(holders, id); i >= 0 {
		d.setHolders(s, slices.Delete(holders, i, i+1))
	}
}

// unlistAll forgets every holder for which gone returns true.
func (d *directory) unlistAll(gone func(NodeID) bool) {
	for s := range d.all() {
		d.setHolders(s, slices.DeleteFunc(d.at(s).holders, func(h Holder) bool { return gone(h.Node) }))
	}
}

func (d *directory) forgetPage(p Page) {
	if s := d.find(p); s != 0 {
		d.forget(s)
	}
}

func (d *directory) forget(s slot) { d.setHolders(s, d.at(s).holders[:0]) }

// setHolders replaces a page's holders, and updates copies and byCopies to
// match. It removes a row that has no holder left.
func (d *directory) setHolders(s slot, holders []Holder) {
	before, after := len(d.at(s).holders), len(holders)
	if cap(holders) > 4*(after+1) {
		// Shrink the slice, or in time every row would keep room for maxHolders.
		holders = append([]Holder(nil), holders...)
	}
	d.at(s).holders = holders
	d.copies += after - before
	if before > 1 {
		d.byCopiesLinks.remove(&d.byCopies[before], s)
		if d.byCopies[before].len == 0 {
			d.nonEmpty &^= 1 << before
		}
	}
	if after > 1 {
		d.byCopiesLinks.pushBack(&d.byCopies[after], s)
		d.nonEmpty |= 1 << after
	}
	if after == 0 {
		d.recencyLinks.remove(&d.recency, s)
		d.remove(s)
	}
}

// mostCopied returns a page with the most holders, or zero if no page has two.
func (d *directory) mostCopied() slot {
	if d.nonEmpty == 0 {
		return 0
	}
	return d.byCopies[bits.Len64(d.nonEmpty)-1].front
}

// bytes estimates the memory in use, counting 16 bytes a page for the index.
func (d *directory) bytes() int64 {
	const perPage = unsafe.Sizeof(row[listing]{}) + 2*unsafe.Sizeof(link{}) + 16
	return int64(d.len)*int64(perPage) + int64(d.copies)*int64(unsafe.Sizeof(Holder{}))
}
