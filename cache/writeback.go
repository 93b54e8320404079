package cache

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxDirtyAge is how long a page waits before its write-back starts.
	maxDirtyAge = 5 * time.Second
	// writerInterval is how often ages are checked and failed writes retried.
	writerInterval = 500 * time.Millisecond
	// maxRun bounds one merged write, and writersPerDevice those in flight.
	maxRun           = 1 * size.MiB
	writersPerDevice = 8
	// runsPerSample is how often the drain rate, and so the cap, is revised.
	runsPerSample = 64
)

// Flush makes every write that has returned durable. It also fails, once, if a
// write-back has failed since the last Flush, even one that succeeded later.
func (o *Object) Flush() error {
	err := o.flush(wholeObject)
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	if earlier := o.writeBackErr; err == nil && earlier != nil {
		err = fmt.Errorf("an earlier write-back failed: %w", earlier)
	}
	o.writeBackErr = nil
	return err
}

// FlushRange makes the writes to one range durable.
func (o *Object) FlushRange(off, length int64) error {
	if err := o.checkRange(off, length); err != nil {
		return err
	}
	return o.flush(o.cache.touched(off, length))
}

func (o *Object) flush(pages span) error {
	if o.closed() {
		return ErrClosed
	}
	if err := o.writeBack(pages); err != nil {
		return err
	}
	switch store := o.store.(type) {
	case flusher:
		return store.Flush()
	case syncer:
		return store.Sync()
	}
	return nil
}

// WriteBack gives the store every write that has returned, without asking it
// to make them durable.
func (o *Object) WriteBack() error { return o.writeBack(wholeObject) }

func (o *Object) writeBack(pages span) error {
	return o.partition.drain(o.dirtyRuns(pages), false)
}

// run is neighbouring dirty pages, to be written at once.
type run struct {
	object *Object
	span
}

// dirtyRuns merges the pages that are dirty now, in rising order.
func (o *Object) dirtyRuns(pages span) (runs []run) {
	c := o.cache
	c.mu.Lock()
	found := o.dirtyIn(pages)
	c.mu.Unlock()
	slices.Sort(found)
	for _, page := range found {
		if last := len(runs) - 1; last >= 0 && runs[last].end == page && c.bytes(runs[last].len()) < maxRun {
			runs[last].end++
		} else {
			runs = append(runs, run{o, span{page, page + 1}})
		}
	}
	return runs
}

// drain writes runs, several at a time, and times the device as it goes. It
// gives up once a whole batch has failed, but not for one bad page.
func (p *Partition) drain(runs []run, background bool) (firstErr error) {
	c := p.cache
	for batch := range slices.Chunk(runs, runsPerSample) {
		began := time.Now()
		errs := make([]error, len(batch))
		var writers sync.WaitGroup
		for i, r := range batch {
			p.writerSlots <- struct{}{}
			writers.Go(func() {
				errs[i] = r.write(background)
				<-p.writerSlots
			})
		}
		writers.Wait()
		pages := 0
		for i, r := range batch {
			if errs[i] == nil {
				pages += r.len()
			}
		}
		c.mu.Lock()
		p.drainRate.add(float64(c.bytes(pages)) / max(time.Since(began), time.Microsecond).Seconds())
		c.mu.Unlock()
		if firstErr = cmp.Or(firstErr, cmp.Or(errs...)); pages == 0 {
			break
		}
	}
	return firstErr
}

func (r run) write(background bool) error {
	o := r.object
	err := o.withClaim(r.span, func(*claim) error {
		err := o.clean(r.span)
		if err != nil && background {
			o.cache.mu.Lock()
			o.writeBackErr = err
			o.cache.mu.Unlock()
		}
		return err
	})
	if errors.Is(err, ErrClosed) && o.closed() {
		return nil // closing dealt with these pages
	}
	return err
}

// clean writes the pages of a span that are still dirty. The caller's claim
// keeps them from changing, and they stay dirty if the store fails.
func (o *Object) clean(pages span) error {
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	isDirty := func(page int64) bool { _, ok := o.dirty[page]; return ok }
	for first := pages.first; first < pages.end; first++ {
		end := first
		for end < pages.end && isDirty(end) {
			end++
		}
		if end == first {
			continue
		}
		c.mu.Unlock()
		n, err := o.writePages(span{first, end})
		c.mu.Lock()
		if o.countWrite(n, err); err != nil {
			return err
		}
		for ; first < end; first++ {
			f, _ := o.find(first)
			o.markClean(f, first)
		}
		c.evictSurplus()
	}
	return nil
}

func (o *Object) writePages(pages span) (int, error) {
	c := o.cache
	off := pages.first << c.pageShift
	buffer := aligned.Get(int(min(c.bytes(pages.len()), o.Size()-off)))
	defer aligned.Put(buffer)
	for page := pages.first; page < pages.end; page++ {
		// Dirty pages are never evicted, but a shrink may be moving this one.
		f, _, ok := o.pin(page)
		for !ok {
			c.mu.Lock()
			f, _, ok = o.pin(page)
			c.mu.Unlock()
		}
		copy(buffer[(page-pages.first)<<c.pageShift:], c.page(f))
		c.frames[f].unpin()
	}
	return len(buffer), o.writeStore(buffer, off)
}

func (p *Partition) wakeWriter() {
	select {
	case p.writerWake <- struct{}{}:
	default:
	}
}

// writeInBackground drains pages that are old, or all when there are many.
func (p *Partition) writeInBackground() {
	ticker := time.NewTicker(writerInterval)
	defer ticker.Stop()
	wake := p.writerWake
	for {
		select {
		case <-p.stop:
			return
		case <-ticker.C:
		case <-wake:
		}
		wake = p.writerWake
		if p.drain(p.dueRuns(false), true) != nil {
			wake = nil // retry on the clock, however hard writers press
		}
	}
}

// dueRuns lists the runs that should be written now; with all, every one.
func (p *Partition) dueRuns(all bool) (runs []run) {
	p.cache.mu.Lock()
	all = all || p.dirtyPages > p.dirtyLimit()/2
	due := slices.DeleteFunc(keys(p.dirtyObjects), func(o *Object) bool {
		return !all && time.Since(o.dirtySince) < maxDirtyAge
	})
	p.cache.mu.Unlock()
	for _, o := range due {
		runs = append(runs, o.dirtyRuns(wholeObject)...)
	}
	return runs
}
