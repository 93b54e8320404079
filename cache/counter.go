package cache

import (
	"sync/atomic"
	"unsafe"
)

const (
	cacheLine  = 64
	stripeBits = 6
)

// stripedCounter counts hits without making cores fight over one cache line.
type stripedCounter [1 << stripeBits]struct {
	atomic.Uint64
	_ [cacheLine - 8]byte
}

// add picks a stripe by the address of the goroutine's stack, the cheapest
// thing that tells goroutines apart.
func (s *stripedCounter) add(n int) {
	var onStack byte
	stack := uint64(uintptr(unsafe.Pointer(&onStack))) >> 11
	s[stack*0x9e3779b97f4a7c15>>(64-stripeBits)].Add(uint64(n))
}

func (s *stripedCounter) total() (sum uint64) {
	for i := range s {
		sum += s[i].Load()
	}
	return sum
}
