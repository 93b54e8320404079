package fuse

import (
	"sync"
	"time"
)

// To set one of the runtime's timers can wake another thread, which takes longer
// than an open. Most files are closed again long before theirs would fire. So a
// lazyTimer first waits in a set, and the whole set shares one timer.

// lazyTime is the longest that a timer waits there.
const lazyTime = 100 * time.Millisecond

// lazyTimer is a [time.Timer] that is cheap if it is stopped soon.
type lazyTimer struct {
	run   func()
	due   time.Duration
	timer *time.Timer // nil until it has left the set
}

// lazyTimers guards the fields of every lazyTimer too.
var lazyTimers = struct {
	sync.Mutex
	waiting   map[*lazyTimer]struct{}
	scheduled bool
}{waiting: map[*lazyTimer]struct{}{}}

// afterLazily is [time.AfterFunc] for a delay of at least lazyTime.
func afterLazily(delay time.Duration, run func()) *lazyTimer {
	t := &lazyTimer{run: run, due: clock() + delay}
	lazyTimers.Lock()
	defer lazyTimers.Unlock()
	lazyTimers.waiting[t] = struct{}{}
	if !lazyTimers.scheduled {
		lazyTimers.scheduled = true
		time.AfterFunc(lazyTime, startLazyTimers)
	}
	return t
}

func startLazyTimers() {
	lazyTimers.Lock()
	defer lazyTimers.Unlock()
	for t := range lazyTimers.waiting {
		t.timer = time.AfterFunc(t.due-clock(), t.run)
	}
	clear(lazyTimers.waiting)
	lazyTimers.scheduled = false
}

// Stop reports whether the timer had yet to fire.
func (t *lazyTimer) Stop() bool {
	lazyTimers.Lock()
	defer lazyTimers.Unlock()
	if t.timer != nil {
		return t.timer.Stop()
	}
	_, waited := lazyTimers.waiting[t]
	delete(lazyTimers.waiting, t)
	return waited
}

// Reset takes any delay.
func (t *lazyTimer) Reset(delay time.Duration) {
	lazyTimers.Lock()
	defer lazyTimers.Unlock()
	if t.timer != nil {
		t.timer.Reset(delay)
		return
	}
	delete(lazyTimers.waiting, t)
	t.timer = time.AfterFunc(delay, t.run)
}
