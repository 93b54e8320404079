package pagecache

import (
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// readsPerTick is how many reads one CPU may trace in a tick. Each costs about
// 120 ns, which is up to a quarter of a small hit, and a third of that is spent
// before the program can filter anything. So beyond this many the probe is
// taken off the reads until the next tick.
const readsPerTick = 10_000

// throttle attaches and detaches the program that sees reads. That may have to
// wait for other CPUs, so it has a goroutine of its own.
type throttle struct {
	program   *ebpf.Program
	attached  link.Link // nil while paused
	saturated chan struct{}
	ticked    chan struct{}
	stop      chan struct{}
	stopped   chan struct{}
	// scale is how many reads each one that is seen stands for.
	scale atomic.Uint32
}

func startThrottle(program *ebpf.Program, attached link.Link) *throttle {
	t := &throttle{
		program: program, attached: attached,
		saturated: make(chan struct{}, 1), ticked: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	t.scale.Store(1)
	go t.run()
	return t
}

func (t *throttle) run() {
	defer close(t.stopped)
	var resumed, paused time.Time
	for steady := false; ; {
		select {
		case <-t.stop:
			return
		case <-t.saturated:
			if t.attached != nil {
				t.attached.Close()
				t.attached, paused = nil, time.Now()
			}
		case <-t.ticked:
			scale, wasPaused := uint32(1), t.attached == nil
			if wasPaused {
				t.attached, _ = link.AttachTracing(link.TracingOptions{Program: t.program}) // or else at the next tick
			}
			// A single burst says nothing of the time after it.
			if seen := paused.Sub(resumed); wasPaused && steady && seen > 0 {
				scale = uint32(min((time.Since(resumed)+seen/2)/seen, 100))
			}
			t.scale.Store(scale)
			steady, resumed = wasPaused, time.Now()
		}
	}
}

func notify(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

func (t *throttle) close() error {
	close(t.stop)
	if <-t.stopped; t.attached == nil {
		return nil
	}
	return t.attached.Close()
}
