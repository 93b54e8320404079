package cache

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// A partition holds as much dirty data as its device drains in this time.
	drainTime = 3 * time.Second
	// minDirty is the cap until the device has been timed, and its floor after.
	minDirty = 1 * size.MiB
	maxDirty = 1 * size.GiB
)

// dirtyLimit is the partition's cap, in pages. The caller holds the lock.
func (p *Partition) dirtyLimit() int {
	bytes := min(max(float64(p.drainRate)*drainTime.Seconds(), minDirty), maxDirty)
	return min(int(bytes)>>p.cache.pageShift, p.maxPages()/4)
}

// absorb takes the start of a write into the cache alone, under the caller's
// claim, and returns its length. The caller writes the rest through, which is
// the back-pressure: at the cap, a writer goes at the device's speed and meets
// its errors.
func (o *Object) absorb(p []byte, off int64) (n int) {
	c, part := o.cache, o.partition
	if !part.writeBack.Load() {
		return 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for n < len(p) {
		at := off + int64(n)
		piece := p[n:min(len(p), n+c.pageSize-c.within(at))]
		if !o.absorbPiece(piece, at) {
			break
		}
		n += len(piece)
		raise(&o.size, off+int64(n))
	}
	if part.dirtyPages > part.dirtyLimit()/2 {
		part.wakeWriter()
	}
	return n
}

func (o *Object) absorbPiece(piece []byte, off int64) bool {
	c := o.cache
	page, skip := off>>c.pageShift, c.within(off)
	f, cached := o.find(page)
	if wasDirty := cached && c.frames[f].is(dirty); !wasDirty && !o.mayDirty() {
		return false
	}
	if cached {
		c.pool.Touch(f)
		o.markDirty(f, page)
		c.patch(f, skip, piece)
		return true
	}
	why := policy.Write
	if !o.coversPage(off, len(piece)) {
		why = policy.Read // Keeping this page would have saved a read, which gives it value.
		whole := aligned.Get(c.pageSize)
		defer aligned.Put(whole)
		c.mu.Unlock()
		began := time.Since(c.started)
		err := o.readFrom(o.store, whole, page<<c.pageShift)
		now := time.Since(c.started)
		c.mu.Lock()
		if err != nil || !o.mayDirty() {
			return false
		}
		// A page beyond the source's end needed no read.
		if page<<c.pageShift < o.storeSize.Load() && c.pool.Observe(o.partition.id, now, now-began, 1) {
			c.evictSurplus()
		}
		copy(whole[skip:], piece)
		piece = whole
	}
	f, ok := o.admit(page, why)
	if ok {
		o.markDirty(f, page)
		c.overwrite(f, piece)
	}
	return ok
}

// mayDirty also keeps half the cache clean, so that misses always find victims.
func (o *Object) mayDirty() bool {
	c, p := o.cache, o.partition
	return o.closers == 0 && p.dirtyPages < p.dirtyLimit() && c.dirtyPages < c.capacity/2
}

func (o *Object) markDirty(f policy.Frame, page int64) {
	c, p := o.cache, o.partition
	if c.frames[f].state.Or(dirty)&dirty != 0 {
		return
	}
	c.pool.Hold(f)
	if o.dirty == nil {
		o.dirty, o.dirtySince = map[int64]struct{}{}, time.Now()
		p.dirtyObjects[o] = struct{}{}
	}
	o.dirty[page] = struct{}{}
	p.dirtyPages++
	c.dirtyPages++
}

func (o *Object) markClean(f policy.Frame, page int64) {
	o.cache.frames[f].state.And(^uint32(dirty))
	if !o.isPinned(page) {
		o.cache.pool.Release(f)
	}
	o.forgetDirty(page)
}

func (o *Object) forgetDirty(page int64) {
	delete(o.dirty, page)
	if len(o.dirty) == 0 {
		o.dirty = nil
		delete(o.partition.dirtyObjects, o)
	}
	o.partition.dirtyPages--
	o.cache.dirtyPages--
}

// dirtyIn lists the dirty pages of a span, in no order.
func (o *Object) dirtyIn(pages span) []int64 {
	var found []int64
	if pages.len() < len(o.dirty) {
		for page := pages.first; page < pages.end; page++ {
			if _, ok := o.dirty[page]; ok {
				found = append(found, page)
			}
		}
		return found
	}
	for page := range o.dirty {
		if pages.has(page) {
			found = append(found, page)
		}
	}
	return found
}
