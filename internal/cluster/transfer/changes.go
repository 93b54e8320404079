package transfer

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

// changesKept is how far behind a node can fall and keep its cache.
const changesKept = 1 << 13

// Change outdates the pages from First up to End. A home numbers them in order.
type Change struct {
	Number     uint64
	First, End int64
}

// Everything returns a change of every page.
func Everything(number uint64) Change { return Change{number, 0, math.MaxInt64} }

// Overlaps reports whether c outdates any of the pages from first up to end.
func (c Change) Overlaps(first, end int64) bool { return c.First < end && first < c.End }

// ChangeLog is the recent changes of a device with a home.
//
// A change is logged, then its pages leave the cache or are rewritten there, and
// then it is settled. Bytes that leave a node are stamped with what was settled
// before they were read. The node that takes them refuses them if it has logged
// a later change to their pages. It looks while it has a claim on the pages, so
// that a change logged later still finds the claim, or the pages, and drops them.
type ChangeLog struct {
	settled atomic.Uint64

	mu      sync.Mutex
	floor   uint64 // every later change is in entries
	entries []Change
}

// Settled returns the number up to which every change has been made.
func (l *ChangeLog) Settled() uint64 { return l.settled.Load() }

// Settle reports that every change up to number has been made.
func (l *ChangeLog) Settle(number uint64) { l.settled.Store(number) }

// Add logs a change before it is made.
func (l *ChangeLog) Add(c Change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.entries) == 2*changesKept {
		l.floor = l.entries[changesKept-1].Number
		l.entries = slices.Delete(l.entries, 0, changesKept)
	}
	l.entries = append(l.entries, c)
}

// after returns the entries later than number. The caller holds the lock.
func (l *ChangeLog) after(number uint64) []Change {
	i := len(l.entries)
	for i > 0 && l.entries[i-1].Number > number {
		i--
	}
	return l.entries[i:]
}

// Since returns what a node must apply that has applied up to number.
func (l *ChangeLog) Since(number uint64) []Change {
	l.mu.Lock()
	defer l.mu.Unlock()
	if number < l.floor {
		return []Change{Everything(l.entries[len(l.entries)-1].Number)}
	}
	return slices.Clone(l.after(number))
}

// outdates reports whether pages with that stamp may have changed since.
func (l *ChangeLog) outdates(stamp uint64, first, end int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return stamp < l.floor || slices.ContainsFunc(l.after(stamp), func(c Change) bool { return c.Overlaps(first, end) })
}
