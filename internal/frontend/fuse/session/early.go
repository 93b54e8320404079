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

// AnswerOpen is [Session.Fail] for an open that has succeeded.
func (s *Session) AnswerOpen(request uint64, opened fuse.OpenOut) {
	s.send(fuse.OutHeader{Unique: request}, bytesOf(&opened))
}
