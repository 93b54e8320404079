package cache

import (
	"runtime"
	"sync/atomic"
)

// frame is the header of one page's worth of the arena. The key changes only
// under Cache.mu and the frame's lock, so either, or a pin, is enough to read it.
type frame struct {
	state  atomic.Uint32
	object uint32
	page   int64
}

// A frame's state. A pin that fails is counted for a moment too, so flags
// change only by And and Or.
const (
	pinCount = 1<<28 - 1
	live     = 1 << 28 // holds a page
	locked   = 1 << 29 // its bytes or its key are changing
	unused   = 1 << 30 // read ahead, and not asked for yet
	dirty    = 1 << 31 // newer than the store
)

// pin keeps the frame as it is, provided that it holds the given page.
func (f *frame) pin(object uint32, page int64) (state uint32, ok bool) {
	state = f.state.Add(1)
	if state&(live|locked) == live && f.holds(object, page) {
		return state, true
	}
	f.unpin()
	return 0, false
}

func (f *frame) unpin() { f.state.Add(^uint32(0)) }

func (f *frame) holds(object uint32, page int64) bool { return f.object == object && f.page == page }

func (f *frame) is(flag uint32) bool { return f.state.Load()&flag != 0 }

// lock shuts hits out. It spins, because pins and locks last for one copy. The
// caller holds Cache.mu, but may let that go before unlock.
func (f *frame) lock() {
	for f.state.Or(locked)&locked != 0 {
		runtime.Gosched()
	}
	for f.is(pinCount) {
		runtime.Gosched()
	}
}

// setFlags replaces the flags of a locked frame.
func (f *frame) setFlags(flags uint32) {
	f.state.And(pinCount | locked)
	f.state.Or(flags)
}

func (f *frame) unlock() { f.state.And(^uint32(locked)) }
