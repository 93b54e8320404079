package devices

import (
	"errors"

	"golang.org/x/sys/unix"
)

// QEMU takes no flock. Each user of an image puts a read lock on one byte for
// each thing that it does, and on another for each that it forbids the others.
const (
	qemuWritesByte         = 101
	qemuForbidsWritingByte = 201
)

// lockImage locks a file or block device against other writers and, if it is
// to be written, against readers who need it to stay as it is. It reports false
// if it is in use. A file system without locks cannot tell, and passes.
func lockImage(fd uintptr, readOnly, isBlock bool) bool {
	// udev takes flock on a block device for a moment. O_EXCL serves there.
	if !isBlock {
		how := unix.LOCK_EX
		if readOnly {
			how = unix.LOCK_SH
		}
		if errors.Is(unix.Flock(int(fd), how|unix.LOCK_NB), unix.EWOULDBLOCK) {
			return false
		}
	}
	return lockAgainst(fd, qemuForbidsWritingByte, qemuWritesByte) &&
		(readOnly || lockAgainst(fd, qemuWritesByte, qemuForbidsWritingByte))
}

// lockAgainst takes one byte, and reports whether nobody else has the opposing
// one. In that order, two programs that start together cannot both succeed.
func lockAgainst(fd uintptr, own, opposing int64) bool {
	_ = unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: own, Len: 1}) // a conflict shows below
	other := unix.Flock_t{Type: unix.F_WRLCK, Start: opposing, Len: 1}
	if unix.FcntlFlock(fd, unix.F_OFD_GETLK, &other) != nil {
		return true
	}
	// A read lock on the whole file is not QEMU's, and marks only another reader.
	return other.Type == unix.F_UNLCK || other.Type == unix.F_RDLCK && other.Start == 0
}
