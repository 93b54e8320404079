package cache

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxFill bounds one read of the store.
	maxFill = aligned.MaxBuffer
	// maxReread is the longest stretch of cached pages that a fill reads again
	// to join two runs of missing ones: that is cheaper than a second request.
	maxReread = 128 * size.KiB
	// A widened fill that fails within retryTime is tried again at its own size.
	retryTime = 5 * time.Second
)

// ReadAt implements [io.ReaderAt].
func (o *Object) ReadAt(p []byte, off int64) (int, error) {
	want := len(p)
	p, err := o.clip(p, off)
	if err != nil {
		return 0, err
	}
	n, pages, wasAhead := o.copyHits(p, off)
	if n < len(p) && o.cache.importing.Load() {
		o.awaitArrival(o.cache.touched(off+int64(n), int64(len(p)-n)))
		n, pages, wasAhead = o.copyHits(p, off)
	}
	o.noteRead(off, len(p), pages, wasAhead || n < len(p))
	if n < len(p) {
		n, err = o.readRest(p, off, n)
	}
	if err == nil && n < want {
		err = io.EOF
	}
	return n, err
}

// clip shortens p to end with the object.
func (o *Object) clip(p []byte, off int64) ([]byte, error) {
	objectSize := o.size.Load()
	if objectSize == closedSize {
		return nil, ErrClosed
	}
	if off < 0 {
		return nil, o.rangeError(off, int64(len(p)))
	}
	return p[:max(0, min(int64(len(p)), objectSize-off))], nil
}

// readRest goes on with a read that missed after n bytes.
func (o *Object) readRest(p []byte, off int64, n int) (int, error) {
	for {
		// The object may have been cut short or closed meanwhile.
		rest, err := o.clip(p[n:], off+int64(n))
		if err != nil || len(rest) == 0 {
			return n, err
		}
		copied, pages, _ := o.copyHits(rest, off+int64(n))
		if copied > 0 {
			o.countHits(pages)
		} else if copied, err = o.readMissing(rest, off+int64(n), true); err != nil {
			return n, err
		}
		n += copied
	}
}

// readMissing reads the start of p from the store. If someone else is busy
// with that page, it waits for them instead and returns 0.
func (o *Object) readMissing(p []byte, off int64, mayWiden bool) (int, error) {
	c := o.cache
	wanted := c.touched(off, int64(len(p)))
	wide := wanted
	if mayWiden {
		wide = o.widen(wanted)
	}

	c.mu.Lock()
	if _, cached := o.find(wanted.first); cached || !o.contains(off, int64(len(p))) {
		c.mu.Unlock()
		runtime.Gosched() // let whoever has locked the frame finish
		return 0, nil
	}
	if other := o.firstClaimOn(span{wanted.first, wanted.first + 1}); other != nil {
		o.await(other)
		c.mu.Unlock()
		// A failure elsewhere in a wider fill says nothing of our pages.
		if other.first == wanted.first && other.end <= wanted.end {
			return 0, other.readErr
		}
		return 0, nil
	}
	f := o.startFill(wanted, policy.Read)
	if f.end < wanted.end {
		wide.end = f.end
	}
	f.extend(wide)
	c.mu.Unlock()

	skip, length := int(off-f.first<<c.pageShift), f.length()
	if skip == 0 && length <= len(p) && f.span == f.kept {
		if err := f.run(p[:length]); err != nil {
			return 0, err
		}
		return length, nil
	}
	buffer, began := aligned.Get(length), time.Now()
	defer aligned.Put(buffer)
	switch err := f.run(buffer); {
	case err == nil:
		return copy(p, buffer[skip:]), nil
	case f.span != f.kept && time.Since(began) < retryTime:
		// The bad sector may lie outside the pages that were asked for.
		return o.readMissing(p, off, false)
	default:
		return 0, err
	}
}

// Fill is one read of missing pages, on its way through an object's tiers.
type Fill struct {
	claim
	object     *Object
	tiers      []*Tier
	why        policy.Origin
	kept       span // the pages to cache; the others are for the tiers
	objectSize int64
	data       []byte

	// Guarded by Cache.mu.
	arrived   []span
	fromTiers int // bytes
	waiters   []waiter
	over      bool
}

