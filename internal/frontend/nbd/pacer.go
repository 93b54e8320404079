package nbd

import (
	"time"

	"golang.org/x/sys/unix"
)

const (
	// nap must end before the client has read its backlog, which takes fio about
	// 100 µs. The kernel's timer slack adds up to 50 µs to it.
	nap = 20 * time.Microsecond
	// minBacklog is how many unread replies make a nap worthwhile.
	minBacklog = 16
	// replyOverhead is about what the kernel counts for a reply beside its data.
	replyOverhead = 512
	// After finding no backlog, or after a nap that left the client idle, the
	// pacer lets reads pass: twice as many each time in a row.
	minSkip, maxSkip = 2, 2048
)

// pacer spares a pipelining client the cost of waking the server for each
// request. A client that has many replies still to read loses nothing if its
// next requests wait a little, so the server naps, then answers them together.
type pacer struct {
	hitLength     int // of the last request, if that was a batched hit
	skip, backOff int
}

// pace is called before each wait for requests.
func (p *pacer) pace(s *socket) {
	if p.hitLength == 0 {
		return
	}
	if p.skip > 0 {
		p.skip--
		return
	}
	if s.unread() >= minBacklog*(p.hitLength+replyOverhead) {
		duration := unix.NsecToTimespec(nap.Nanoseconds())
		_ = unix.Nanosleep(&duration, nil) // a signal may cut it short
		if s.unread() > 0 {
			p.backOff = 0
			return
		}
	}
	p.backOff = min(max(2*p.backOff, minSkip), maxSkip)
	p.skip = p.backOff
}
