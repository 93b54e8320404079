package bypath

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	progressInterval = 100 * time.Millisecond
	// A warm pins its files until it ends, or the policy would take it for a scan
	// and let its later pages evict its earlier ones. A pin takes about 1 KiB, so
	// after the first mostHeld files only those of leastHeld or more get one.
	mostHeld  = 1 << 14
	leastHeld = 64 * size.KiB
)

// report sends progress until work returns, and once more after that.
func report(send func(admin.Progress), progress func() admin.Progress, work func() error) error {
	ended := make(chan error, 1)
	go func() { ended <- work() }()
	for ticks := time.Tick(progressInterval); ; {
		select {
		case <-ticks:
			send(progress())
		case err := <-ended:
			send(progress())
			return err
		}
	}
}

// warming is one `ballast warm`.
type warming struct {
	service *Service
	budget  budget
	rate    int64
	// inMemory is the room that it has used, by device, and inTier in all.
	inMemory map[string]int64
	inTier   int64
	held     int // files
	loaded   links

	mu       sync.Mutex
	progress admin.Progress
	pins     []Pin
}

func (s *Service) warm(ctx context.Context, request admin.Warming, send func(admin.Progress)) error {
	places, err := s.locateAll(request.List())
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.running, func() { cancel(context.Cause(s.running)) })()
	w := &warming{service: s, budget: s.budget(s.host.Config()), rate: request.BytesPerSecond, inMemory: map[string]int64{}, loaded: links{}}
	defer w.release()
	return report(send, func() (now admin.Progress) {
		w.update(func(p *admin.Progress) { now = *p })
		return now
	}, func() error {
		if err := w.count(ctx, places); err != nil {
			return err
		}
		for _, p := range places {
			tierRoom, end := p.WarmTier()
			defer end()
			err = errors.Join(err, w.load(ctx, p, tierRoom))
		}
		return err
	})
}

func (w *warming) update(change func(*admin.Progress)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change(&w.progress)
}

// count finds the totals. It fails only for a path that leads nowhere: load reports the rest.
func (w *warming) count(ctx context.Context, places []place) error {
	defer w.update(func(p *admin.Progress) { p.Counting = false })
	seen := links{}
	for _, at := range places {
		found := false
		err := at.Walk(ctx, at.path, func(e *Entry) {
			if found = true; !seen.isFirst(e) {
				return
			}
			w.update(func(p *admin.Progress) { p.Counting, p.Files, p.Bytes = true, p.Files+1, p.Bytes+e.Size() })
		})
		if err != nil && !found {
			return at.explain(err)
		}
	}
	return nil
}

func (w *warming) load(ctx context.Context, at place, tierRoom int64) error {
	l := loader{Pacer: NewPacer(at.Device), ctx: ctx, done: func(bytes int64, yielding bool) {
		w.update(func(p *admin.Progress) { p.DoneBytes, p.Yielding = p.DoneBytes+bytes, yielding })
	}}
	l.bytesPerSecond = w.rate
	err := at.Walk(ctx, at.path, func(e *Entry) {
		if !w.loaded.isFirst(e) {
			return
		}
		j := w.plan(at.Device, e, tierRoom)
		w.update(func(p *admin.Progress) { p.ExcessBytes += e.Size() - j.length })
		if j.length > 0 {
			l.add(j)
		}
	})
	if loadErr := l.finish(at); loadErr != nil {
		return loadErr
	}
	return at.explain(err)
}

// plan gives a file what room is left: in memory, and then in the tier.
func (w *warming) plan(device Device, e *Entry, tierRoom int64) job {
	s, name := w.service, device.Name()
	j := job{path: e.Path, length: e.Size(), keep: func(pin Pin) {
		w.update(func(*admin.Progress) { w.pins = append(w.pins, pin) })
	}}
	if s.isPinned(device, e.ID()) {
		return j
	}
	page := int64(w.budget.config.Page)
	cost := (j.length + page - 1) / page * page
	s.mu.Lock()
	held := s.pinnedLocked(nil)
	for other, bytes := range s.warming {
		held[other] += bytes
	}
	taken := max(0, min(cost, w.budget.room(name, held)-held[name]))
	s.warming[name] += taken
	s.mu.Unlock()
	w.inMemory[name] += taken

	fits := j.length
	if taken < cost {
		fits = min(fits, taken) / leastHeld * leastHeld
	}
	if fits >= leastHeld || w.held < mostHeld {
		j.pinned, w.held = fits, w.held+1
	}
	// The tier holds its own copy of what is in memory.
	j.length = max(fits, min(j.length, tierRoom-w.inTier))
	if tierRoom > 0 {
		w.inTier += j.length
	}
	return j
}

func (w *warming) release() {
	for _, pin := range w.pins {
		pin.Release()
	}
	w.service.mu.Lock()
	defer w.service.mu.Unlock()
	for name, bytes := range w.inMemory {
		w.service.warming[name] -= bytes
	}
}
