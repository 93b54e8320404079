package cache

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

// zeroBatch bounds one write of zeroes to a store that cannot make its own.
const zeroBatch = 1 * size.MiB

// Zero makes a range read as zeroes. With deallocate it may leave a hole.
func (o *Object) Zero(off, length int64, deallocate bool) error {
	return o.erase(off, length, func() error {
		if store, ok := o.store.(zeroer); ok && off+length <= o.storeSize.Load() {
			if err := store.Zero(off, length, deallocate); !errors.Is(err, errors.ErrUnsupported) {
				return err
			}
		}
		return o.writeZeroes(off, length)
	})
}

func (o *Object) writeZeroes(off, length int64) error {
	zeroes := aligned.Get(int(min(length, zeroBatch)))
	defer aligned.Put(zeroes)
	clear(zeroes)
	for end := off + length; off < end; off += zeroBatch {
		if err := o.writeStore(zeroes[:min(end-off, zeroBatch)], off); err != nil {
			return err
		}
	}
	return nil
}

// Trim tells the store that a range is no longer needed. What it then reads as
// is up to the store.
func (o *Object) Trim(off, length int64) error {
	store, ok := o.store.(trimmer)
	if !ok || off+length > o.storeSize.Load() {
		return o.checkRange(off, length)
	}
	err := o.erase(off, length, func() error { return store.Trim(off, length) })
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// erase has the store change a range by itself, and forgets the pages there.
func (o *Object) erase(off, length int64, change func() error) error {
	if err := o.checkRange(off, length); err != nil || length == 0 {
		return err
	}
	c := o.cache
	pages := c.touched(off, length)
	return o.withClaim(pages, func(*claim) error {
		if err := o.checkRange(off, length); err != nil {
			return err // truncated while this waited
		}
		o.outdateArrivals(pages)
		// A page at either edge may have dirty bytes outside the range.
		for _, edge := range []int64{off, off + length} {
			if page := edge >> c.pageShift; c.within(edge) != 0 {
				if err := o.clean(span{page, page + 1}); err != nil {
					return err
				}
			}
		}
		if err := o.announceChange(off, length); err != nil {
			return err
		}
		err := change()
		c.mu.Lock()
		defer c.mu.Unlock()
		o.discard(pages, err == nil)
		return err
	})
}

// Grow tells the object that its store has become longer.
func (o *Object) Grow(newSize int64) error {
	c := o.cache
	return o.withClaim(wholeObject, func(*claim) error {
		oldSize := o.Size()
		if newSize < oldSize || newSize > maxObjectSize {
			return fmt.Errorf("a store of %d bytes cannot grow to %d: %w", oldSize, newSize, syscall.EINVAL)
		}
		// A partial last page is cached with zeroes where the store now has bytes.
		last := span{oldSize >> c.pageShift, c.touched(0, oldSize).end}
		o.outdateArrivals(last)
		if err := o.clean(last); err != nil {
			return err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		o.discard(last, true)
		o.size.Store(newSize)
		o.storeSize.Store(newSize)
		return nil
	})
}

// Truncate sets the length of the store, which must have a Truncate method.
func (o *Object) Truncate(newSize int64) error {
	store, ok := o.store.(truncater)
	if !ok {
		return fmt.Errorf("this store has a fixed size: %w", errors.ErrUnsupported)
	}
	if err := o.checkWrite(newSize, 0); err != nil {
		return err
	}
	c := o.cache
	return o.withClaim(wholeObject, func(*claim) error {
		end := o.storeSize.Load()
		if err := o.announceChange(min(newSize, end), max(end-newSize, 0)); err != nil {
			return err
		}
		o.outdateArrivals(span{min(newSize, o.Size()) >> c.pageShift, wholeObject.end})
		if err := store.Truncate(newSize); err != nil {
			return err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		// Pages hold zeroes past the end, ready for the object to grow. Growing
		// has nothing to clear, and shrinking must hide the bytes first.
		o.size.Store(newSize)
		o.storeSize.Store(newSize)
		kept := c.touched(0, newSize).end
		o.discard(span{kept, wholeObject.end}, true)
		c.victims.forget(o.id, span{kept - 1, kept})
		if f, cached := o.find(kept - 1); cached && c.within(newSize) != 0 {
			c.frames[f].lock()
			clear(c.page(f)[c.within(newSize):])
			c.frames[f].unlock()
		}
		return nil
	})
}
