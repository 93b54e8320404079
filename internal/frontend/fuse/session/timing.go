package session

import (
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ballastcache/ballast/internal/shadow"
)

// Timer is a file system that wants to know what its requests cost.
type Timer interface {
	// Answered is called after each reply that a program waited for.
	Answered(node uint64, trip shadow.Trip)
}

// These are sets of opcodes, with a bit for each.
const (
	// FORGET, RELEASE, RELEASEDIR, INTERRUPT and BATCH_FORGET
	unawaitedOps = 1<<2 | 1<<18 | 1<<29 | 1<<36 | 1<<42
	// READ
	readOps = 1 << 15
	// SETATTR, SYMLINK, MKNOD, MKDIR, UNLINK, RMDIR, RENAME, LINK, WRITE, FSYNC, SETXATTR,
	// REMOVEXATTR, FSYNCDIR, CREATE, FALLOCATE, RENAME2, COPY_FILE_RANGE and TMPFILE
	changeOps = 1<<4 | 1<<6 | 1<<8 | 1<<9 | 1<<10 | 1<<11 | 1<<12 | 1<<13 | 1<<16 | 1<<20 | 1<<21 |
		1<<24 | 1<<30 | 1<<35 | 1<<43 | 1<<45 | 1<<47 | 1<<51
)

// isAwaited reports whether a program waits for the reply to a request.
func isAwaited(op uint32) bool { return uint64(1)<<op&unawaitedOps == 0 }

// timing holds what is needed to tell how long each program paused between requests.
type timing struct {
	// replied holds the time of the last reply to each thread. Threads that share a
	// slot seem to pause less than they do.
	replied [128]atomic.Int64
	// busy is the time spent on unawaited requests since the last awaited one.
	busy atomic.Int64
}

// report tells the timer of a request. The times are those of clock.
func (s *Session) report(request *fuse.InHeader, began, ended int64) {
	if s.timer == nil {
		return
	}
	trip := shadow.Trip{Kind: shadow.Query, Thread: request.Pid, Took: time.Duration(ended - began)}
	switch op := uint64(1) << request.Opcode; {
	case !isAwaited(request.Opcode):
		s.timing.busy.Add(min(ended-began, int64(slowTime)))
		return
	case op&readOps != 0:
		trip.Kind = shadow.Read
	case op&changeOps != 0:
		trip.Kind = shadow.Change
	}
	replied := &s.timing.replied[int(request.Pid)%len(s.timing.replied)]
	trip.Pause, trip.Busy = time.Duration(began-replied.Swap(ended)), min(time.Duration(s.timing.busy.Swap(0)), slowTime)
	s.timer.Answered(request.NodeId, trip)
}
