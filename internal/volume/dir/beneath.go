package dir

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"
)

const pathFlags = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC

// Reach is [Beneath] from the top of the source.
func (d *Directory) Reach(path string) (fd int, err error) {
	err = d.root.control(func(top int) error {
		fd, err = Beneath(top, path)
		return err
	})
	return fd, err
}

// Beneath returns an O_PATH descriptor for a path relative to the directory top,
// which is itself ".". No symbolic link is followed, so no link or rename can
// lead outside.
func Beneath(top int, path string) (int, error) {
	fd, err := OpenBeneath(top, path, pathFlags)
	// Linux before 5.6, a seccomp filter, or a path longer than PATH_MAX.
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENAMETOOLONG) {
		return walk(top, path)
	}
	return fd, err
}

// OpenBeneath is [Beneath] with any flags, for kernels and paths that allow it.
func OpenBeneath(top int, path string, flags int) (int, error) {
	return unix.Openat2(top, path, &unix.OpenHow{Flags: uint64(flags), Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS})
}

// walk opens one name at a time. A link on the way fails as no directory.
func walk(root int, path string) (int, error) {
	fd := root
	for name := range strings.SplitSeq(path, "/") {
		next, err := -1, error(unix.EXDEV)
		if name != ".." && name != "" {
			next, err = unix.Openat(fd, name, pathFlags, 0)
		}
		if fd != root {
			unix.Close(fd)
		}
		if err != nil {
			return -1, err
		}
		fd = next
	}
	return fd, nil
}
