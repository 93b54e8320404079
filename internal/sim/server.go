package sim

import (
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// Server is a modelled device and its first-come, first-served queue.
type Server struct {
	timer  *model.Timer
	seed   uint64
	free   []time.Duration // when each channel is next idle
	faults []activeFault
	busy   time.Duration
}

type activeFault struct {
	Fault
	dice *model.Dice
}

func (f *activeFault) applies(t time.Duration, request *model.Request) bool {
	return t >= f.From && (f.Until == 0 || t < f.Until) && f.Covers(request)
}

// NewServer returns an idle device.
func NewServer(m model.Model, seed uint64) *Server {
	return &Server{timer: m.NewTimer(seed), seed: seed, free: make([]time.Duration, max(m.Channels, 1))}
}

// Inject schedules a fault. Faults that overlap add up.
func (s *Server) Inject(f Fault) {
	s.faults = append(s.faults, activeFault{f, f.NewDice(s.seed + uint64(len(s.faults)))})
}

// Serve queues a request, and returns when it is done and whether a fault failed
// it. Requests are served in the order of the calls.
func (s *Server) Serve(arrival time.Duration, offset, length int64, write bool) (done time.Duration, failed bool) {
	channel := 0
	for i := 1; i < len(s.free) && s.free[channel] > arrival; i++ {
		if s.free[i] < s.free[channel] {
			channel = i
		}
	}
	start, service := max(arrival, s.free[channel]), s.timer.Service(offset, length, write)
	// As on a live device, only a slow fault keeps the channel busy for longer. Other
	// faults delay the request without occupying it.
	held := service
	if len(s.faults) > 0 {
		request := model.Request{Op: model.Read, Offset: offset, Length: length}
		if write {
			request.Op = model.Write
		}
		start = s.afterStalls(start, &request)
		for i := range s.faults {
			if f := &s.faults[i]; !f.Stall && f.applies(start, &request) {
				draw := f.dice.Roll(start - f.From)
				failed = draw.Fails || failed
				held = model.Scale(held, draw.Slow)
				service = f.dice.Stretch(draw, start-f.From, service, length)
			}
		}
	}
	s.busy += held
	s.free[channel] = start + held
	return start + service, failed
}

// afterStalls returns when a request is let go. A stall holds it once at most.
func (s *Server) afterStalls(start time.Duration, request *model.Request) time.Duration {
	var stalled []int
	for i := 0; i < len(s.faults); i++ {
		f := &s.faults[i]
		if !f.Stall || slices.Contains(stalled, i) || !f.applies(start, request) || f.dice.Roll(start-f.From).Strength == 0 {
			continue
		}
		pause := f.NextPause(start - f.From)
		if start = f.From + pause; pause == 0 || f.Until > 0 && f.Until < start {
			start = f.Until
		}
		stalled, i = append(stalled, i), -1 // another stall may have begun by then
	}
	return start
}

// Utilization returns the fraction of elapsed that the channels were busy.
func (s *Server) Utilization(elapsed time.Duration) float64 {
	return float64(s.busy) / float64(len(s.free)) / float64(max(elapsed, 1))
}
