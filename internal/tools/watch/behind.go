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
	windowRequests = 10 // the fewest requests that make a window
	slowWindows    = 3  // how many slow windows in a row raise a flag
	historyWindows = 60
	minHistory     = 3
	staleIntervals = 10 // a device idle for this long is not used for comparison

	ownFactor  = 2
	likeFactor = 3
	// Differences below this are scheduling noise.
	minGap = 250 * time.Microsecond
)

// Behind says that a device is slower than it should be.
type Behind struct {
	Op string `json:"op"` // "read" or "write"
	// Than is "history" for the device's own past, or "like" for similar devices.
	Than       string  `json:"than"`
	MeanUS     float64 `json:"mean_us"`
	ExpectedUS float64 `json:"expected_us"`
}

func (b Behind) String() string {
	baseline := "it took before"
	if b.Than == "like" {
		baseline = "of its like"
	}
	return fmt.Sprintf("%ss take %s, %.1fx the %s %s", b.Op, formatUS(b.MeanUS), b.MeanUS/b.ExpectedUS, formatUS(b.ExpectedUS), baseline)
}

// trend tracks the service time of one device's reads, or of its writes.
type trend struct {
	count, bytes uint64 // totals of the current window
	service      time.Duration

	mean time.Duration // the mean service time of the last window
	size int           // its class of request size; each class spans a factor of four
	age  int           // intervals since the last window ended

	history   map[int][]time.Duration // by size class, the means of windows that were not slow
	own, like lag
}

// lag counts the windows in a row that were slower than expected.
type lag struct {
	windows  int
	expected time.Duration
}

func (l *lag) update(mean time.Duration, baselines []time.Duration, factor time.Duration) {
	l.expected = 0
	if len(baselines) > 0 {
		l.expected = slices.Sorted(slices.Values(baselines))[len(baselines)/2]
	}
	if l.expected > 0 && mean >= factor*l.expected && mean-l.expected >= minGap {
		l.windows++
	} else {
		l.windows = 0
	}
}

// add adds an interval's totals, and reports whether they completed a window.
func (p *trend) add(t *bpf.Totals) bool {
	p.count, p.bytes, p.service = p.count+t.Count, p.bytes+t.Bytes, p.service+t.Service
	if p.age++; p.count < windowRequests {
		return false
	}
	// Size classes change at 3 times a power of two, away from the common sizes.
	p.mean, p.size, p.age = p.service/time.Duration(p.count), bits.Len64(p.bytes/p.count/3)/2, 0
	p.count, p.bytes, p.service = 0, 0, 0

	past := p.history[p.size]
	if len(past) < minHistory {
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

// updateTrends adds each device's latest interval to its trends, and compares it
// with similar devices.
func updateTrends(devices []*watched) {
	for direction := range ops {
		var closed []*watched
		for _, d := range devices {
			if d.trend[direction].add(totalsOf(&d.recent, direction)) {
				closed = append(closed, d)
			}
		}
		for _, d := range closed {
			p, likeness := &d.trend[direction], d.Likeness()
			var others []time.Duration
			for _, other := range devices {
				o := &other.trend[direction]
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
		p := &d.trend[direction]
		if p.own.windows >= slowWindows {
			flags = append(flags, Behind{op, "history", microseconds(p.mean), microseconds(p.own.expected)})
		}
		if p.like.windows >= slowWindows {
			flags = append(flags, Behind{op, "like", microseconds(p.mean), microseconds(p.like.expected)})
		}
	}
	return flags
}
