package dir

import (
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/volume/dir/source"
)

// ID tells apart the files that one host has at one time.
type ID struct{ Device, Inode uint64 }

// IDOf returns the identity of the file that stat describes.
func IDOf(stat *unix.Statx_t) ID {
	return ID{unix.Mkdev(stat.Dev_major, stat.Dev_minor), stat.Ino}
}

// Version tells apart the contents that one path has had.
type Version = source.Version

// VersionOf returns the version of the file that stat describes.
func VersionOf(stat *unix.Statx_t) Version { return source.VersionOf(stat) }

const versionMask = source.VersionMask

func isRegular(stat *unix.Statx_t) bool { return stat.Mode&unix.S_IFMT == unix.S_IFREG }

func statx(fd int, name string, mask int, stat *unix.Statx_t) error {
	return unix.Statx(fd, name, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW, mask, stat)
}
