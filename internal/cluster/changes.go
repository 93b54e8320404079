package cluster

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

// changesKept is how far behind a node can fall and keep its cache.
const changesKept = 1 << 13

// change outdates the pages from first up to end. A home numbers them in order.
type change struct {
	number     uint64
	first, end int64
}

func everything(number uint64) change { return change{number, 0, math.MaxInt64} }

func (c change) overlaps(first, end int64) bool { return c.first < end && first < c.end }

// changeLog is the recent changes of a device with a home.
//
// A change is logged, then its pages leave the cache or are rewritten there, and
// then it is settled. Bytes that leave a node are stamped with what was settled
// before they were read. The node that takes them refuses them if it has logged
// a later change to their pages. It looks while it has a claim on the pages, so
// that a change logged later still finds the claim, or the pages, and drops them.
type changeLog struct {
	settled atomic.Uint64

	mu      sync.Mutex
	floor   uint64 // every later change is in entries
	entries []change
}

func (l *changeLog) add(c change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.entries) == 2*changesKept {
		l.floor = l.entries[changesKept-1].number
		l.entries = slices.Delete(l.entries, 0, changesKept)
	}
	l.entries = append(l.entries, c)
}

// after returns the entries later than number. The caller holds the lock.
func (l *changeLog) after(number uint64) []change {
	i := len(l.entries)
	for i > 0 && l.entries[i-1].number > number {
		i--
	}
	return l.entries[i:]
}

// since returns what a node must apply that has applied up to number.
func (l *changeLog) since(number uint64) []change {
	l.mu.Lock()
	defer l.mu.Unlock()
	if number < l.floor {
		return []change{everything(l.entries[len(l.entries)-1].number)}
	}
	return slices.Clone(l.after(number))
}

// outdates reports whether pages with that stamp may have changed since.
func (l *changeLog) outdates(stamp uint64, first, end int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return stamp < l.floor || slices.ContainsFunc(l.after(stamp), func(c change) bool { return c.overlaps(first, end) })
}
