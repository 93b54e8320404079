package dir

import (
	"time"

	"golang.org/x/sys/unix"
)

// ID tells apart the files of one host.
type ID struct{ Device, Inode uint64 }

// IDOf returns the identity of the file that stat describes.
func IDOf(stat *unix.Statx_t) ID {
	return ID{unix.Mkdev(stat.Dev_major, stat.Dev_minor), stat.Ino}
}

// Version tells apart the contents that one path has had. It is the same on
// every host that mounts one network file system.
type Version struct {
	Inode uint64
	Size  int64
	// Mtime and Ctime are in nanoseconds since 1970.
	Mtime, Ctime int64
}

// versionMask leaves out the access time, which NFS would ask its server for
// after every read.
const versionMask = unix.STATX_TYPE | unix.STATX_MODE | unix.STATX_NLINK | unix.STATX_INO |
	unix.STATX_SIZE | unix.STATX_MTIME | unix.STATX_CTIME

// VersionOf returns the version of the file that stat describes.
func VersionOf(stat *unix.Statx_t) Version {
	return Version{stat.Ino, int64(stat.Size), nanoseconds(stat.Mtime), nanoseconds(stat.Ctime)}
}

func nanoseconds(t unix.StatxTimestamp) int64 { return t.Sec*int64(time.Second) + int64(t.Nsec) }

func isRegular(stat *unix.Statx_t) bool { return stat.Mode&unix.S_IFMT == unix.S_IFREG }

func statx(fd int, name string, mask int, stat *unix.Statx_t) error {
	return unix.Statx(fd, name, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW, mask, stat)
}

// fileClock is the clock that stamps files. It moves in ticks of 1 to 10 ms.
func fileClock() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) // Linux always has it
	return now.Nano()
}

// outwait returns once a change to the file could no longer get the same times
// as v. Bytes read before then could differ from the version's last.
func (v Version) outwait() {
	const longestTick = int64(10 * time.Millisecond)
	for ahead := v.Ctime - fileClock(); ahead >= 0 && ahead <= longestTick; ahead = v.Ctime - fileClock() {
		time.Sleep(time.Millisecond)
	}
}
