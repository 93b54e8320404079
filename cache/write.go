package cache

import (
	"fmt"
	"io"
	"sync/atomic"
	"syscall"

	"github.com/ballastcache/ballast/cache/policy"
)

// WriteAt implements [io.WriterAt]. The store has the bytes when it returns,
// unless the partition is write-back. Neither makes them durable: see
// [Object.Flush].
func (o *Object) WriteAt(p []byte, off int64) (int, error) {
	if err := o.checkWrite(off, int64(len(p))); err != nil || len(p) == 0 {
		return 0, err
	}
	o.trace(off, len(p), true)
	n := 0
	err := o.withClaim(o.cache.touched(off, int64(len(p))), func(mine *claim) error {
		o.outdateArrivals(mine.span)
		if n = o.absorb(p, off); n == len(p) {
			return nil
		}
		return o.writeThrough(mine, p[n:], off+int64(n))
	})
	if err != nil {
		return n, err
	}
	return len(p), nil
}

func (o *Object) checkWrite(off, length int64) error {
	_, grows := o.store.(truncater)
	switch {
	case o.closed():
		return ErrClosed
	case off < 0 || length > maxObjectSize-off:
		return o.rangeError(off, length)
	case !grows && !o.contains(off, length):
		return fmt.Errorf("%d bytes at offset %d run past the end, at %d: %w", length, off, o.Size(), syscall.ENOSPC)
	}
	return nil
}

// writeThrough writes to the store and then to the cache. Hits meanwhile see
// the old bytes, as they may until the write returns.
func (o *Object) writeThrough(mine *claim, p []byte, off int64) error {
	c := o.cache
	err := o.writeStore(p, off)
	c.mu.Lock()
	defer c.mu.Unlock()
	o.countWrite(len(p), err)
	if err != nil {
		o.discard(c.touched(off, int64(len(p))), false) // what the store holds is unknown
		return err
	}
	defer c.victims.forget(o.id, c.touched(off, int64(len(p))))
	end := off + int64(len(p))
	for len(p) > 0 {
		page, skip := off>>c.pageShift, c.within(off)
		piece := p[:min(len(p), c.pageSize-skip)]
		if f, cached := o.find(page); cached {
			c.pool.Touch(f)
			c.patch(f, skip, piece)
		} else if !mine.stale && o.coversPage(off, len(piece)) {
			// Part of a page is not worth a read to complete it.
			o.insert(page, piece, policy.Write)
		}
		p, off = p[len(piece):], off+int64(len(piece))
	}
	raise(&o.size, end)
	return nil
}

// coversPage reports whether a piece of a page is all that the object has of it.
func (o *Object) coversPage(off int64, length int) bool {
	return o.cache.within(off) == 0 && (length == o.cache.pageSize || off+int64(length) >= o.size.Load())
}

// patch changes part of a cached page. It lets go of the lock meanwhile.
func (c *Cache) patch(f policy.Frame, skip int, piece []byte) {
	c.frames[f].lock()
	c.mu.Unlock()
	copy(c.page(f)[skip:], piece)
	c.frames[f].unlock()
	c.mu.Lock()
}

func (o *Object) writeStore(p []byte, off int64) error {
	if err := o.announceChange(off, int64(len(p))); err != nil {
		return err
	}
	n, err := o.store.WriteAt(p, off)
	if err == nil && n < len(p) {
		err = io.ErrShortWrite
	}
	if err == nil {
		raise(&o.storeSize, off+int64(len(p)))
	}
	return err
}

// countWrite runs under the lock.
func (o *Object) countWrite(bytes int, err error) {
	counts := &o.partition.counts
	if err != nil {
		counts.WriteErrors++
		return
	}
	counts.Writes++
	counts.WrittenBytes += uint64(bytes)
}

func raise(value *atomic.Int64, to int64) {
	for old := value.Load(); old < to && !value.CompareAndSwap(old, to); {
		old = value.Load()
	}
}
