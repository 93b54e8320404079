package policy

import (
	"math"
	"sync/atomic"
)

// Frame numbers a slot for one page, from 0.
type Frame uint32

const noFrame Frame = math.MaxUint32

// place is where a frame is kept.
type place uint8

const (
	free    place = iota
	queued        // in its partition's queue
	waiting       // read ahead and not yet seen to be used
	held          // in no list
)

// A node is what every policy keeps for a frame.
type node struct {
	prev, next Frame
	born       uint32 // the pool's count of admissions when the page came in, or was last found used
	part       uint16
	place      place
	standing   standing // for probationQueue
}

// A list is a doubly linked list of frames, threaded through their nodes.
type list struct {
	head, tail Frame // meaningless while len is 0
	len        int
}

func (l *list) pushBack(nodes []node, f Frame) {
	n := &nodes[f]
	n.prev, n.next = l.tail, noFrame
	if l.len == 0 {
		l.head, n.prev = f, noFrame
	} else {
		nodes[l.tail].next = f
	}
	l.tail = f
	l.len++
}

func (l *list) insertAfter(nodes []node, member, f Frame) {
	nodes[f].prev, nodes[f].next = member, nodes[member].next
	l.relink(nodes, f)
	l.len++
}

func (l *list) remove(nodes []node, f Frame) {
	n := &nodes[f]
	l.join(nodes, n, n.next, n.prev)
	l.len--
}

// relink points the list at f, whose node is a copy of a member's.
func (l *list) relink(nodes []node, f Frame) {
	l.join(nodes, &nodes[f], f, f)
}

// join links n's predecessor forward to follows, and its successor back to precedes.
func (l *list) join(nodes []node, n *node, follows, precedes Frame) {
	if n.prev == noFrame {
		l.head = follows
	} else {
		nodes[n.prev].next = follows
	}
	if n.next == noFrame {
		l.tail = precedes
	} else {
		nodes[n.next].prev = precedes
	}
}

// A hit sets both of a frame's use bits, and each has one reader that clears it.
const (
	handBit   = 1 << iota // for the replacement policy
	callerBit             // for Pool.Used
	bothBits  = handBit | callerBit

	framesPerWord = 16
)

// useBits holds the use bits of every frame. set is safe beside every other method.
type useBits struct {
	words atomic.Pointer[[]atomic.Uint32]
}

func (u *useBits) locate(f Frame) (word *atomic.Uint32, shift Frame) {
	return &(*u.words.Load())[f/framesPerWord], f % framesPerWord * 2
}

// set writes only if a bit is clear, so that hits on a hot page leave its cache line shared.
func (u *useBits) set(f Frame, bits uint32) {
	if word, shift := u.locate(f); word.Load()>>shift&bits != bits {
		word.Or(bits << shift)
	}
}

// clear clears the given bits of f, and returns those that were set.
func (u *useBits) clear(f Frame, bits uint32) uint32 {
	word, shift := u.locate(f)
	if bits &= word.Load() >> shift; bits != 0 {
		word.And(^(bits << shift))
	}
	return bits
}

// take reports whether f was used since the policy last asked.
func (u *useBits) take(f Frame) bool { return u.clear(f, handBit) != 0 }

// grow may lose a concurrent call to set, which costs that page only its second chance.
func (u *useBits) grow(frames int) {
	words := make([]atomic.Uint32, (frames+framesPerWord-1)/framesPerWord)
	if old := u.words.Load(); old != nil {
		for i := range *old {
			words[i].Store((*old)[i].Load())
		}
	}
	u.words.Store(&words)
}

// extended returns s with length n, and no spare capacity.
func extended[T any](s []T, n int) []T {
	longer := make([]T, n)
	copy(longer, s)
	return longer
}
