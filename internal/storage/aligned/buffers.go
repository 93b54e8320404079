// Package aligned serves storage that takes only whole blocks: it recycles
// page-aligned buffers, and turns any read or write into aligned ones.
package aligned

import (
	"cmp"
	"fmt"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Page is the alignment of every buffer, and the smallest capacity.
	Page = 1 << pageBits
	// MaxBuffer is the longest buffer that Get gives.
	MaxBuffer = Page << (classes - 1)

	pageBits = 12
	classes  = 12

	// DefaultBudget is the [Budget] of a process that has memory to spare.
	DefaultBudget = 20 << 20
	// Idle buffers may take this share of the budget even if those in use exceed it.
	idleShare = 10
	// sweepInterval is how long a buffer must go unused to be freed.
	sweepInterval = time.Second
)

var budget atomic.Int64

// Budget returns how many bytes the process's buffers should take. [Get] never
// refuses, so work that can wait, such as reading ahead, should keep within it.
// Buffers are kept for reuse only while they fit.
func Budget() int { return cmp.Or(int(budget.Load()), DefaultBudget) }

// SetBudget changes [Budget].
func SetBudget(bytes int) { budget.Store(int64(bytes)) }

// Buffers lie outside the Go heap, where each byte in use would let another
// byte of garbage pile up before the next collection.
var idle struct {
	sync.Mutex
	buffers [classes][][]byte
	bytes   int
	inUse   int
	// unused is the fewest buffers that each class has had since the last sweep.
	unused   [classes]int
	sweeping bool // A sweep is due.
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
	if !idle.sweeping {
		idle.sweeping = true
		time.AfterFunc(sweepInterval, sweep)
	}
}

// sweep frees the buffers that nobody has needed since the last sweep. Otherwise
// one burst would take their memory from the kernel's cache for good.
func sweep() {
	idle.Lock()
	defer idle.Unlock()
	for c := range classes {
		for range idle.unused[c] {
			_ = unix.Munmap(popIdle(c)) // fails only for memory that is not a mapping
		}
		idle.unused[c] = len(idle.buffers[c])
	}
	if idle.sweeping = idle.bytes > 0; idle.sweeping {
		time.AfterFunc(sweepInterval, sweep)
	}
}

// shed frees the idle buffers that are too many: the largest first, and last
// those of the class in demand.
func shed(inDemand int) {
	limit := max(Budget()-idle.inUse, Budget()/idleShare)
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
	idle.unused[class] = min(idle.unused[class], len(stack)-1)
	idle.bytes -= len(buffer)
	return buffer
}
