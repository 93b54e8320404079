package cache

import (
	"slices"
	"sync"

	"github.com/ballastcache/ballast/cache/policy"
)

// Pin keeps the object's first length bytes from being evicted, until unpin is
// called or the object is closed. It reads nothing: a page is kept from when it
// is cached. Pins may overlap.
//
// The caller decides how much to pin. Once pinned pages fill the cache, no
// others are cached, and a cache that shrinks below them drops some.
func (o *Object) Pin(length int64) (unpin func()) {
	c := o.cache
	end := c.touched(0, min(max(length, 0), maxObjectSize)).end
	c.mu.Lock()
	defer c.mu.Unlock()
	o.setPins(append(slices.Clip(o.pinEnds), end))
	return sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		i := slices.Index(o.pinEnds, end)
		o.setPins(slices.Concat(o.pinEnds[:i], o.pinEnds[i+1:]))
		c.evictSurplus()
	})
}

// isPinned runs under the lock.
func (o *Object) isPinned(page int64) bool { return page < o.pinnedEnd() }

func (o *Object) pinnedEnd() int64 {
	if len(o.pinEnds) == 0 {
		return 0
	}
	return slices.Max(o.pinEnds)
}

// setPins holds or releases the pages that the change covers. The caller holds
// the lock, which is released now and then.
func (o *Object) setPins(ends []int64) {
	c, before := o.cache, o.pinnedEnd()
	o.pinEnds = ends
	first, end := min(before, o.pinnedEnd()), min(max(before, o.pinnedEnd()), o.pagesEver)
	for page := first; page < end && o.resident > 0; page++ {
		switch f, cached := o.find(page); {
		case !cached:
		case o.isPinned(page):
			c.pool.Hold(f)
		case !c.frames[f].is(dirty):
			c.pool.Release(f)
		}
		c.yieldLock(int(page - first))
	}
}

// dropForMove frees a clean page when pins have left a shrink no victims: the
// one at from, or else one whose frame that can move to. It runs under the lock.
func (c *Cache) dropForMove(from policy.Frame) (dropped policy.Frame) {
	dropped = from
	for next := policy.Frame(0); c.frames[dropped].is(dirty); next++ {
		dropped = next
	}
	c.pool.Remove(dropped)
	c.forget(dropped)
	c.noteDeparture(dropped, true)
	return dropped
}
