package cache

import (
	"runtime"

	"github.com/ballastcache/ballast/cache/policy"
)

// Everything in this file runs under Cache.mu.

// stepsPerYield is how much of a long job is done before others get the lock.
const stepsPerYield = 512

// yieldLock lets go of the lock for a moment, once in stepsPerYield steps.
func (c *Cache) yieldLock(step int) {
	if step%stepsPerYield == stepsPerYield-1 {
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
	}
}

// find returns the frame that holds a page.
func (o *Object) find(page int64) (policy.Frame, bool) {
	c := o.cache
	x, hash := c.index.Load(), hashKey(o.id, page)
	for slot := hash; ; slot++ {
		e := x.at(slot)
		if e == 0 {
			return 0, false
		}
		if e.hash() == hash && c.frames[e.frame()].holds(o.id, page) {
			return e.frame(), true
		}
	}
}

// admit gives a page a frame, which it returns locked for the caller to fill.
func (o *Object) admit(page int64, why policy.Origin) (policy.Frame, bool) {
	c := o.cache
	if c.exported {
		return 0, false
	}
	c.victims.forget(o.id, span{page, page + 1})
	f, evicted, ok := c.pool.Admit(o.partition.id, policy.Key(uint64(o.id), page), why)
	if !ok {
		return 0, false
	}
	if evicted {
		c.forget(f)
		c.noteDeparture(f, true)
	}
	flags := uint32(live)
	if why == policy.Ahead {
		flags |= unused
	}
	c.occupy(f, o.id, page, flags)
	if o.isPinned(page) {
		c.pool.Hold(f)
	}
	o.resident++
	o.pagesEver = max(o.pagesEver, page+1)
	return f, true
}

// occupy enters a free frame in the index, and leaves it locked.
func (c *Cache) occupy(f policy.Frame, object uint32, page int64, flags uint32) {
	header := &c.frames[f]
	header.lock()
	header.object, header.page = object, page
	header.setFlags(flags)
	c.index.Load().insert(newEntry(hashKey(object, page), f))
}

// vacate takes a frame out of the index and returns the flags that it had. Its
// key and its bytes stay until it is next occupied.
func (c *Cache) vacate(f policy.Frame) uint32 {
	header := &c.frames[f]
	c.index.Load().remove(newEntry(hashKey(header.object, header.page), f))
	header.lock()
	flags := header.state.And(pinCount)
	return flags &^ (pinCount | locked)
}

// forget discards the page in a frame that the policy has taken back.
func (c *Cache) forget(f policy.Frame) {
	o := c.objects[c.frames[f].object]
	flags := c.vacate(f)
	if o == nil {
		c.shelf.forgetPage(c.frames[f].object)
		return
	}
	if flags&dirty != 0 {
		o.forgetDirty(c.frames[f].page)
	}
	o.resident--
}

// evictSurplus evicts what no longer fits. It releases the lock now and then.
func (c *Cache) evictSurplus() {
	for step := 0; ; step++ {
		f, ok := c.pool.Surplus()
		if !ok {
			return
		}
		c.forget(f)
		c.noteDeparture(f, true)
		c.yieldLock(step)
	}
}

// discard removes an object's pages in a span; dirty ones only if dirtyToo. It
// releases the lock now and then.
func (o *Object) discard(pages span, dirtyToo bool) {
	c := o.cache
	defer c.victims.forget(o.id, pages) // last, since more are evicted while the lock is released
	remove := func(f policy.Frame) {
		if dirtyToo || !c.frames[f].is(dirty) {
			c.pool.Remove(f)
			c.forget(f)
			c.noteDeparture(f, false)
		}
	}
	// Walk the span or the arena, whichever is shorter.
	pages.end = min(pages.end, o.pagesEver)
	if pages.len() <= c.framesInUse {
		for step := 0; step < pages.len() && o.resident > 0; step++ {
			if f, ok := o.find(pages.first + int64(step)); ok {
				remove(f)
			}
			c.yieldLock(step)
		}
		return
	}
	// Walk downward: a shrink moves pages to lower frames, so none is missed.
	for f := c.framesInUse - 1; f >= 0 && o.resident > 0; f-- {
		if header := &c.frames[f]; header.is(live) && header.object == o.id && pages.has(header.page) {
			remove(policy.Frame(f))
		}
		c.yieldLock(f)
	}
}
