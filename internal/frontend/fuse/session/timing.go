package session

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	// usualTrip is where the estimate starts, and tripStep how fast it moves.
	usualTrip, tripStep = 15 * time.Microsecond, 20 * time.Nanosecond
	// maxTrip is the longest pause after which a request still follows the one before.
	maxTrip = 150 * time.Microsecond
)

// No program waits for these requests.
const opForget, opRelease, opReleaseDir, opBatchForget = 2, 18, 29, 42

// Timer is a file system that wants to know what its requests cost.
type Timer interface {
	// Answered gives a request's node, an estimate of the time that the request and
	// its reply spent on their way, and the time that it took to answer.
	Answered(node uint64, trip, took time.Duration)
}

// report estimates the trip from how long workers are idle between a reply and
// the next request. That is one trip plus the program's own work, so it follows
// the median of the short pauses.
func (s *Session) report(request *fuse.InHeader, idle, took int64) {
	if s.timer == nil {
		return
	}
	trip := s.trip.Load()
	op := request.Opcode
	awaited := op != opForget && op != opRelease && op != opReleaseDir && op != opBatchForget
	switch followsReply := s.lastAwaited.Swap(awaited); {
	case !awaited:
		trip = 0
	case !followsReply: // The program was already on its way.
	case idle < trip:
		s.trip.Store(trip - int64(tripStep))
	case idle < int64(maxTrip):
		s.trip.Store(trip + int64(tripStep))
	}
	s.timer.Answered(request.NodeId, time.Duration(trip), time.Duration(took))
}
