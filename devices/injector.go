package devices

import (
	"cmp"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// Fault describes how a device misbehaves. The zero Fault changes nothing.
//
//	Slow       float64        multiplies each request's time; 0 means 1
//	Delay      time.Duration  is added to each request
//	Jitter     time.Duration  adds from 0 up to itself
//	Bandwidth  int64          caps the bytes a second of all requests together
//	Errors     float64        is the fraction of requests that fail with EIO
//	Stall      bool           holds each request until the fault ends
type Fault = model.Fault

var errInjected = fmt.Errorf("injected fault: %w", syscall.EIO)

// Injector makes live devices misbehave, all under one fault at a time. A
// request that it fails never reaches the device, so stored data stays whole.
//
// The zero Injector has no fault, and then costs a request one atomic load.
type Injector struct {
	active atomic.Pointer[activeFault]
}

type activeFault struct {
	Fault
	since, until time.Time
	ended        chan struct{}

	mu    sync.Mutex
	draws *model.Injector
}

// Wrap returns device under the injector's faults, with the optional methods
// that [Open] gives. Closing the result fails the requests that a stall holds,
// and closes device.
//
// Around a device from [Model.Wrap], Slow lengthens the model's service times
// and so divides its throughput too. Around any other it multiplies latency.
func (in *Injector) Wrap(device Device) Device {
	if m := modelOf(device); m != nil {
		m.injector.Store(in)
	}
	return newShaped(device, in)
}

func modelOf(device Device) *Model {
	if d, ok := device.(*shaped); ok {
		m, _ := d.shaper.(*Model)
		return m
	}
	return nil
}

// Set replaces the present fault. It ends by itself after duration, unless
// that is zero. Equal seeds give equal runs of failures and jitter.
func (in *Injector) Set(fault Fault, seed uint64, duration time.Duration) error {
	if err := fault.Check(); err != nil {
		return err
	}
	if duration < 0 {
		return fmt.Errorf("a fault cannot last %v: give a positive time, or none", duration)
	}
	if fault == (Fault{}) {
		in.Clear()
		return nil
	}
	f := &activeFault{Fault: fault, since: time.Now(), ended: make(chan struct{}), draws: fault.NewInjector(seed)}
	if duration > 0 {
		f.until = f.since.Add(duration)
	}
	in.replace(f)
	if duration > 0 {
		time.AfterFunc(duration, func() {
			if in.active.CompareAndSwap(f, nil) {
				close(f.ended)
			}
		})
	}
	return nil
}

// Clear ends the fault, and lets go of the requests that it holds.
func (in *Injector) Clear() { in.replace(nil) }

func (in *Injector) replace(f *activeFault) {
	if old := in.active.Swap(f); old != nil {
		close(old.ended)
	}
}

// Active returns the present fault, if there is one, and when it will end: the
// zero time if not by itself.
func (in *Injector) Active() (fault Fault, until time.Time, ok bool) {
	if f := in.active.Load(); f != nil {
		return f.Fault, f.until, true
	}
	return Fault{}, time.Time{}, false
}

func (in *Injector) admit(d *shaped, a access) (func(), error) {
	f := in.active.Load()
	for ; f != nil && f.Stall; f = in.active.Load() {
		select {
		case <-f.ended:
		case <-d.closed:
			return nil, os.ErrClosed
		}
	}
	if f == nil {
		return nil, nil
	}
	f.mu.Lock()
	fails := f.draws.Fails()
	f.mu.Unlock()
	if fails {
		return nil, errInjected
	}
	start := time.Now()
	return func() {
		service := time.Since(start)
		if modelOf(d.inner) != nil { // which has slowed it already
			service = time.Duration(float64(service) / slowdown(f.Fault))
		}
		f.mu.Lock()
		total := f.draws.Stretch(start.Sub(f.since), service, a.moved)
		f.mu.Unlock()
		sleepUntil(start.Add(total), d.closed, f.ended)
	}, nil
}

func slowdown(f Fault) float64 { return cmp.Or(f.Slow, 1) }
