package model

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
)

const maxSlow = 10000

// Fault describes a device that misbehaves. The zero Fault changes nothing.
type Fault struct {
	// Slow multiplies the service time; 0 means 1.
	Slow float64
	// Delay is added to every request, and Jitter adds from 0 up to itself.
	Delay, Jitter time.Duration
	// Bandwidth caps the bytes a second of all the device's requests together.
	Bandwidth int64
	// Errors is the fraction of requests that fail, from 0 to 1.
	Errors float64
	// Stall holds every request until the fault ends. Whoever has the clock
	// does the holding; an [Injector] ignores it.
	Stall bool
}

// Check refuses values out of range.
func (f Fault) Check() error {
	slowInRange := f.Slow == 0 || f.Slow >= 1 && f.Slow <= maxSlow
	errorsInRange := f.Errors >= 0 && f.Errors <= 1
	switch {
	case !slowInRange:
		return fmt.Errorf("slow is %gx, and must be from 1x to %dx", f.Slow, maxSlow)
	case min(f.Delay, f.Jitter) < 0 || max(f.Delay, f.Jitter) > maxLatency:
		return fmt.Errorf("delay and jitter must be from 0 to %v", maxLatency)
	case f.Bandwidth != 0 && f.Bandwidth < size.KiB:
		return fmt.Errorf("bandwidth is %d bytes a second, and must be at least 1KiB", f.Bandwidth)
	case !errorsInRange:
		return fmt.Errorf("errors is %g%%, and must be from 0%% to 100%%", 100*f.Errors)
	}
	return nil
}

// String describes the fault, as in "slow 2x, errors 1%".
func (f Fault) String() string {
	var parts []string
	add := func(set bool, text string) {
		if set {
			parts = append(parts, text)
		}
	}
	add(f.Slow > 1, fmt.Sprintf("slow %gx", f.Slow))
	add(f.Delay > 0, "delay "+f.Delay.String())
	add(f.Jitter > 0, "jitter "+f.Jitter.String())
	add(f.Bandwidth > 0, "bandwidth "+size.Format(f.Bandwidth)+"/s")
	add(f.Errors > 0, fmt.Sprintf("errors %.6g%%", 100*f.Errors))
	add(f.Stall, "stall")
	add(len(parts) == 0, "none")
	return strings.Join(parts, ", ")
}

// Set sets one field from text: slow 2x, delay 5ms, jitter 1ms, bandwidth
// 10MiB (a second), errors 1% or 0.01, or stall with true, false or no value.
func (f *Fault) Set(name, value string) error {
	var err error
	text := strings.ToLower(strings.TrimSpace(value))
	example := "5ms"
	switch name {
	case "slow":
		example = "2x"
		f.Slow, err = strconv.ParseFloat(strings.TrimSuffix(text, "x"), 64)
	case "delay":
		f.Delay, err = time.ParseDuration(text)
	case "jitter":
		f.Jitter, err = time.ParseDuration(text)
	case "bandwidth":
		example = "10MiB"
		f.Bandwidth, err = size.Parse(strings.TrimSuffix(text, "/s"))
	case "errors":
		example = "1%"
		number, percent := strings.CutSuffix(text, "%")
		if f.Errors, err = strconv.ParseFloat(number, 64); percent {
			f.Errors /= 100
		}
	case "stall":
		example = "true"
		if f.Stall = true; text != "" {
			f.Stall, err = strconv.ParseBool(text)
		}
	default:
		return fmt.Errorf("%q is no fault: use slow, delay, jitter, bandwidth, errors or stall", name)
	}
	if err != nil {
		return fmt.Errorf("%s is %q: write it like %s", name, value, example)
	}
	return f.Check()
}

// Injector applies a fault to one device's requests. It is not safe for
// concurrent use.
type Injector struct {
	fault Fault
	// Two streams, so that which requests fail does not depend on the jitter.
	failures, jitter *rand.Rand
	// drained is when the bytes let through so far will have passed the cap.
	drained time.Duration
}

// NewInjector starts the fault. Equal seeds give equal failures and times.
func (f Fault) NewInjector(seed uint64) *Injector {
	return &Injector{fault: f, failures: rand.New(rand.NewPCG(seed, 1)), jitter: rand.New(rand.NewPCG(seed, 2))}
}

// Fails draws whether the next request fails. A live device asks before it
// touches any data.
func (in *Injector) Fails() bool {
	return in.fault.Errors > 0 && in.failures.Float64() < in.fault.Errors
}

// Stretch returns how long a request takes under the fault, given that it
// started at start, moved length bytes and would have taken service.
func (in *Injector) Stretch(start, service time.Duration, length int64) time.Duration {
	f := in.fault
	total := time.Duration(float64(service)*max(f.Slow, 1)) + f.Delay
	if f.Jitter > 0 {
		total += time.Duration(in.jitter.Int64N(int64(f.Jitter) + 1))
	}
	if f.Bandwidth > 0 {
		in.drained = max(in.drained, start) + time.Duration(float64(length)*float64(time.Second)/float64(f.Bandwidth))
		total = max(total, in.drained-start)
	}
	return total
}
