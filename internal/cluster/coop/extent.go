package coop

import "iter"

// StripePages is the unit in which the directory is spread over the members.
// No extent in a message crosses a multiple of it.
const StripePages = 64

// DeviceID names a device, the same on every node.
type DeviceID uint64

// Object is one version of a file or block device, named the same on every node.
type Object struct {
	Device  DeviceID
	ID      uint64
	Version uint64
}

// Page names one page of an object.
type Page struct {
	Object Object
	Index  int64
}

// Extent is a run of pages of one object.
type Extent struct {
	Object Object
	First  int64
	Count  int
}

// Extent returns the extent of p alone.
func (p Page) Extent() Extent { return Extent{p.Object, p.Index, 1} }

// End returns the index after the last page.
func (e Extent) End() int64 { return e.First + int64(e.Count) }

// Page returns the i'th page of e.
func (e Extent) Page(i int) Page { return Page{e.Object, e.First + int64(i)} }

// Pages yields the pages in rising order.
func (e Extent) Pages() iter.Seq[Page] {
	return func(yield func(Page) bool) {
		for i := range e.Count {
			if !yield(e.Page(i)) {
				return
			}
		}
	}
}

// Stripes yields e cut at the multiples of StripePages.
func (e Extent) Stripes() iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		for e.Count > 0 {
			count := min(e.Count, StripePages-int(e.First%StripePages))
			if !yield(Extent{e.Object, e.First, count}) {
				return
			}
			e.First += int64(count)
			e.Count -= count
		}
	}
}

// valid reports whether e may appear in a message.
func (e Extent) valid() bool {
	return e.First >= 0 && e.Count > 0 && e.Count <= StripePages-int(e.First%StripePages)
}

// precedes reports whether p is the page right after e, in the same stripe.
func (e Extent) precedes(p Page) bool {
	return p.Index == e.End() && p.Index%StripePages != 0 && p.Object == e.Object
}

// AppendPage adds p to a list of extents, lengthening the last if it can.
func AppendPage(list []Extent, p Page) []Extent {
	if last := len(list) - 1; last >= 0 && list[last].precedes(p) {
		list[last].Count++
		return list
	}
	return append(list, p.Extent())
}
