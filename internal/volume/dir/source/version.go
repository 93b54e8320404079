// Package source is a directory device's view of one file on its source: the
// descriptor that misses are read through, and the version that cached pages
// belong to.
package source

import (
	"time"

	"golang.org/x/sys/unix"
)

// Version tells apart the contents that one path has had. It is the same on
// every host that mounts one network file system.
type Version struct {
	Inode uint64
	Size  int64
	// Mtime and Ctime are in nanoseconds since 1970.
	Mtime, Ctime int64
}

// VersionMask is what statx must be asked for. It leaves out the access time,
// which NFS would ask its server for after every read.
const VersionMask = unix.STATX_TYPE | unix.STATX_MODE | unix.STATX_NLINK | unix.STATX_INO |
	unix.STATX_SIZE | unix.STATX_MTIME | unix.STATX_CTIME

// VersionOf returns the version of the file that stat describes.
func VersionOf(stat *unix.Statx_t) Version {
	return Version{stat.Ino, int64(stat.Size), nanoseconds(stat.Mtime), nanoseconds(stat.Ctime)}
}

func nanoseconds(t unix.StatxTimestamp) int64 { return t.Sec*int64(time.Second) + int64(t.Nsec) }

// CoarseNow reads the clock that stamps files, which moves in ticks of 1 to
// 10 ms. Two changes within one tick can get the same times.
func CoarseNow() int64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) // Linux always has it.
	return now.Nano()
}

// WaitForNextTick returns once a change to the file could no longer get the
// same times as v.
func (v Version) WaitForNextTick() {
	const longestTick = int64(10 * time.Millisecond)
	for ahead := v.Ctime - CoarseNow(); ahead >= 0 && ahead <= longestTick; ahead = v.Ctime - CoarseNow() {
		time.Sleep(time.Millisecond)
	}
}

// IsFinerThanTick reports whether v was stamped between two ticks. A file system
// that does so (Linux 6.13) gives a new time to every change that follows a stat.
func (v Version) IsFinerThanTick() bool {
	return v.Ctime > CoarseNow() && v.Ctime <= time.Now().UnixNano()
}
