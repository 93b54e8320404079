package cache

import (
	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/bridge"
)

func init() {
	bridge.PagesOf = func(object any) bridge.Pages { return peerView{object.(*Object)} }
	bridge.FreeFrames = func(cache any) int {
		c := cache.(*Cache)
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.pool.Free()
	}
}

// fetch reads a fill's bytes, through the watcher if there is one.
func (o *Object) fetch(data []byte, off int64) (bridge.Filled, error) {
	if w := o.watcher.Load(); w != nil {
		return (*w).Fill(data, off, o.readStore)
	}
	return bridge.Filled{}, o.readStore(data, off)
}

// reportLeft tells the watcher of a frame that was just forgotten. The caller
// holds the lock.
func (c *Cache) reportLeft(f policy.Frame, victim bool) {
	header := &c.frames[f]
	w := c.objects[header.object].watcher.Load()
	switch {
	case w == nil:
	case victim:
		(*w).Left(header.page, c.page(f))
	default:
		(*w).Left(header.page, nil)
	}
}

// peerView implements [bridge.Pages].
type peerView struct{ o *Object }

func (v peerView) Watch(w bridge.Watcher) {
	if w == nil {
		v.o.watcher.Store(nil)
	} else {
		v.o.watcher.Store(&w)
	}
}

// ifCached runs use under the lock, or reports false.
func (v peerView) ifCached(page int64, use func(policy.Frame) bool) bool {
	c := v.o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	f, cached := v.o.find(page)
	return cached && use(f)
}

func (v peerView) Holds(page int64) bool {
	return v.ifCached(page, func(f policy.Frame) bool { return !v.o.cache.frames[f].is(dirty) })
}

func (v peerView) Used(page int64) bool { return v.ifCached(page, v.o.cache.pool.Used) }

func (v peerView) Touch(page int64) {
	v.ifCached(page, func(f policy.Frame) bool {
		v.o.cache.pool.Touch(f)
		return true
	})
}

func (v peerView) Drop(page int64) bool {
	c := v.o.cache
	stays := v.ifCached(page, func(f policy.Frame) bool {
		if c.frames[f].is(dirty | unused) {
			return true
		}
		c.pool.Remove(f)
		c.forget(f)
		return false
	})
	return !stays
}

func (v peerView) Peek(page int64, into []byte) bool {
	c := v.o.cache
	f, state, ok := v.o.pin(page)
	if !ok {
		return false
	}
	copy(into, c.page(f))
	c.frames[f].unpin()
	return state&dirty == 0
}

func (v peerView) Insert(first int64, data []byte, valid func() bool) {
	o, c := v.o, v.o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	mine := &claim{span: span{first, min(first+int64(len(data)>>c.pageShift), c.touched(0, o.Size()).end)}}
	if first < 0 || mine.len() <= 0 || o.firstClaimOn(mine.span) != nil || !valid() {
		return
	}
	o.claims = append(o.claims, mine)
	defer o.release(mine)
	for page := first; page < mine.end && !mine.stale; page++ {
		if _, cached := o.find(page); cached {
			continue
		}
		if f, ok := o.admit(page, policy.Read); ok {
			c.overwrite(f, data[(page-first)<<c.pageShift:])
		}
	}
}
