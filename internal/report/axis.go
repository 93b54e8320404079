package report

import (
	"math"
	"strconv"

	"gonum.org/v1/plot"

	"github.com/ballastcache/ballast/internal/text/size"
)

// A scale is the range of values on an axis, and how they are marked.
type scale struct {
	low, high  float64
	log, bytes bool
}

func newScale(log, bytes bool) scale { return scale{math.Inf(1), math.Inf(-1), log, bytes} }

func (s *scale) include(v float64) {
	if drawable(v, s.log) {
		s.low, s.high = min(s.low, v), max(s.high, v)
	}
}

// fromZero widens a linear scale to take in zero and end on a tick.
func (s scale) fromZero() scale {
	if s.log {
		s.low, s.high = s.low/1.3, s.high*1.3
		return s
	}
	s.include(0)
	if s.high > s.low {
		step := s.step()
		s.low, s.high = step*math.Floor(s.low/step), step*math.Ceil(s.high/step)
	}
	return s
}

func (s scale) apply(axis *plot.Axis) {
	if s.low > s.high {
		s.low, s.high = 1, 1
	}
	switch {
	case s.low == s.high && s.log:
		s.low, s.high = s.low/2, s.high*2
	case s.low == s.high:
		s.high += max(math.Abs(s.high), 1)
	}
	axis.Min, axis.Max = s.low, s.high
	values := s.linearTicks()
	if s.log {
		axis.Scale = plot.LogScale{}
		if logTicks := s.logTicks(); len(logTicks) > 1 {
			values = logTicks
		}
	}
	var ticks plot.ConstantTicks
	for _, v := range values {
		ticks = append(ticks, plot.Tick{Value: v, Label: s.label(v)})
	}
	axis.Tick.Marker = ticks
}

// step returns a round distance between ticks, of which there are at most nine.
func (s scale) step() float64 {
	least, unit := (s.high-s.low)/8, 1.0
	for s.bytes && least >= 512*unit {
		unit *= 1024
	}
	power := unit * math.Pow(10, math.Floor(math.Log10(least/unit)))
	for _, multiple := range []float64{1, 2, 5} {
		if multiple*power >= least {
			return multiple * power
		}
	}
	return 10 * power
}

func (s scale) linearTicks() (values []float64) {
	step := s.step()
	first := math.Ceil(s.low/step - 1e-9)
	for i := range 12 {
		if v := (first + float64(i)) * step; v <= s.high+step*1e-9 {
			values = append(values, v)
		}
	}
	return values
}

func (s scale) logTicks() (values []float64) {
	base, multiples := 10.0, []float64{1, 2, 5}
	if s.bytes {
		base = 2
	}
	if s.bytes || s.high > 1000*s.low {
		multiples = multiples[:1]
	}
	first, last := math.Floor(math.Log(s.low)/math.Log(base)), math.Log(s.high)/math.Log(base)
	for power := first; power <= last+1e-9; power += math.Ceil((last - first) / 9) {
		for _, multiple := range multiples {
			if v := multiple * math.Pow(base, power); v >= s.low && v <= s.high {
				values = append(values, v)
			}
		}
	}
	return values
}

func (s scale) label(v float64) string {
	switch {
	case v == 0:
		return "0"
	case s.bytes:
		return size.Format(int64(v))
	}
	suffix := ""
	if s.high >= 1e4 {
		for _, next := range []string{"k", "M", "G"} {
			if math.Abs(v) >= 1000 {
				v, suffix = v/1000, next
			}
		}
	}
	return strconv.FormatFloat(v, 'g', 6, 64) + suffix
}
