package admin

import (
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// SetFault replaces the fault of some devices.
var SetFault = Route[FaultRequest, None]{Method: http.MethodPost, Path: "/v1/fault"}

// FaultRequest gives devices a fault, or clears their fault if Fault is zero.
// Only a request that clears may leave out the names, and it then applies to
// every device.
type FaultRequest struct {
	Devices []string `json:"devices,omitempty"`
	Fault   Fault    `json:"fault,omitzero"`
	// ForSeconds is 0 for a fault that lasts until it is cleared.
	ForSeconds float64 `json:"for_s,omitempty"`
	Seed       uint64  `json:"seed,omitempty"`
}

// Fault is a [model.Fault] in JSON.
type Fault struct {
	Slow           float64 `json:"slow,omitempty"`
	DelaySeconds   float64 `json:"delay_s,omitempty"`
	JitterSeconds  float64 `json:"jitter_s,omitempty"`
	BytesPerSecond int64   `json:"bytes_per_second,omitempty"`
	// Errors is a fraction, from 0 to 1.
	Errors float64 `json:"errors,omitempty"`
	Stall  bool    `json:"stall,omitempty"`
}

// FaultFrom is the inverse of [Fault.Model].
func FaultFrom(f model.Fault) Fault {
	return Fault{f.Slow, f.Delay.Seconds(), f.Jitter.Seconds(), f.Bandwidth, f.Errors, f.Stall}
}

// Model converts the fault to the type that package devices takes.
func (f Fault) Model() model.Fault {
	return model.Fault{
		Slow: f.Slow, Delay: Duration(f.DelaySeconds), Jitter: Duration(f.JitterSeconds),
		Bandwidth: f.BytesPerSecond, Errors: f.Errors, Stall: f.Stall,
	}
}

// Duration converts the seconds of a JSON field, and clamps a value that would overflow.
func Duration(seconds float64) time.Duration {
	const most = 1 << 62
	return time.Duration(math.Round(max(-most, min(seconds*float64(time.Second), most))))
}

// ActiveFault is a fault that a device has now.
type ActiveFault struct {
	Fault
	// RemainingSeconds is 0 if the fault lasts until it is cleared.
	RemainingSeconds float64 `json:"remaining_s,omitempty"`
}

func (f ActiveFault) note() string {
	if f.RemainingSeconds == 0 {
		return fmt.Sprintf("Injected fault: %v, until `ballast fault --clear`.", f.Model())
	}
	return fmt.Sprintf("Injected fault: %v, for %v more.", f.Model(), Duration(math.Ceil(f.RemainingSeconds)))
}