// startFill claims as much of wanted as one read should fetch. The caller
// holds the lock, and has seen that the first page is missing and unclaimed.
func (o *Object) startFill(wanted span, why policy.Origin) *Fill {
	c := o.cache
	wanted.end = min(wanted.end, wanted.first+maxFill>>c.pageShift)
	for _, other := range o.claims {
		if other.overlaps(wanted) {
			wanted.end = other.first
		}
	}
	end := wanted.first + 1
	for page := end; page < wanted.end && (page-end)<<c.pageShift <= maxReread; page++ {
		if f, cached := o.find(page); !cached {
			end = page + 1
		} else if c.frames[f].is(dirty) {
			break
		}
	}
	f := &Fill{object: o, tiers: o.tiers(), why: why, kept: span{wanted.first, end}, objectSize: o.Size()}
	f.span, f.fill = f.kept, f
	o.claims = append(o.claims, &f.claim)
	return f
}

// length is in bytes. The object may end inside the last page.
func (f *Fill) length() int {
	shift := f.object.cache.pageShift
	return int(min(f.end<<shift, f.objectSize) - f.first<<shift)
}

// run reads the fill's bytes into data, caches them and releases the claim.
func (f *Fill) run(data []byte) error {
	o, c, p := f.object, f.object.cache, f.object.partition
	began := time.Since(c.started)
	f.data = data
	err := o.readFrom(f.reader(), data, f.first<<c.pageShift)
	now := time.Since(c.started)

	c.mu.Lock()
	defer c.mu.Unlock()
	defer o.release(&f.claim)
	defer f.finish()
	if err != nil {
		if !errors.Is(err, syscall.EAGAIN) { // That asks for another try.
			p.counts.ReadErrors++
		}
		f.readErr = err
		return err
	}
	missing := f.install(data)
	if f.why == policy.Read {
		o.countHits(f.kept.len() - missing)
		o.misses += uint64(missing)
		p.counts.Misses += uint64(missing)
	} else {
		p.counts.ReadAheadBytes += uint64(len(data))
	}
	if f.fromTiers < len(data) {
		p.counts.Reads++
		p.counts.ReadBytes += uint64(len(data) - f.fromTiers)
		p.counts.ReadTime += now - began
	}
	p.streams.measure(f.why, len(data), now-began)
	if !p.closed && c.pool.Observe(p.id, now, now-began, f.kept.len()) {
		c.evictSurplus()
	}
	return nil
}

// install caches the pages that are missing, in rising order, and counts them.
// It copies without the lock.
func (f *Fill) install(data []byte) (missing int) {
	o, c := f.object, f.object.cache
	for page := f.kept.first; page < f.kept.end; page++ {
		if frame, cached := o.find(page); cached {
			if f.why == policy.Read {
				c.pool.Touch(frame)
			}
			continue
		}
		missing++
		if !f.stale {
			o.insert(page, data[(page-f.first)<<c.pageShift:], f.why)
		}
	}
	return missing
}

// insert caches a missing page, if the policy has a frame for it. It lets go of
// the lock meanwhile.
func (o *Object) insert(page int64, data []byte, why policy.Origin) {
	if f, ok := o.admit(page, why); ok {
		o.cache.overwrite(f, data)
	}
}

// overwrite sets a locked frame's page to the start of data, padded with
// zeroes, and unlocks it. It lets go of the lock meanwhile.
func (c *Cache) overwrite(f policy.Frame, data []byte) {
	c.mu.Unlock()
	page := c.page(f)
	clear(page[copy(page, data):])
	c.frames[f].unlock()
	c.mu.Lock()
}

// readFrom fills data from the store or a tier. What lies past the store's end is a hole that
// write-back has not reached yet.
func (o *Object) readFrom(source io.ReaderAt, data []byte, off int64) error {
	stored := data[:max(0, min(int64(len(data)), o.storeSize.Load()-off))]
	clear(data[len(stored):])
	if len(stored) == 0 {
		return nil
	}
	n, err := source.ReadAt(stored, off)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case n < len(stored):
		return fmt.Errorf("the store ends at byte %d, short of its size: %w", off+int64(n), io.ErrUnexpectedEOF)
	}
	return nil
}
