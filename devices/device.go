// Package devices opens the storage that Ballast fronts: files, block devices
// and NBD remotes. It also wraps them in latency models and faults, and finds
// the disks that lie under a path.
package devices

import "io"

// Device is a fixed-size run of bytes. Every method is safe for concurrent
// use, and takes any offset, length and buffer alignment.
//
// A device may also be a [Zeroer], a [Trimmer] or a [Mapper].
type Device interface {
	io.ReaderAt
	io.WriterAt
	io.Closer

	// Size returns the device's length in bytes.
	Size() int64
	// Flush makes every write that has returned durable.
	Flush() error
}

// Zeroer is a device that can zero a range without being sent the zeroes.
type Zeroer interface {
	// Zero makes the range read as zeroes. With deallocate it may leave a
	// hole. It returns [errors.ErrUnsupported] if the caller must write the
	// zeroes itself.
	Zero(off, length int64, deallocate bool) error
}

// Trimmer is a device that can discard data.
type Trimmer interface {
	// Trim tells the device that the range is no longer needed. What the
	// range then reads as is up to the device; bytes outside it are kept.
	Trim(off, length int64) error
}

// Mapper is a device that knows where its holes are.
type Mapper interface {
	// Extent describes the run of bytes that starts at off: its length, from
	// 1 to limit, and whether it is a hole, which reads as zeroes.
	Extent(off, limit int64) (length int64, hole bool, err error)
}
