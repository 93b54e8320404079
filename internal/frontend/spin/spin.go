// Package spin waits for a client's next request without sleeping. To wake a
// thread on an idle processor costs more than to answer a hit, and a program's
// next request usually follows its last reply at once.
package spin

import (
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// pollTime is how long one wait may last.
	pollTime = 100 * time.Microsecond
	// maxPause bounds the waits that are left out after one has failed.
	maxPause = 64
)

// Poller belongs to one reader. Polling is in vain if the program does other
// work between its calls, or needs this very processor to go on. So after each
// failure it pauses for twice as many requests.
type Poller struct {
	pause, paused int
}

// Poll returns when fd has input or a moment has passed, and reports which.
func (p *Poller) Poll(fd int) (ready bool) {
	if p.paused > 0 || runtime.NumCPU() == 1 {
		p.paused--
		return false
	}
	for start := time.Now(); time.Since(start) < pollTime; {
		if HasInput(fd) {
			p.pause /= 2
			return true
		}
	}
	p.paused, p.pause = p.pause, min(2*p.pause+1, maxPause)
	return false
}

// HasInput reports whether a read of fd would return at once.
func HasInput(fd int) bool {
	var immediately unix.Timespec
	descriptor := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	ready, _, _ := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&descriptor)), 1, uintptr(unsafe.Pointer(&immediately)), 0, 0, 0)
	return ready == 1
}
