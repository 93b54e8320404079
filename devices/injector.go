package devices

import (
	"time"

	"github.com/ballastcache/ballast/internal/storage/inject"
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

// Injector makes live devices misbehave, all under one fault at a time. A
// request that it fails never reaches the device, so stored data stays whole.
//
// The zero Injector has no fault, and then costs a request one atomic load.
type Injector struct{ faults inject.Injector }

// Wrap returns device under the injector's faults, with the optional methods
// that [Open] gives. Closing the result fails the requests that a stall holds,
// and closes device.
//
// Around a device from [Model.Wrap], Slow lengthens the model's service times
// and so divides its throughput too. Around any other it multiplies latency.
func (in *Injector) Wrap(device Device) Device { return in.faults.Wrap(device, "") }

// Set replaces the present fault. It ends by itself after duration, unless
// that is zero. Equal seeds give equal runs of failures and jitter.
func (in *Injector) Set(fault Fault, seed uint64, duration time.Duration) error {
	return in.faults.Set(model.Rule{Fault: fault}, seed, duration)
}

// Clear ends the fault, and lets go of the requests that it holds.
func (in *Injector) Clear() { in.faults.Clear() }

// Active returns the present fault, if there is one, and when it will end: the
// zero time if not by itself.
func (in *Injector) Active() (fault Fault, until time.Time, ok bool) {
	if active := in.faults.Active(); len(active) > 0 {
		return active[0].Fault, active[0].Until, true
	}
	return Fault{}, time.Time{}, false
}
