package admin

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

var (
	// SetFault gives some devices a fault, or clears theirs.
	SetFault = Route[FaultRequest, None]{Method: http.MethodPost, Path: "/v1/fault"}
	// WatchTraffic returns what has been counted of each device's clients, by the
	// device's name, and has the daemon go on counting for a while.
	WatchTraffic = Route[TrafficRequest, map[string]traffic.ByOp]{Method: http.MethodPost, Path: "/v1/traffic"}
)

// FaultRequest gives devices a fault, in place of any with the same operations,
// paths and range. A Fault that does nothing only clears those, and an empty one
// clears all. Only clearing may leave out the names, and then means every device.
type FaultRequest struct {
	Devices []string `json:"devices,omitempty"`
	Fault   Fault    `json:"fault,omitzero"`
	// Add keeps every fault that the devices have already.
	Add bool `json:"add,omitempty"`
	// ForSeconds is 0 for a fault that lasts until it is cleared.
	ForSeconds float64 `json:"for_s,omitempty"`
	Seed       uint64  `json:"seed,omitempty"`
}

// TrafficRequest names the devices to watch, or none for all.
type TrafficRequest struct {
	Devices    []string `json:"devices,omitempty"`
	ForSeconds float64  `json:"for_s,omitempty"`
}

// Fault is a [model.Rule] in JSON.
type Fault struct {
	Slow           float64 `json:"slow,omitempty"`
	DelaySeconds   float64 `json:"delay_s,omitempty"`
	JitterSeconds  float64 `json:"jitter_s,omitempty"`
	BytesPerSecond int64   `json:"bytes_per_second,omitempty"`
	// Errors is a fraction, from 0 to 1.
	Errors float64 `json:"errors,omitempty"`
	Errno  string  `json:"errno,omitempty"`
	Stall  bool    `json:"stall,omitempty"`

	Only       []string `json:"only,omitempty"`
	Paths      []string `json:"paths,omitempty"`
	StartBytes int64    `json:"start_bytes,omitempty"`
	EndBytes   int64    `json:"end_bytes,omitempty"`
	// Share is a fraction, from 0 to 1. Nil means all.
	Share *float64 `json:"share,omitempty"`

	OnSeconds     float64 `json:"on_s,omitempty"`
	PeriodSeconds float64 `json:"period_s,omitempty"`
	RampSeconds   float64 `json:"ramp_s,omitempty"`
}

// FaultFrom is the inverse of [Fault.Rule].
func FaultFrom(r model.Rule) Fault {
	f := Fault{
		Slow: r.Slow, DelaySeconds: r.Delay.Seconds(), JitterSeconds: r.Jitter.Seconds(), BytesPerSecond: r.Bandwidth,
		Errors: r.Errors, Errno: unix.ErrnoName(r.Errno), Stall: r.Stall,
		Only: r.Ops.Names(), Paths: r.Paths, StartBytes: r.Start, EndBytes: r.End,
		OnSeconds: r.On.Seconds(), PeriodSeconds: r.Period.Seconds(), RampSeconds: r.Ramp.Seconds(),
	}
	if r.Spared > 0 {
		f.Share = new(math.Round((1-r.Spared)*1e12) / 1e12) // without the noise of two subtractions
	}
	return f
}

// Rule returns the fault as devices take it.
func (f Fault) Rule() (model.Rule, error) {
	r := model.Rule{
		Fault: model.Fault{
			Slow: f.Slow, Delay: Duration(f.DelaySeconds), Jitter: Duration(f.JitterSeconds),
			Bandwidth: f.BytesPerSecond, Errors: f.Errors, Stall: f.Stall,
		},
		Scope: model.Scope{Paths: f.Paths, Start: f.StartBytes, End: f.EndBytes},
		On:    Duration(f.OnSeconds), Period: Duration(f.PeriodSeconds), Ramp: Duration(f.RampSeconds),
	}
	if f.Share != nil {
		r.Spared = 1 - *f.Share
	}
	var opsErr, errnoErr error
	if len(f.Only) > 0 {
		r.Ops, opsErr = model.ParseOps(strings.Join(f.Only, ","))
	}
	if f.Errno != "" {
		r.Errno, errnoErr = model.ParseErrno(f.Errno)
	}
	return r, cmp.Or(opsErr, errnoErr, r.Check())
}

// Duration converts the seconds of a JSON field. It does not overflow.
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

// faultNotes has a sentence for each fault of a device.
func (d DeviceStatus) faultNotes() (notes []string) {
	faults := d.Faults
	if faults == nil && d.Fault != nil { // from a daemon that has one at a time
		faults = []ActiveFault{*d.Fault}
	}
	for _, f := range faults {
		rule, _ := f.Rule() // the daemon has checked it
		length := "until `ballast fault --clear`"
		if f.RemainingSeconds > 0 {
			length = fmt.Sprintf("for %v more", Duration(math.Ceil(f.RemainingSeconds)))
		}
		notes = append(notes, fmt.Sprintf("Injected fault: %v, %s.", rule, length))
	}
	return notes
}
