package devices

import (
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// Model adds a modelled device's queueing and service times to real ones.
// All the devices that it wraps share one queue, like the files of one disk.
type Model struct {
	// injector, if one wraps this model, can slow its channels down.
	injector atomic.Pointer[Injector]

	mu    sync.Mutex
	timer *model.Timer
	free  []time.Time // when each channel's last request ends
}

// NewModel returns the model that spec names: ssd, hdd, nas, ibm9lzx,
// ibm9lzx@AGE, a latency with optional channels such as 5ms or 200us:8, or the
// path of a measured profile. Equal seeds draw equal service times.
func NewModel(spec string, seed uint64) (*Model, error) {
	kind, err := model.Parse(spec)
	if err != nil {
		return nil, err
	}
	return &Model{timer: kind.NewTimer(seed), free: make([]time.Time, kind.Channels)}, nil
}

// Wrap returns device behind the model's queue, with the optional methods that
// [Open] gives. Closing the result fails the requests still queued, and closes device.
func (m *Model) Wrap(device Device) Device { return newShaped(device, m) }

func (m *Model) admit(d *shaped, a access) (func(), error) {
	if !a.control && !sleepUntil(m.schedule(a, time.Now()), d.closed, nil) {
		return nil, os.ErrClosed
	}
	return nil, nil
}

// schedule books the first channel to come free, and returns when the request
// ends. Channels keep their own time, so a late wake-up costs no throughput.
func (m *Model) schedule(a access, now time.Time) time.Time {
	slow := 1.0
	if injector := m.injector.Load(); injector != nil {
		fault, _, _ := injector.Active()
		slow = slowdown(fault)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	channel := slices.IndexFunc(m.free, now.After)
	start := now
	if channel < 0 {
		start = slices.MinFunc(m.free, time.Time.Compare)
		channel = slices.IndexFunc(m.free, start.Equal)
	}
	m.free[channel] = start.Add(time.Duration(slow * float64(m.timer.Service(a.off, a.moved, a.write))))
	return m.free[channel]
}
