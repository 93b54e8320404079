package partition

import (
	"math/bits"
	"math/rand/v2"
)

// Lottery is the inverse lottery that picks a victim partition: the smaller an
// entrant's target, the more tickets it holds. Every call takes time
// logarithmic in the highest id.
type Lottery struct {
	random  rand.PCG
	tickets []uint64
	sums    []uint64 // a Fenwick tree over tickets, whose length is a power of two
	total   uint64
}

// NewLottery returns a lottery with no entrants, whose draws follow from seed.
func NewLottery(seed uint64) *Lottery {
	return &Lottery{random: *rand.NewPCG(seed, 0x9e3779b97f4a7c15)}
}

// Enter gives the partition id, a small number from 0, tickets in inverse
// proportion to target, in place of any that it held.
func (l *Lottery) Enter(id, target int) {
	l.set(id, 1<<44/uint64(max(target, 1))+1)
}

// Withdraw takes away the tickets of the partition id.
func (l *Lottery) Withdraw(id int) {
	if id < len(l.tickets) {
		l.set(id, 0)
	}
}

// Draw returns the holder of a random ticket, or false if there is no entrant.
func (l *Lottery) Draw() (id int, ok bool) {
	if l.total == 0 {
		return 0, false
	}
	ticket, _ := bits.Mul64(l.random.Uint64(), l.total)
	for span := len(l.sums) / 2; span > 0; span /= 2 {
		if below := l.sums[id+span-1]; below <= ticket {
			ticket -= below
			id += span
		}
	}
	return id, true
}

func (l *Lottery) set(id int, tickets uint64) {
	if id >= len(l.tickets) {
		l.grow(1 << bits.Len(uint(id)))
	}
	change := tickets - l.tickets[id] // wraps when negative, and so do the sums
	if change == 0 {
		return
	}
	l.tickets[id] = tickets
	l.total += change
	for i := id; i < len(l.sums); i |= i + 1 {
		l.sums[i] += change
	}
}

func (l *Lottery) grow(n int) {
	held := l.tickets
	l.tickets, l.sums, l.total = make([]uint64, n), make([]uint64, n), 0
	for id, tickets := range held {
		l.set(id, tickets)
	}
}
