package model

import (
	"fmt"
	"slices"
	"time"
)

// Package devices exports Fault by an alias, so other programs can call what is in
// this file, though Ballast itself uses a Rule.

// Set sets one field from text: slow 2x, delay 5ms, jitter 1ms, bandwidth
// 10MiB (a second), errors 1% or 0.01, or stall with true, false or no value.
func (f *Fault) Set(name, value string) error {
	if !slices.Contains([]string{"slow", "delay", "jitter", "bandwidth", "errors", "stall"}, name) {
		return fmt.Errorf("%q is no fault: use slow, delay, jitter, bandwidth, errors or stall", name)
	}
	r := Rule{Fault: *f}
	err := r.set(Setting{name, value})
	*f = r.Fault
	return err
}

// Injector applies a fault, except its Stall, to one device's requests. It is not
// safe for concurrent use.
type Injector struct{ dice *Dice }

// NewInjector starts the fault. Equal seeds give equal failures and times.
func (f Fault) NewInjector(seed uint64) *Injector { return &Injector{Rule{Fault: f}.NewDice(seed)} }

// Fails draws whether the next request fails.
func (in *Injector) Fails() bool { return in.dice.Roll(0).Fails }

// Stretch returns how long a request takes under the fault, given that it
// started at start, moved length bytes and would have taken service.
func (in *Injector) Stretch(start, service time.Duration, length int64) time.Duration {
	return in.dice.Stretch(Draw{Strength: 1, Slow: max(in.dice.rule.Slow, 1)}, start, service, length)
}
