package cache

import (
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"
	"syscall"
	"time"
)

// Store is what an [Object] caches. It must be safe for concurrent use, and
// must change only through the object, or be followed by [Object.Drop].
//
// The object also uses these methods, where the store has them:
//
//	Flush() error, or else Sync() error
//	Truncate(size int64) error, which also lets writes extend the object
//	Zero, Trim and Extent, as package devices describes them
//
// So an *os.File is a Store, and so is a devices.Device.
type Store interface {
	io.ReaderAt
	io.WriterAt
}

type (
	flusher   interface{ Flush() error }
	syncer    interface{ Sync() error }
	truncater interface{ Truncate(size int64) error }
	trimmer   interface{ Trim(off, length int64) error }
	zeroer    interface {
		Zero(off, length int64, deallocate bool) error
	}
	mapper interface {
		Extent(off, limit int64) (length int64, hole bool, err error)
	}
)

const (
	// closedSize is a closed object's size, so that a hit's range check covers
	// that too.
	closedSize = -1
	// maxObjectSize leaves room to round any offset up to a page.
	maxObjectSize = math.MaxInt64 - maxPageSize
)

// Object reads and writes a [Store] through the cache, at any offset and
// length.
type Object struct {
	cache     *Cache
	partition *Partition
	id        uint32
	size      atomic.Int64
	store     Store
	counted   bool            // See [Object.Counts].
	_         [cacheLine]byte // misses write what follows; hits read what precedes

	// storeSize trails size while an extension waits for write-back.
	storeSize atomic.Int64
	hits      atomic.Uint64
	tierList  atomic.Pointer[[]*Tier] // replaced under Cache.mu, and never changed

	// Guarded by Cache.mu.
	claims     []*claim
	resident   int
	misses     uint64
	pinEnds    []int64 // the page at which each pin ends
	pagesEver  int64   // no page from here on has been cached
	dirty      map[int64]struct{}
	dirtySince time.Time
	closers    int      // while above zero, writes go through
	arrival    *arrival // nil unless it was opened during an import

	flushes flushes
}

// Open caches a store of the given size in the partition.
func (p *Partition) Open(store Store, size int64) (*Object, error) {
	if size < 0 || size > maxObjectSize {
		return nil, fmt.Errorf("a store cannot be %d bytes long: %w", size, syscall.EINVAL)
	}
	c := p.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if p.closing {
		return nil, ErrClosed
	}
	o := &Object{cache: c, partition: p, id: c.newObjectID(), store: store}
	o.size.Store(size)
	o.storeSize.Store(size)
	c.objects[o.id] = o
	p.objects[o] = struct{}{}
	return o, nil
}

func (c *Cache) newObjectID() uint32 {
	for c.objects[c.nextObject] != nil || c.shelf.has(c.nextObject) {
		c.nextObject++
	}
	c.nextObject++
	return c.nextObject - 1
}

// Size returns the object's length in bytes, or 0 once it is closed.
func (o *Object) Size() int64 { return max(0, o.size.Load()) }

func (o *Object) closed() bool { return o.size.Load() == closedSize }

func (o *Object) contains(off, length int64) bool {
	return off >= 0 && length >= 0 && length <= o.size.Load()-off
}

func (o *Object) checkRange(off, length int64) error {
	switch {
	case o.contains(off, length):
		return nil
	case o.closed():
		return ErrClosed
	}
	return o.rangeError(off, length)
}

func (o *Object) rangeError(off, length int64) error {
	return fmt.Errorf("%d bytes at offset %d do not lie within the %d that there are: %w", length, off, o.Size(), syscall.EINVAL)
}

// Drop forgets the clean pages that a range overlaps, and keeps reads in flight
// from caching them: call it after the store has changed behind the cache's
// back. It never waits for the store.
func (o *Object) Drop(off, length int64) {
	if off < 0 || length <= 0 {
		return
	}
	length = min(length, math.MaxInt64-off)
	for _, tier := range o.tiers() {
		if tier.Dropping != nil {
			tier.Dropping(off, length)
		}
	}
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	o.drop(c.touched(off, length))
}

func (o *Object) drop(pages span) {
	o.arrival.outdate(pages)
	for _, other := range o.claims {
		other.stale = other.stale || other.overlaps(pages)
	}
	o.discard(pages, false)
}

// Extent describes the run of bytes that starts at off: its length, from 1 to
// limit, and whether it is a hole, which reads as zeroes.
func (o *Object) Extent(off, limit int64) (length int64, hole bool, err error) {
	if err := o.checkRange(off, max(limit, 1)); err != nil {
		return 0, false, err
	}
	store, ok := o.store.(mapper)
	if !ok {
		return limit, false, nil
	}
	// The store would call a range a hole while its data is still here.
	if err := o.writeBack(o.cache.touched(off, limit)); err != nil {
		return 0, false, err
	}
	length, hole, err = store.Extent(off, limit)
	if errors.Is(err, errors.ErrUnsupported) {
		return limit, false, nil
	}
	return length, hole, err
}

// Settle waits for the store calls that are under way, reads ahead among them.
// If nothing else uses the object, its store is then idle until something does.
func (o *Object) Settle() {
	_ = o.withClaim(wholeObject, func(*claim) error { return nil }) // a closed object is idle
}

// Usage returns the memory that the object's pages take, and how much of it
// waits for write-back, in bytes.
func (o *Object) Usage() (resident, dirty int64) {
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bytes(o.resident), c.bytes(len(o.dirty))
}

// Close writes back the object's dirty pages and frees its frames. It neither
// flushes nor closes the store. If a page cannot be written, the object stays
// open and keeps it.
func (o *Object) Close() error { return o.close(false) }

func (o *Object) close(abandonDirty bool) error {
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	o.closers++
	defer func() { o.closers-- }()
	for {
		c.mu.Unlock()
		writeErr := o.writeBack(wholeObject)
		c.mu.Lock()
		if writeErr != nil && !abandonDirty {
			return writeErr
		}
		mine, err := o.claim(wholeObject)
		if err != nil {
			return err
		}
		// A write that began before closers rose may have dirtied more.
		done := len(o.dirty) == 0 || writeErr != nil
		if done {
			o.size.Store(closedSize)
			o.discard(wholeObject, true)
			delete(c.objects, o.id)
			delete(o.partition.objects, o)
		}
		o.release(mine)
		if done {
			return writeErr
		}
	}
}
