package directio

import (
	"errors"
	"math"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Truncate sets the size of a regular file.
func (f *File) Truncate(size int64) error {
	return f.blocks.Exclusive(0, math.MaxInt64/2, func() error { return f.plain.Truncate(size) })
}

// Zero makes a range within the file read as zeroes, leaving a hole if
// deallocate allows. The error is [errors.ErrUnsupported] if the caller must
// write the zeroes.
func (f *File) Zero(off, length int64, deallocate bool) error {
	return f.blocks.Zero(off, length, func(off, length int64) error {
		if deallocate {
			if err := f.fallocate(unix.FALLOC_FL_PUNCH_HOLE, off, length); !errors.Is(err, errors.ErrUnsupported) {
				return err
			}
		}
		return f.fallocate(unix.FALLOC_FL_ZERO_RANGE, off, length)
	})
}

// Trim discards the whole pages of the range, if the storage can.
func (f *File) Trim(off, length int64) error {
	err := f.blocks.Interior(off, length, func(off, length int64) error {
		if !f.device {
			return f.fallocate(unix.FALLOC_FL_PUNCH_HOLE, off, length)
		}
		return control(f.plain, "discard", func(fd int) error {
			span := [2]int64{off, length}
			if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
				return errno
			}
			return nil
		})
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

func (f *File) fallocate(mode uint32, off, length int64) error {
	return control(f.plain, "fallocate", func(fd int) error {
		return unix.Fallocate(fd, mode|unix.FALLOC_FL_KEEP_SIZE, off, length)
	})
}

// Extent returns the length, from 1 to limit, of the hole or the data at off.
// Storage that cannot tell is all data.
func (f *File) Extent(off, limit int64) (length int64, hole bool, err error) {
	length = limit
	if f.device {
		return length, false, nil
	}
	err = control(f.plain, "seek", func(fd int) error {
		next, err := unix.Seek(fd, off, unix.SEEK_DATA)
		hole = errors.Is(err, unix.ENXIO) || err == nil && next > off
		if err == nil && !hole {
			next, err = unix.Seek(fd, off, unix.SEEK_HOLE)
		}
		if err == nil && next > off {
			length = min(next-off, limit)
		}
		if errors.Is(err, unix.ENXIO) || errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
			return nil
		}
		return err
	})
	return length, hole, err
}
