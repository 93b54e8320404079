package fuse

import (
	"math"
	"sync"

	"golang.org/x/sys/unix"
)

// descriptors is shared by every mount, as the process's limit is.
var descriptors = newDescriptorBudget()

// descriptorBudget keeps the files that users hold open from using up the
// daemon's descriptors. An eighth of them is kept for sockets, devices and
// requests in flight, and no user gets more than three quarters of what the
// others have left.
type descriptorBudget struct {
	mu     sync.Mutex
	free   int
	byUser map[uint32]int
}

func newDescriptorBudget() *descriptorBudget {
	const leastKept = 64
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // cannot fail
	all := int(min(limit.Cur, math.MaxInt32))
	return &descriptorBudget{free: all - max(all/8, min(leastKept, all/2)), byUser: map[uint32]int{}}
}

// take charges a user for descriptors until release is called, once.
func (b *descriptorBudget) take(user uint32, count int) (release func(), err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byUser[user]+count > 3*(b.free-count) {
		return nil, unix.EMFILE
	}
	return b.chargeLocked(user, count), nil
}

// charge is take for descriptors that are open already.
func (b *descriptorBudget) charge(user uint32, count int) (release func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.chargeLocked(user, count)
}

func (b *descriptorBudget) chargeLocked(user uint32, count int) (release func()) {
	b.free -= count
	b.byUser[user] += count
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.free += count
		if b.byUser[user] -= count; b.byUser[user] == 0 {
			delete(b.byUser, user)
		}
	}
}
