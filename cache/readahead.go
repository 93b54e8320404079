package cache

import (
	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

// prefetchBatch bounds one read made for Prefetch.
const prefetchBatch = 1 * size.MiB

// followStream shows the detector a read that missed, or that used a page read
// ahead, and starts whatever reads it asks for. Plain hits never get here.
func (o *Object) followStream(off int64, length int) {
	c, p := o.cache, o.partition
	if p.noReadAhead.Load() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// Reads in flight hold memory beside the cache. One full window keeps any device busy.
	limit := p.readAheadLimit()
	room := min(windowsInFlight*limit, mostAhead()>>c.pageShift) - p.streams.inFlight
	wanted := p.streams.advance(o.id, c.touched(off, int64(length)), limit, room)
	for f := o.nextFill(&wanted); f != nil; f = o.nextFill(&wanted) {
		p.streams.inFlight += f.len()
		go func() {
			_ = f.runAhead() // a reader that needs these pages meets the error itself
			c.mu.Lock()
			p.streams.inFlight -= f.len()
			c.mu.Unlock()
		}()
	}
}

// readAheadLimit is how many pages a stream may be ahead of its reader: what
// the device needs to be kept busy, but never much of the cache.
func (p *Partition) readAheadLimit() int {
	return min(min(p.streams.windowBytes(), mostAhead())>>p.cache.pageShift, p.cache.capacity/16, p.maxPages()/4)
}

// mostAhead bounds the bytes of one device's reads ahead that are in flight.
func mostAhead() int { return min(maxWindow, aligned.Budget()/2) }

// nextFill claims the first missing run of wanted that nobody else is busy
// with, and takes it off wanted. The caller holds the lock.
func (o *Object) nextFill(wanted *span) *Fill {
	for _, tier := range o.tiers() {
		if block := tier.BlockPages; block > 0 && wanted.len() > 0 {
			wanted.end = (wanted.end + block - 1) / block * block
		}
	}
	wanted.end = min(wanted.end, o.cache.touched(0, o.Size()).end)
	for ; wanted.first < wanted.end; wanted.first++ {
		if _, cached := o.find(wanted.first); !cached && o.firstClaimOn(span{wanted.first, wanted.first + 1}) == nil {
			f := o.startFill(*wanted, policy.Ahead)
			wanted.first = f.end
			return f
		}
	}
	return nil
}

func (f *Fill) runAhead() error {
	buffer := aligned.Get(f.length())
	defer aligned.Put(buffer)
	return f.run(buffer)
}

// Prefetch reads a range into the cache, as far as the cache could hold it.
func (o *Object) Prefetch(off, length int64) error {
	if err := o.checkRange(off, length); err != nil {
		return err
	}
	c := o.cache
	pages := c.touched(off, length)
	c.mu.Lock()
	defer c.mu.Unlock()
	pages.end = min(pages.end, pages.first+int64(o.partition.maxPages()))
	for step := int64(prefetchBatch >> c.pageShift); pages.first < pages.end; pages.first += step {
		batch := span{pages.first, min(pages.first+step, pages.end)}
		for f := o.nextFill(&batch); f != nil; f = o.nextFill(&batch) {
			c.mu.Unlock()
			err := f.runAhead()
			c.mu.Lock()
			if err != nil {
				return err
			}
		}
		c.yieldLock(stepsPerYield - 1)
	}
	return nil
}
