package model

import (
	"fmt"
	"math/rand/v2"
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
	// Stall holds every request until the fault ends.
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

// Scale multiplies a time. Faults that add up cannot make it overflow.
func Scale(d time.Duration, factor float64) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(float64(d)*factor, float64(century)))
}

// Dice makes a rule's random choices for one device's requests. It is not safe
// for concurrent use.
type Dice struct {
	rule Rule
	// Separate streams, so that one setting does not change what another picks.
	failures, jitter, picks *rand.Rand
	// drained is the age at which the bytes let through so far will have passed the cap.
	drained time.Duration
}

// NewDice starts the rule. Equal seeds give equal failures and times.
func (r Rule) NewDice(seed uint64) *Dice {
	stream := func(n uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, n)) }
	return &Dice{rule: r, failures: stream(1), jitter: stream(2), picks: stream(3)}
}

// Draw is what a rule does to one request.
type Draw struct {
	// Strength is from 0, if the request escapes, to 1.
	Strength float64
	// Slow multiplies the service time.
	Slow  float64
	Fails bool
}

// Roll decides the fate of a request in the rule's scope, which starts when the
// rule has lasted for age. A live device asks before it touches any data.
func (d *Dice) Roll(age time.Duration) Draw {
	r := &d.rule
	strength := r.Strength(age)
	if strength == 0 || r.Spared > 0 && d.picks.Float64() < r.Spared {
		return Draw{Slow: 1}
	}
	return Draw{
		Strength: strength,
		Slow:     1 + (max(r.Slow, 1)-1)*strength,
		Fails:    r.Errors > 0 && d.failures.Float64() < r.Errors*strength,
	}
}

// Stretch returns how long a request takes under a draw, given that it started
// at age, moved length bytes and would have taken service.
func (d *Dice) Stretch(draw Draw, age, service time.Duration, length int64) time.Duration {
	if draw.Strength == 0 {
		return service
	}
	r := &d.rule
	added := r.Delay
	if r.Jitter > 0 {
		added += time.Duration(d.jitter.Int64N(int64(r.Jitter) + 1))
	}
	total := Scale(service, draw.Slow) + Scale(added, draw.Strength)
	if r.Bandwidth > 0 {
		d.drained = max(d.drained, age) + time.Duration(draw.Strength*float64(length)*float64(time.Second)/float64(r.Bandwidth))
		total = max(total, d.drained-age)
	}
	return total
}
