// Package aligned serves storage that takes only whole blocks: it recycles
// page-aligned buffers, and turns any read or write into aligned ones.
package aligned

import (
	"fmt"
	"math/bits"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// Page is the alignment of every buffer, and the smallest capacity.
	Page = 1 << pageBits
	// MaxBuffer is the longest buffer that Get gives.
	MaxBuffer = Page << (classes - 1)

	pageBits = 12
	classes  = 12
	// Buffers wait for reuse while they and those in use take at most maxHeld,
	// and up to minIdle of them in any case.
	maxHeld = 20 << 20
	minIdle = 2 << 20
)

// Buffers lie outside the Go heap, where each byte in use would let another
// byte of garbage pile up before the next collection.
var idle struct {
	sync.Mutex
	buffers [classes][][]byte
	bytes   int
	inUse   int
}

func class(length int) int { return bits.Len(uint(max(length, 1)-1) >> pageBits) }

// Capacity returns the memory that a buffer of the given length takes.
func Capacity(length int) int { return Page << class(length) }

// Get returns a page-aligned buffer with arbitrary contents. The garbage
// collector does not free it: pass it to [Put].
func Get(length int) []byte {
	idle.Lock()
	buffer := popIdle(class(length))
	idle.inUse += Capacity(length)
	shed(class(length))
	idle.Unlock()
	if buffer == nil {
		var err error
		buffer, err = unix.Mmap(-1, 0, Capacity(length), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
		if err != nil {
			panic(fmt.Sprintf("out of memory for a buffer of %d bytes: %v", length, err))
		}
	}
	return buffer[:length]
}

// Put takes back a buffer from [Get], which must not be touched again.
func Put(buffer []byte) {
	buffer = buffer[:cap(buffer)]
	idle.Lock()
	defer idle.Unlock()
	own := class(len(buffer))
	idle.buffers[own] = append(idle.buffers[own], buffer)
	idle.bytes += len(buffer)
	idle.inUse -= len(buffer)
	shed(own)
}

// shed frees the idle buffers that are too many: the largest first, and last
// those of the class in demand.
func shed(inDemand int) {
	limit := max(maxHeld-idle.inUse, minIdle)
	free := func(class int) {
		for idle.bytes > limit && len(idle.buffers[class]) > 0 {
			_ = unix.Munmap(popIdle(class)) // fails only for memory that is not a mapping
		}
	}
	for c := classes - 1; c >= 0 && idle.bytes > limit; c-- {
		if c != inDemand {
			free(c)
		}
	}
	free(inDemand)
}

func popIdle(class int) []byte {
	stack := idle.buffers[class]
	if len(stack) == 0 {
		return nil
	}
	buffer := stack[len(stack)-1]
	idle.buffers[class] = stack[:len(stack)-1]
	idle.bytes -= len(buffer)
	return buffer
}
