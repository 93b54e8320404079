package cache

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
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
	// A drain gives up on a source once every write has failed for this long.
	giveUpTime = 2 * time.Second
)

// Flush makes every write that has returned durable. It also fails, once, if a
// write-back or a FlushRange has failed since the last Flush, even one that
// succeeded later. Flushes that are under way together all get that error.
func (o *Object) Flush() error {
	c, f := o.cache, &o.flushes
	c.mu.Lock()
	reported := f.reported
	c.mu.Unlock()
	err := o.flush(wholeObject)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && f.failures > reported {
		err = fmt.Errorf("an earlier write-back or flush failed: %w", f.lastFailure)
	}
	f.reported = f.failures
	return err
}

// FlushRange makes the writes to one range durable. It never uses up an error
// that the next Flush should report, so it also serves to flush a whole object
// on behalf of someone who is not its writer.
func (o *Object) FlushRange(off, length int64) error {
	if err := o.checkRange(off, length); err != nil {
		return err
	}
	return o.flush(o.cache.touched(off, length))
}

// Failures counts the write-backs and flushes that have failed, and returns the
// last one's error. With FlushRange, it lets each of several writers be told.
func (o *Object) Failures() (count uint64, last error) {
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	return o.flushes.failures, o.flushes.lastFailure
}

// flushes is the state of an object's flushes.
type flushes struct {
	// running is held while the source is flushed, and guards result.
	running sync.Mutex
	started atomic.Uint64
	result  error

	// Guarded by Cache.mu.
	failures, reported uint64
	lastFailure        error
}

// noteFailure keeps an error for the next Flush.
func (o *Object) noteFailure(err error) {
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	o.flushes.failures++
	o.flushes.lastFailure = err
}

func (o *Object) flush(pages span) error {
	if o.closed() {
		return ErrClosed
	}
	writeErr := o.writeBack(pages) // the pages that could be written are still flushed
	// A source reports a failure once, to whichever flush comes first. So flushes
	// take turns, and one that began while this call waited covers it too.
	f := &o.flushes
	before := f.started.Load()
	f.running.Lock()
	defer f.running.Unlock()
	if f.started.Load() == before {
		f.started.Add(1)
		if f.result = o.flushSource(); f.result != nil {
			o.noteFailure(f.result)
		}
	}
	return cmp.Or(writeErr, f.result)
}

func (o *Object) flushSource() error {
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

// drain writes runs, several at a time, and times the source as it goes. Runs
// that fail do not stop the others, unless they also fail slowly: to try every
// run on a dead source could take hours.
func (p *Partition) drain(runs []run, background bool) error {
	if len(runs) == 0 {
		return nil
	}
	if p.gaveUpDraining.Load() {
		// The runs that failed last time must not keep the others waiting for ever.
		rand.Shuffle(len(runs), func(i, j int) { runs[i], runs[j] = runs[j], runs[i] })
	}
	c, progress := p.cache, drainProgress{lastSuccess: time.Now()}
	for batch := range slices.Chunk(runs, runsPerSample) {
		began, before := time.Now(), progress.pages
		var writers sync.WaitGroup
		for _, r := range batch {
			p.writerSlots <- struct{}{}
			if progress.giveUp() {
				<-p.writerSlots
				break
			}
			writers.Go(func() {
				progress.note(r, r.write(background))
				<-p.writerSlots
			})
		}
		writers.Wait()
		c.mu.Lock()
		p.drainRate.add(float64(c.bytes(progress.pages-before)) / max(time.Since(began), time.Microsecond).Seconds())
		c.mu.Unlock()
		if progress.gaveUp {
			break
		}
	}
	p.gaveUpDraining.Store(progress.gaveUp)
	return progress.firstErr
}

// drainProgress collects the results of one drain's writers.
type drainProgress struct {
	mu          sync.Mutex
	pages       int // written so far
	failures    int // since lastSuccess
	lastSuccess time.Time
	firstErr    error
	gaveUp      bool
}

func (d *drainProgress) note(r run, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil {
		d.failures++
		d.firstErr = cmp.Or(d.firstErr, err)
		return
	}
	d.pages += r.len()
	d.failures, d.lastSuccess = 0, time.Now()
}

func (d *drainProgress) giveUp() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.gaveUp = d.failures >= writersPerDevice && time.Since(d.lastSuccess) >= giveUpTime
	return d.gaveUp
}

func (r run) write(background bool) error {
	o := r.object
	err := o.withClaim(r.span, func(*claim) error {
		err := o.clean(r.span)
		if err != nil && background {
			o.noteFailure(err)
		}
		return err
	})
	if errors.Is(err, ErrClosed) && o.closed() {
		return nil // Close has written or abandoned these pages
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
			wake = nil // after a failure, only the ticker starts the next try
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
