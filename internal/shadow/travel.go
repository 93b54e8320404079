package shadow

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/internal/shadow/machine"
)

const (
	// A sample follows one thread for sampleTrips. One may start every samplePeriod trips.
	sampleTrips, samplePeriod = 128, 512
	// sampleDecay is the weight that earlier samples keep when another ends.
	sampleDecay = 7.0 / 8
)

// travel estimates the time that replies and requests spend on their way.
//
// That time lies in the pause between a reply and the thread's next request, and so does
// the program's own work. The thread's CPU time tells the two apart, however the daemon
// waits for requests. It is slow to read, so samples find the program's share of the pauses.
type travel struct {
	trips atomic.Uint64
	// followed is the thread being sampled, or 0.
	followed atomic.Uint32
	// workShare is the part of the possible travel that was work, in 1/1024ths.
	workShare atomic.Int64

	mu             sync.Mutex
	sample         sample
	work, possible float64 // decaying sums over the samples
}

type sample struct {
	trips, tripsAtCheck        int
	startCPU, paused, possible time.Duration
}

// possibleTravel is the most of a pause that can be travel. After a long one, the
// program and the daemon each had to be woken, and the rest is the program's business.
func (t Trip) possibleTravel(costs *machine.Costs) time.Duration {
	if usual := 2*costs.Wake + t.Busy; t.Pause > 2*usual {
		return usual
	}
	return max(t.Pause, 0)
}

// of returns the travel of a trip.
func (t *travel) of(trip Trip, costs *machine.Costs, threadTime func(uint32) (time.Duration, error)) time.Duration {
	if followed := t.followed.Load(); followed != 0 && followed == trip.Thread {
		t.extendSample(trip, costs, threadTime)
	}
	if t.trips.Add(1)%samplePeriod == 1 && trip.Thread != 0 {
		t.startSample(trip.Thread, threadTime)
	}
	return trip.possibleTravel(costs) * time.Duration(1024-t.workShare.Load()) / 1024
}

// startSample follows a thread, unless the last one is still making requests.
func (t *travel) startSample(thread uint32, threadTime func(uint32) (time.Duration, error)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := &t.sample; t.followed.Load() != 0 && s.trips > s.tripsAtCheck {
		s.tripsAtCheck = s.trips
	} else if cpu, err := threadTime(thread); err == nil {
		t.sample = sample{startCPU: cpu}
		t.followed.Store(thread)
	}
}

func (t *travel) extendSample(trip Trip, costs *machine.Costs, threadTime func(uint32) (time.Duration, error)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.sample
	s.paused, s.possible = s.paused+max(trip.Pause, 0), s.possible+trip.possibleTravel(costs)
	if s.trips++; s.trips < sampleTrips || !t.followed.CompareAndSwap(trip.Thread, 0) {
		return
	}
	cpu, err := threadTime(trip.Thread)
	if err != nil {
		return
	}
	// Sending a request and sleeping take CPU time too: about half of a turn.
	working := max(cpu-s.startCPU-sampleTrips*costs.Turn/2, 0)
	travelling := min(max(s.paused-working, 0), s.possible)
	t.work = t.work*sampleDecay + float64(s.possible-travelling)
	t.possible = t.possible*sampleDecay + float64(s.possible)
	t.workShare.Store(int64(1024 * t.work / max(t.possible, 1)))
}
