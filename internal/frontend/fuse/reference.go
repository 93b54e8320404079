package fuse

import (
	"errors"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const pathFlags = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC

// reference is a descriptor that is closed by the last to drop it.
type reference struct {
	fd int
	// opened is set if the descriptor is not O_PATH, so that more calls take it.
	opened  bool
	sharers atomic.Int32
}

func newReference(fd int) *reference { return &reference{fd: fd} }

// duplicate makes a reference to a file that is open.
func duplicate(fd int) (*reference, error) {
	fd, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return &reference{fd: fd, opened: true}, nil
}

func (r *reference) share() *reference {
	r.sharers.Add(1)
	return r
}

func (r *reference) drop() {
	if r != nil && r.sharers.Add(-1) < 0 {
		unix.Close(r.fd)
	}
}

// path leads to the file itself, even if that is a symbolic link. To follow it
// takes longer than most calls, so the methods below try other ways first.
func (r *reference) path() string { return procPath(r.fd) }

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func (r *reference) chmod(mode uint32) error {
	if r.opened {
		return unix.Fchmod(r.fd, mode)
	}
	if unix.Fchmodat(r.fd, "", mode, unix.AT_EMPTY_PATH) == nil { // since Linux 6.6
		return nil
	}
	return unix.Chmod(r.path(), mode)
}

func (r *reference) setTimes(times []unix.Timespec) error {
	if unix.UtimesNanoAt(r.fd, "", times, unix.AT_EMPTY_PATH) == nil { // since Linux 5.8
		return nil
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, r.path(), times, 0)
}

func (r *reference) getXAttr(name string, value []byte) (int, error) {
	if r.opened {
		return unix.Fgetxattr(r.fd, name, value)
	}
	return unix.Getxattr(r.path(), name, value)
}

func (r *reference) linkAt(dir int, name string) error {
	// A caller who may not link a descriptor gets ENOENT.
	if err := unix.Linkat(r.fd, "", dir, name, unix.AT_EMPTY_PATH); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return unix.Linkat(unix.AT_FDCWD, r.path(), dir, name, unix.AT_SYMLINK_FOLLOW)
}

func (r *reference) openDirectory() (*reference, error) {
	const flags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC
	fd, err := unix.Openat(r.fd, ".", flags, 0)
	if err != nil { // That way takes the right to search, and a directory that still exists.
		if fd, err = unix.Open(r.path(), flags, 0); err != nil {
			return nil, err
		}
	}
	return &reference{fd: fd, opened: true}, nil
}
