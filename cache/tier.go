package cache

import (
	"bytes"
	"io"
	"slices"
)

// Tier is a level between an object's cached pages and its store, such as an SSD
// or the memory of other hosts. Every field is optional. The cache holds none of
// its locks while it calls them, so they may use [Pages]. They must not read or
// write the object itself.
type Tier struct {
	// Reader returns the reader for one fill. That reader supplies what the tier
	// has, and gets the rest from below, which is the next tier's reader or the
	// store. It must pass on parts of the slice that it was given.
	Reader func(f *Fill, below io.ReaderAt) io.ReaderAt
	// Widen may ask for more pages around a read that missed, since the tier
	// stores whole blocks. The cache passes them to Reader if it can, and does not
	// keep them itself.
	Widen func(first, end int64) (wideFirst, wideEnd int64)
	// BlockPages makes reads ahead end at a multiple of so many pages.
	BlockPages int64
	// Changing is told before the object changes a range of its store. No fill of
	// those pages runs until the change is made. An error stops the change.
	Changing func(off, length int64) error
	// Dropping is told before [Object.Drop] forgets a range. Fills may be running.
	Dropping func(off, length int64)
	// Filled is told when a fill is over: the pages from first up to end are now
	// cached, or this fill will never cache them. It hears of imported pages too.
	Filled func(first, end int64)
	// Left is told, a little later, of pages that have left the cache. They were
	// evicted by the policy, or else discarded because the store changed.
	Left func(first, end int64, evicted bool)
	// KeepVictims keeps evicted pages for a moment, for [Pages.PeekVictim].
	KeepVictims bool
}

// AddTier puts a tier below the object's other tiers, until remove is called.
// Fills that have already begun go on with the tiers that they had.
func (o *Object) AddTier(tier Tier) (remove func()) {
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	o.tierList.Store(new(append(slices.Clip(o.tiers()), &tier)))
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		o.tierList.Store(new(slices.DeleteFunc(slices.Clone(o.tiers()), func(t *Tier) bool { return t == &tier })))
	}
}

func (o *Object) tiers() []*Tier {
	if list := o.tierList.Load(); list != nil {
		return *list
	}
	return nil
}

// widen returns the pages that the tiers would like a miss to read.
func (o *Object) widen(pages span) span {
	for _, tier := range o.tiers() {
		if tier.Widen != nil {
			pages.first, pages.end = tier.Widen(pages.first, pages.end)
		}
	}
	return pages
}

// extend adds to a new fill the pages of wide that are next to it, clean and
// unclaimed. The caller holds the lock.
func (f *Fill) extend(wide span) {
	o, c := f.object, f.object.cache
	isFree := func(page int64) bool {
		_, isDirty := o.dirty[page]
		return page >= 0 && page<<c.pageShift < o.Size() && !isDirty && c.bytes(f.len()) < maxFill && o.firstClaimOn(span{page, page + 1}) == nil
	}
	for f.first > wide.first && isFree(f.first-1) {
		f.first--
	}
	for f.end < wide.end && isFree(f.end) {
		f.end++
	}
}

// announceChange tells the tiers that the store is about to change. The caller
// has a claim on the range.
func (o *Object) announceChange(off, length int64) error {
	for _, tier := range o.tiers() {
		if tier.Changing != nil {
			if err := tier.Changing(off, length); err != nil {
				return err
			}
		}
	}
	return nil
}

// reader chains the fill's tiers in front of the store.
func (f *Fill) reader() io.ReaderAt {
	var reader io.ReaderAt = f.object.store
	for _, tier := range slices.Backward(f.tiers) {
		if tier.Reader != nil {
			reader = tier.Reader(f, reader)
		}
	}
	return reader
}

// Arrived reports that a tier's reader has whole pages at off, though the rest
// of the fill may take longer. fromTier says that the store was not read for
// them, so they do not count in [Counts.ReadBytes].
func (f *Fill) Arrived(off int64, length int, fromTier bool) {
	c := f.object.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if fromTier {
		f.fromTiers += length
	}
	f.arrived = append(f.arrived, c.touched(off, int64(length)))
	f.serveWaiters()
}

// waiter is one call of [Pages.Incoming].
type waiter struct {
	page  int64
	bytes chan<- []byte
}

// serveWaiters answers those whose page has arrived, or never will. The caller
// holds the lock.
func (f *Fill) serveWaiters() {
	c := f.object.cache
	f.waiters = slices.DeleteFunc(f.waiters, func(w waiter) bool {
		switch {
		case f.stale || f.readErr != nil:
			w.bytes <- nil
		case f.over || slices.ContainsFunc(f.arrived, func(s span) bool { return s.has(w.page) }):
			page := f.data[(w.page-f.first)<<c.pageShift:]
			w.bytes <- bytes.Clone(page[:min(len(page), c.pageSize)])
		default:
			return false
		}
		return true
	})
}

// finish tells the waiters and the tiers that the fill is over. The caller holds
// the lock, which is released meanwhile, and still has the claim.
func (f *Fill) finish() {
	if len(f.tiers) == 0 {
		return
	}
	f.over = true
	f.serveWaiters()
	f.object.cache.tellFilled(f.tiers, f.span)
}

// tellFilled runs under the lock, which it releases if there are tiers.
func (c *Cache) tellFilled(tiers []*Tier, pages span) {
	if len(tiers) == 0 {
		return
	}
	c.mu.Unlock()
	defer c.mu.Lock()
	for _, tier := range tiers {
		if tier.Filled != nil {
			tier.Filled(pages.first, pages.end)
		}
	}
}
