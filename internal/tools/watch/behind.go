package watch

import (
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/ballastcache/ballast/bpf"
)

// A device is judged by its mean service time, over windows of one or more
// intervals. Queue time is left out, since it grows with load alone.
const (
	windowRequests = 10 // the fewest that make a window
	slowWindows    = 3  // in a row, to raise a flag
	historyWindows = 60
	leastHistory   = 3
	staleIntervals = 10 // after which an idle device is no yardstick

	ownFactor  = 2
	likeFactor = 3
	// Differences below this are the noise of scheduling.
	leastGap = 250 * time.Microsecond
)

// Behind says that a device is slower than it should be.
type Behind struct {
	Op string `json:"op"` // "read" or "write"
	// Than is "history" for the device's own past, or "like" for its like.
	Than       string  `json:"than"`
	MeanUS     float64 `json:"mean_us"`
	ExpectedUS float64 `json:"expected_us"`
}

func (b Behind) String() string {
	yardstick := "it took before"
	if b.Than == "like" {
		yardstick = "of its like"
	}
	return fmt.Sprintf("%ss take %s, %.1fx the %s %s", b.Op, formatUS(b.MeanUS), b.MeanUS/b.ExpectedUS, formatUS(b.ExpectedUS), yardstick)
}

// pace follows one direction of one device.
type pace struct {
	count, bytes uint64 // of the open window
	service      time.Duration

	mean time.Duration // of the last window
	size int           // its class: requests within a factor of four compare
	age  int           // in intervals

	history   map[int][]time.Duration // by class, of windows that were not slow
	own, like lag
}

// lag counts the windows in a row that were slower than expected.
type lag struct {
	windows  int
	expected time.Duration
}

func (l *lag) update(mean time.Duration, yardsticks []time.Duration, factor time.Duration) {
	l.expected = 0
	if len(yardsticks) > 0 {
		l.expected = slices.Sorted(slices.Values(yardsticks))[len(yardsticks)/2]
	}
	if l.expected > 0 && mean >= factor*l.expected && mean-l.expected >= leastGap {
		l.windows++
	} else {
		l.windows = 0
	}
}

// add takes in an interval, and reports whether it closed a window.
func (p *pace) add(t *bpf.Totals) bool {
	p.count, p.bytes, p.service = p.count+t.Count, p.bytes+t.Bytes, p.service+t.Service
	if p.age++; p.count < windowRequests {
		return false
	}
	// Classes change at 3 times a power of two, away from the common sizes.
	p.mean, p.size, p.age = p.service/time.Duration(p.count), bits.Len64(p.bytes/p.count/3)/2, 0
	p.count, p.bytes, p.service = 0, 0, 0

	past := p.history[p.size]
	if len(past) < leastHistory {
		p.own = lag{}
	} else {
		p.own.update(p.mean, past, ownFactor)
	}
	if p.own.windows == 0 {
		if p.history == nil {
			p.history = map[int][]time.Duration{}
		}
		p.history[p.size] = append(past[max(0, len(past)+1-historyWindows):], p.mean)
	}
	return true
}

// judge takes in the devices' latest interval.
func judge(devices []*watched) {
	for direction := range ops {
		var closed []*watched
		for _, d := range devices {
			if d.pace[direction].add(totalsOf(&d.recent, direction)) {
				closed = append(closed, d)
			}
		}
		for _, d := range closed {
			p, likeness := &d.pace[direction], d.Likeness()
			var others []time.Duration
			for _, other := range devices {
				o := &other.pace[direction]
				if other != d && o.mean > 0 && o.size == p.size && o.age < staleIntervals && likeness != "" && other.Likeness() == likeness {
					others = append(others, o.mean)
				}
			}
			p.like.update(p.mean, others, likeFactor)
		}
	}
}

// behind returns the device's flags as of its last windows.
func (d *watched) behind() []Behind {
	flags := []Behind{}
	for direction, op := range ops {
		p := &d.pace[direction]
		if p.own.windows >= slowWindows {
			flags = append(flags, Behind{op, "history", microseconds(p.mean), microseconds(p.own.expected)})
		}
		if p.like.windows >= slowWindows {
			flags = append(flags, Behind{op, "like", microseconds(p.mean), microseconds(p.like.expected)})
		}
	}
	return flags
}
