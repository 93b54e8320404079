package shadow

import (
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/internal/shadow/machine"
)

// A request that takes longer than this has waited for the source, or for a lock,
// as it would have without the daemon. A read has longer, since its wait for the
// source is known and has been taken off, and it may have a MiB to copy.
const maxOwnWork, maxOwnWorkOnRead = 100 * time.Microsecond, time.Millisecond

// RequestKind says how much of a request's time is the daemon's own work.
type RequestKind uint8

// The kinds of request.
const (
	// Query is a call that the source's kernel would answer at once from its cache,
	// such as open or stat.
	Query RequestKind = iota
	// Read is a read of data. See [Ledger.ReadWork].
	Read
	// Change is a call that takes real work on the source too, such as write or mkdir.
	Change
)

// Trip describes one request to the mount, for which a program waited.
type Trip struct {
	Kind RequestKind
	// Thread made the request. It is 0 if the daemon cannot see it.
	Thread uint32
	// Pause is the time since the last reply to the same thread. Of that, the daemon
	// spent Busy on requests that nobody waits for, such as a file's release.
	Pause, Busy time.Duration
	// Took is the time from reading the request to having sent the reply.
	Took time.Duration
}

// trips adds up the time that requests lose by coming to the daemon.
type trips struct {
	count  atomic.Uint64
	travel travel
	// These are in nanoseconds.
	lost      atomic.Int64
	usualWork atomic.Int64 // a recent mean over queries
	readWork  atomic.Int64 // reported, and not yet taken off a trip
}

func (l *Ledger) addTrip(lost time.Duration) {
	const tripsBetweenChecks = 1024
	if l.trips.lost.Add(int64(max(lost, 0))); l.trips.count.Add(1)%tripsBetweenChecks == 0 {
		l.kernel.refreshCosts()
	}
}

// SocketTrip records a request over NBD, which wakes the daemon and then the client.
func (l *Ledger) SocketTrip() {
	if l != nil {
		l.addTrip(2 * l.kernel.costs.Load().Wake)
	}
}

// ReadWork records the part of a read through the mount that is not the daemon's
// doing: the wait for a miss, which [Ledger.Read] accounts for, and one copy.
func (l *Ledger) ReadWork(length int, waited time.Duration) {
	if l != nil {
		l.trips.readWork.Add(int64(waited + l.kernel.costs.Load().Copy(length)))
	}
}

// MountTrip records a request to the mount.
func (l *Ledger) MountTrip(t Trip) {
	if l != nil {
		costs := l.kernel.costs.Load()
		l.addTrip(l.trips.travel.of(t, costs, l.kernel.threadTime) + l.trips.ownWork(t, costs) - costs.Call)
	}
}

// ownWork estimates how much of a request's time the daemon added.
func (t *trips) ownWork(trip Trip, costs *machine.Costs) time.Duration {
	usual, took := time.Duration(t.usualWork.Load()), trip.Took
	if usual == 0 {
		usual = costs.Wake
	}
	switch trip.Kind {
	case Query:
		if took <= maxOwnWork {
			t.usualWork.Store(int64(usual + (took-usual)/16))
			return took
		}
	case Read:
		// The work may be that of a concurrent read, so the rest is left for its trip.
		if took -= time.Duration(t.readWork.Swap(0)); took < 0 {
			t.readWork.Add(int64(-took))
		}
		if took <= maxOwnWorkOnRead {
			return max(took, 0)
		}
	}
	return min(took, usual)
}
