package bypath

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// A device that nobody else reads gets one request of quietChunk at a time, or
	// smallAtOnce files of up to busyChunk, whose time goes into round trips.
	quietChunk  = size.MiB
	smallAtOnce = 8
	// A device that others have read within busyMemory gets one request of
	// busyChunk, and then a pause of busyPause times as long as that took.
	busyChunk  = 256 * size.KiB
	busyPause  = 4
	busyMemory = time.Second
	// longestPause keeps one stalled request from stalling the rest.
	longestPause = 2 * time.Second
)

// Pacer spaces out the requests to one device, to spare its other readers.
type Pacer struct {
	device Device
	// bytesPerSecond is a further limit, unless it is 0.
	bytesPerSecond int64
	othersReads    int64
	busyUntil      time.Time
}

// NewPacer returns a pacer for one goroutine.
func NewPacer(device Device) *Pacer { return &Pacer{device: device, othersReads: device.OthersReads()} }

func (p *Pacer) isBusy() bool { return time.Now().Before(p.busyUntil) }

// Load reads a range of a file, and tells done of each part.
func (p *Pacer) Load(ctx context.Context, file File, off, end int64, done func(bytes int64)) error {
	for off < end && ctx.Err() == nil {
		length, began := int64(quietChunk), time.Now()
		if p.isBusy() {
			length = busyChunk
		}
		length = min(length, end-off)
		if err := file.Load(off, length); err != nil {
			return err
		}
		off += length
		done(length)
		p.pause(ctx, began, length)
	}
	return context.Cause(ctx)
}

// pause follows each request.
func (p *Pacer) pause(ctx context.Context, began time.Time, bytes int64) {
	took, before := time.Since(began), p.othersReads
	pause := min(busyPause*took, longestPause)
	if p.othersReads = p.device.OthersReads(); p.othersReads > before {
		p.busyUntil = time.Now().Add(pause + busyMemory)
	} else if !p.isBusy() {
		pause = 0
	}
	if p.bytesPerSecond > 0 {
		pause = max(pause, time.Duration(bytes)*time.Second/time.Duration(p.bytesPerSecond)-took)
	}
	// A timer takes longer than the pause after a request that the cache answered.
	if pause > 200*time.Microsecond {
		sleep(ctx, pause)
	}
}

func sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}

// job is one file to load.
type job struct {
	path   string
	length int64
	// pinned is how much of it to pin first. keep is given the pin.
	pinned int64
	keep   func(Pin)
}

// loader loads files of one device.
type loader struct {
	*Pacer
	ctx context.Context
	// done is told of progress. It and the jobs' keep may be called concurrently.
	done func(bytes int64, yielding bool)

	small    []job
	failures int
	firstErr error
}

// add loads a file, or if it is small may leave it for later.
func (l *loader) add(j job) {
	if j.length <= busyChunk && !l.isBusy() {
		if l.small = append(l.small, j); len(l.small) == smallAtOnce {
			l.loadSmall()
		}
		return
	}
	l.note(j, l.withFile(j, func(file File) error {
		return l.Load(l.ctx, file, 0, j.length, func(bytes int64) { l.done(bytes, l.isBusy()) })
	}))
}

func (l *loader) loadSmall() {
	var all sync.WaitGroup
	errs, began, bytes := make([]error, len(l.small)), time.Now(), int64(0)
	for i, j := range l.small {
		all.Go(func() { errs[i] = l.withFile(j, func(file File) error { return file.Load(0, j.length) }) })
	}
	all.Wait()
	for i, j := range l.small {
		if l.note(j, errs[i]); errs[i] == nil {
			bytes += j.length
		}
	}
	l.small = l.small[:0]
	l.done(bytes, false)
	l.pause(l.ctx, began, bytes)
}

func (l *loader) withFile(j job, load func(File) error) error {
	if l.ctx.Err() != nil {
		return context.Cause(l.ctx)
	}
	file, err := l.device.Open(j.path)
	if err != nil {
		return err
	}
	defer file.Close()
	if j.pinned > 0 {
		pin, err := file.Pin(j.pinned)
		if err != nil {
			return err
		}
		j.keep(pin)
	}
	return load(file)
}

// note counts a failure. A file that has gone since the walk is none.
func (l *loader) note(j job, err error) {
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.failures++
		l.firstErr = cmp.Or[error](l.firstErr, &fs.PathError{Op: "load", Path: j.path, Err: err})
	}
}

// finish loads what is left, and reports the files that failed.
func (l *loader) finish(at place) error {
	l.loadSmall()
	switch {
	case l.ctx.Err() != nil:
		return context.Cause(l.ctx)
	case l.failures > 1:
		return fmt.Errorf("%d files could not be loaded; the first: %w", l.failures, at.explain(l.firstErr))
	}
	return at.explain(l.firstErr)
}
