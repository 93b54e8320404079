package fuse

import "sync/atomic"

// At each close the kernel makes a trip to the daemon, which for a read-only
// handle only releases the process's POSIX locks. That is a third of the time of
// a program like grep. So the trip is left out for a thread that reads file after
// file and has never locked one. Should it start to, a lock on a file that it
// already has open lasts until that file's last descriptor is closed.

const (
	// opensToScan is how many read-only opens make a thread a scanner.
	opensToScan = 16
	hasLocked   = 1<<32 - 1
)

// scanners has a thread's number and its count of opens in each slot. A thread
// that loses its slot to another starts again.
type scanners [256]atomic.Uint64

func (s *scanners) slot(thread uint32) *atomic.Uint64 { return &s[thread%uint32(len(s))] }

// noteOpen counts a read-only open, and reports whether the thread is a scanner.
func (s *scanners) noteOpen(thread uint32) bool {
	slot, opens := s.slot(thread), uint32(0)
	if known := slot.Load(); uint32(known>>32) == thread {
		opens = uint32(known)
	}
	if opens < opensToScan {
		slot.Store(uint64(thread)<<32 | uint64(opens+1))
	}
	return opens == opensToScan && thread != 0
}

func (s *scanners) noteLock(thread uint32) { s.slot(thread).Store(uint64(thread)<<32 | hasLocked) }
