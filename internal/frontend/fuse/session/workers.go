package session

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/frontend/spin"
)

// Each worker reads a request and answers it on the same thread. They work in one
// of two ways.
//
// While requests are quick and come one by one, a single worker takes them all.
// After each reply it polls for a moment before it sleeps, since a program's next
// request usually follows at once. Nobody else waits in the kernel, so no thread
// has to be woken. If a request turns out to be slow, a watchdog adds a worker.
//
// Once requests have queued, or have come during a slow one, the session is crowded
// for a while. Whoever takes a request then first makes sure that another worker
// waits for the next.
const (
	// slowTime is how long a request may take and still be quick.
	slowTime = 300 * time.Microsecond
	// maxQueued is how many requests in a row may have another waiting behind them.
	maxQueued = 4
	// crowdedTime is how long the session stays crowded.
	crowdedTime = 10 * time.Millisecond
	// watchInterval is how often the watchdog looks, while there are requests.
	watchInterval = time.Millisecond
	// yieldInterval is under the 10 ms after which the Go runtime preempts a goroutine.
	// Each time that it does, its monitor wakes fifty times in the next few milliseconds.
	yieldInterval = 8 * time.Millisecond
	// maxSpares bounds the workers that are kept, with their buffers, for later.
	maxSpares = 16
)

// These requests usually wait, for a disk or a lock.
const opFsync, opFsyncDir, opSetLockWait = 20, 30, 33

var clockStart = time.Now()

func clock() int64 { return int64(time.Since(clockStart)) }

type workers struct {
	session *Session
	// reading counts the workers that are waiting for a request, or are about to.
	reading      atomic.Int32
	taken        atomic.Uint64 // requests
	crowdedUntil atomic.Int64

	spares   atomic.Int32
	recall   chan struct{} // wakes a spare worker
	watching atomic.Bool
	watch    chan struct{} // wakes the watchdog
	end      sync.Once
}

func (w *workers) start(s *Session) {
	w.session, w.recall, w.watch = s, make(chan struct{}), make(chan struct{}, 1)
	addProcessors()
	w.add()
	go w.watchdog()
}

// addProcessors lets the Go runtime run a few more threads than there are cores. A
// worker that waits in the kernel still counts as running. Once all of the runtime's
// places are taken so, its monitor wakes every 20 µs to move them to other threads.
var addProcessors = sync.OnceFunc(func() {
	const extra = 3
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + extra)
	}
})

// add sets another worker reading.
func (w *workers) add() {
	w.reading.Add(1)
	select {
	case w.recall <- struct{}{}:
	default:
		go w.run()
	}
}

func (w *workers) crowd() { w.crowdedUntil.Store(clock() + int64(crowdedTime)) }

func (w *workers) run() {
	b, err := newBuffers(w.session.maxWrite)
	if err != nil { // The watchdog tries again.
		w.reading.Add(-1)
		w.wakeWatchdog()
		return
	}
	defer b.free()
	if w.session.control(func(fd int) error { return w.work(fd, b) }) != 0 {
		w.end.Do(func() {
			close(w.session.ended)
			w.session.device.Close() // which takes effect when the last worker has left
		})
	}
}

// work returns nil when the worker is not needed, and an error when the mount has gone.
func (w *workers) work(fd int, b *buffers) error {
	var poller spin.Poller
	queued, yielded := 0, clock()
	for alone := false; ; {
		w.session.gate.enter()
		if alone {
			poller.Poll(fd)
		}
		request, err := b.read(fd)
		if err != nil {
			if w.session.gate.leave(); errors.Is(err, unix.EAGAIN) {
				continue
			}
			return err
		}
		began := clock()
		number := w.taken.Add(1)
		if w.reading.Add(-1) == 0 {
			if !spin.HasInput(fd) {
				queued = 0
			} else if queued++; queued >= maxQueued {
				w.crowd()
			}
			if op := headerOf(request).Opcode; began < w.crowdedUntil.Load() || op == opFsync || op == opFsyncDir || op == opSetLockWait {
				w.add()
			} else {
				w.wakeWatchdog()
			}
		}
		_ = w.session.answer(fd, request, b) // The kernel refuses a reply if its caller has been killed.
		w.session.gate.leave()
		ended := clock()
		w.session.report(headerOf(request), began, ended)
		if ended-began > int64(slowTime) && w.taken.Load() != number {
			w.crowd()
		}
		if ended-yielded > int64(yieldInterval) {
			yielded = ended
			runtime.Gosched()
		}

		enough := int32(1)
		if ended < w.crowdedUntil.Load() {
			enough = int32(min(max(runtime.NumCPU(), 2), maxSpares))
		}
		reading := w.reading.Add(1)
		if alone = reading == 1; reading > enough {
			if w.reading.Add(-1) == 0 { // The others have all been taken meanwhile.
				w.reading.Add(1)
			} else if !w.rest() {
				return nil
			}
		}
	}
}

// rest keeps a worker for later, and reports false if it should leave instead.
func (w *workers) rest() bool {
	defer w.spares.Add(-1)
	if w.spares.Add(1) > maxSpares {
		return false
	}
	select {
	case <-w.recall:
		return true
	case <-w.session.ended:
		return false
	}
}

func (w *workers) wakeWatchdog() {
	if !w.watching.Load() && w.watching.CompareAndSwap(false, true) {
		w.watch <- struct{}{}
	}
}

// watchdog adds a worker when nobody has been reading for a whole interval. It
// sleeps while no requests come.
func (w *workers) watchdog() {
	for {
		select {
		case <-w.session.ended:
			return
		case <-w.watch:
		}
		for before := w.taken.Load(); ; {
			time.Sleep(watchInterval)
			if taken := w.taken.Load(); taken != before {
				before = taken
			} else if w.reading.Load() == 0 {
				_ = w.session.control(func(fd int) error {
					if spin.HasInput(fd) {
						w.crowd()
					}
					return nil
				})
				w.add()
			} else {
				break
			}
		}
		// A worker that took the last reader's place just now saw the flag still set.
		if w.watching.Store(false); w.reading.Load() == 0 {
			w.wakeWatchdog()
		}
	}
}
