package fuse

import (
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const pathFlags = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC

// reference is a descriptor that is closed by the last to drop it.
type reference struct {
	fd      int
	sharers atomic.Int32
}

func newReference(fd int) *reference { return &reference{fd: fd} }

func (r *reference) share() *reference {
	r.sharers.Add(1)
	return r
}

func (r *reference) drop() {
	if r != nil && r.sharers.Add(-1) < 0 {
		unix.Close(r.fd)
	}
}

// path leads to the file itself, even if that is a symbolic link.
func (r *reference) path() string { return procPath(r.fd) }

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }
