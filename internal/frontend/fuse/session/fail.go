package session

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// Fail replies with an error to a request that a worker is still answering. The
// kernel takes whichever reply comes first.
func (s *Session) Fail(request uint64, errno syscall.Errno) {
	s.send(fuse.OutHeader{Unique: request, Status: -int32(errno)})
}
