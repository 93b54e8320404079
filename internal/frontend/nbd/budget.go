package nbd

import (
	"sync"
	"sync/atomic"

	"github.com/ballastcache/ballast/internal/storage/aligned"
)

// Payload memory is bounded without letting one connection wait for another.
// Each has a reserve of its own, and borrows the rest from a shared budget. A
// request too large for what it can get is carried out in pieces.
const (
	connectionReserve = 128 << 10
	sharedBudget      = 16 << 20
	// connectionBudget bounds one connection, reserve included.
	connectionBudget = 8 << 20
	// maxTasks bounds a connection's calls into its export.
	maxTasks = 128
)

// budget counts what one connection has in flight. Only the goroutine that
// reads requests takes from it.
type budget struct {
	server, export *atomic.Int64 // bytes borrowed from the shared budget

	mu       sync.Mutex
	released sync.Cond
	bytes    int
	tasks    int
}

func borrowed(bytes int) int64 { return int64(max(bytes-connectionReserve, 0)) }

// charge is the memory behind a buffer. A task without one costs nothing.
func charge(length int) int {
	if length == 0 {
		return 0
	}
	return aligned.Capacity(length)
}

// tryTake starts a task that needs a buffer of length bytes, if there is room.
func (b *budget) tryTake(length int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.takeLocked(length)
}

// take starts a task and returns the length that its buffer may have: length
// itself or, if that is not to be had even with nothing else in flight, the
// reserve. It waits only for this connection's own tasks.
func (b *budget) take(length int) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	for !b.takeLocked(length) {
		if b.bytes == 0 && length > connectionReserve {
			length = connectionReserve
		} else {
			b.released.Wait()
		}
	}
	return length
}

func (b *budget) takeLocked(length int) bool {
	bytes := b.bytes + charge(length)
	if b.tasks == maxTasks || bytes > connectionBudget {
		return false
	}
	if loan := borrowed(bytes) - borrowed(b.bytes); loan > 0 {
		// An export may hold only as much as it leaves free, so a stalled one
		// keeps half the budget at most, a second one half of the rest.
		if b.export.Add(loan) > sharedBudget-b.server.Add(loan) {
			b.export.Add(-loan)
			b.server.Add(-loan)
			return false
		}
	}
	b.bytes = bytes
	b.tasks++
	return true
}

// give ends a task.
func (b *budget) give(length int) {
	b.mu.Lock()
	bytes := b.bytes - charge(length)
	if loan := borrowed(b.bytes) - borrowed(bytes); loan > 0 {
		b.export.Add(-loan)
		b.server.Add(-loan)
	}
	b.bytes = bytes
	b.tasks--
	b.mu.Unlock()
	b.released.Broadcast()
}
