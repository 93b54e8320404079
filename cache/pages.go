package cache

import (
	"slices"

	"github.com/ballastcache/ballast/cache/policy"
)

// Pages is an object page by page, for a [Tier] that works together with the
// cache. No method waits for the store, or counts as a hit or a miss.
type Pages struct{ o *Object }

// Pages returns the object's pages.
func (o *Object) Pages() Pages { return Pages{o} }

// FreePages returns how many pages the cache can take before it must evict.
func (c *Cache) FreePages() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pool.Free()
}

// ifCached runs use under the lock if the page is cached, or else reports false.
func (p Pages) ifCached(page int64, use func(policy.Frame) bool) bool {
	c := p.o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	f, cached := p.o.find(page)
	return cached && use(f)
}

// Holds reports whether the page is cached and clean.
func (p Pages) Holds(page int64) bool {
	return p.ifCached(page, func(f policy.Frame) bool { return !p.o.cache.frames[f].is(dirty) })
}

// Used reports whether the page has had a hit since Used last asked.
func (p Pages) Used(page int64) bool { return p.ifCached(page, p.o.cache.pool.Used) }

// Touch renews the page, as a hit would.
func (p Pages) Touch(page int64) {
	p.ifCached(page, func(f policy.Frame) bool {
		p.o.cache.pool.Touch(f)
		return true
	})
}

// Drop frees a clean page without telling [Tier.Left], and reports whether the
// page is now absent. A pinned page stays, and so does one that was read ahead
// until it has been used.
func (p Pages) Drop(page int64) bool {
	c := p.o.cache
	stays := p.ifCached(page, func(f policy.Frame) bool {
		if c.frames[f].is(dirty|unused) || p.o.isPinned(page) {
			return true
		}
		c.pool.Remove(f)
		c.forget(f)
		return false
	})
	return !stays
}

// Peek copies a clean page, padded with zeroes, or reports false.
func (p Pages) Peek(page int64, into []byte) bool {
	c := p.o.cache
	f, state, ok := p.o.pin(page)
	if !ok {
		return false
	}
	copy(into, c.page(f))
	c.frames[f].unpin()
	return state&dirty == 0
}

// PeekVictim is Peek for a page that was evicted a moment ago and has not
// changed since. It needs a tier with KeepVictims.
func (p Pages) PeekVictim(page int64, into []byte) bool {
	c := p.o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	slot, ok := c.victims.slotOf[pageKey{p.o.id, page}]
	if ok {
		copy(into, c.victims.memory[slot<<c.pageShift:][:c.pageSize])
	}
	return ok
}

// Insert caches the whole pages in data, unless they are being read or written.
// It calls valid first, at a point after which any write or [Object.Drop] is
// sure to supersede them.
func (p Pages) Insert(first int64, data []byte, valid func() bool) {
	o, c := p.o, p.o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	mine := &claim{span: span{first, min(first+int64(len(data)>>c.pageShift), c.touched(0, o.Size()).end)}}
	if first < 0 || mine.len() <= 0 || o.firstClaimOn(mine.span) != nil {
		return
	}
	o.claims = append(o.claims, mine)
	defer o.release(mine)
	c.mu.Unlock()
	ok := valid()
	c.mu.Lock()
	for page := first; ok && page < mine.end && !mine.stale; page++ {
		if _, cached := o.find(page); !cached {
			o.insert(page, data[(page-first)<<c.pageShift:], policy.Read)
		}
	}
}

// Filling finds a run of the pages from first up to end that a fill is reading,
// and will report to [Tier.Filled]. If there is none, the run is empty.
func (p Pages) Filling(first, end int64) (runFirst, runEnd int64) {
	p.o.cache.mu.Lock()
	defer p.o.cache.mu.Unlock()
	if f := p.o.fillOn(span{first, end}); f != nil && !f.over {
		return max(first, f.first), min(end, f.end)
	}
	return 0, 0
}

// Incoming delivers a copy of a page as soon as the fill that is reading it has
// it: see [Fill.Arrived]. It delivers nil if there is no such fill, or it fails.
func (p Pages) Incoming(page int64) <-chan []byte {
	bytes := make(chan []byte, 1)
	p.o.cache.mu.Lock()
	defer p.o.cache.mu.Unlock()
	if f := p.o.fillOn(span{page, page + 1}); f != nil {
		f.waiters = append(f.waiters, waiter{page, bytes})
		f.serveWaiters()
	} else {
		bytes <- nil
	}
	return bytes
}

// fillOn finds a fill of some of the pages that goes through the present tiers.
func (o *Object) fillOn(pages span) *Fill {
	for _, other := range o.claims {
		if f := other.fill; f != nil && f.overlaps(pages) && len(f.tiers) > 0 && slices.Equal(f.tiers, o.tiers()) {
			return f
		}
	}
	return nil
}
