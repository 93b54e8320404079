package cache

import (
	"runtime"
	"sync"

	"github.com/ballastcache/ballast/cache/policy"
)

// pin finds a page and pins its frame, without a lock.
func (o *Object) pin(page int64) (f policy.Frame, state uint32, ok bool) {
	c := o.cache
	x, hash := c.index.Load(), hashKey(o.id, page)
	for slot := hash; !ok; slot++ {
		e := x.at(slot)
		if e == 0 {
			break
		}
		if e.hash() == hash {
			f = e.frame()
			state, ok = c.frames[f].pin(o.id, page)
		}
	}
	runtime.KeepAlive(x) // a resize may have replaced it
	return f, state, ok
}

// noteUse tells the policy of a hit on a frame that is no longer pinned. It
// reports whether this was the first use of a page that was read ahead.
func (o *Object) noteUse(f policy.Frame, state uint32, page int64) bool {
	c := o.cache
	if c.lockFreeTouch {
		c.pool.Touch(f)
	} else {
		o.Pages().Touch(page)
	}
	if state&unused == 0 {
		return false
	}
	c.frames[f].state.And(^uint32(unused))
	o.partition.aheadHits.Add(1)
	return true
}

// copyHits fills p from the cache as far as the first page that is missing.
func (o *Object) copyHits(p []byte, off int64) (n, pages int, wasAhead bool) {
	c := o.cache
	for page, skip := off>>c.pageShift, c.within(off); n < len(p); page, skip = page+1, 0 {
		f, state, ok := o.pin(page)
		if !ok {
			break
		}
		n += copy(p[n:], c.page(f)[skip:])
		c.frames[f].unpin()
		wasAhead = o.noteUse(f, state, page) || wasAhead
		pages++
	}
	return n, pages, wasAhead
}

// noteRead counts and traces a read. It can be part of a stream only if it
// missed or used a page that was read ahead.
func (o *Object) noteRead(off int64, length, hits int, mayStream bool) {
	o.countHits(hits)
	o.trace(off, length, false)
	if mayStream {
		o.followStream(off, length)
	}
}

// ReadCached fills p and reports true if all of it is in the cache. It never
// waits for the store, so a server can answer hits inline. After false, p holds
// nothing of use.
func (o *Object) ReadCached(p []byte, off int64) bool {
	if !o.contains(off, int64(len(p))) {
		return false
	}
	n, pages, wasAhead := o.copyHits(p, off)
	if n < len(p) {
		return false
	}
	o.noteRead(off, n, pages, wasAhead)
	return true
}

// view is the scratch space of one ViewCached.
type view struct {
	pins   []pinned
	pieces [][]byte
}

type pinned struct {
	frame policy.Frame
	state uint32
}

var views = sync.Pool{New: func() any { return new(view) }}

// ViewCached is [Object.ReadCached] without the copy: if the range is in the
// cache, it calls use with the cache's own memory, in order, and reports true.
//
// The whole cache may be waiting for use to return. It must not block, call
// the cache, change the bytes or keep them.
func (o *Object) ViewCached(off int64, length int, use func(pieces [][]byte)) bool {
	if !o.contains(off, int64(length)) {
		return false
	}
	v := views.Get().(*view)
	defer views.Put(v)
	if !v.show(o, off, length, use) {
		return false
	}
	wasAhead := false
	for i, pin := range v.pins {
		wasAhead = o.noteUse(pin.frame, pin.state, off>>o.cache.pageShift+int64(i)) || wasAhead
	}
	o.noteRead(off, length, len(v.pins), wasAhead)
	return true
}

func (v *view) show(o *Object, off int64, length int, use func([][]byte)) bool {
	c := o.cache
	v.pins, v.pieces = v.pins[:0], v.pieces[:0]
	defer func() {
		for _, pin := range v.pins {
			c.frames[pin.frame].unpin()
		}
	}()
	for page, skip := off>>c.pageShift, c.within(off); length > 0; page, skip = page+1, 0 {
		f, state, ok := o.pin(page)
		if !ok {
			return false
		}
		n := min(length, c.pageSize-skip)
		if last := len(v.pins) - 1; last >= 0 && v.pins[last].frame+1 == f {
			// Neighbouring frames make one piece.
			piece := &v.pieces[len(v.pieces)-1]
			*piece = (*piece)[:len(*piece)+n]
		} else {
			v.pieces = append(v.pieces, c.page(f)[skip:skip+n])
		}
		v.pins = append(v.pins, pinned{f, state})
		length -= n
	}
	use(v.pieces)
	return true
}
