package volume

import (
	"io"
	"time"
)

// Pages is the cached bytes of a disk. It is a *cache.Object, except in tests of
// front ends, and its methods are documented there.
type Pages interface {
	io.ReaderAt
	io.WriterAt
	Size() int64
	ReadCached(p []byte, off int64) bool
	ViewCached(off int64, length int, use func(pieces [][]byte)) bool
	Prefetch(off, length int64) error
	Extent(off, limit int64) (length int64, hole bool, err error)
	Zero(off, length int64, deallocate bool) error
	Trim(off, length int64) error
	WriteBack() error
	Failures() (count uint64, last error)
	FlushRange(off, length int64) error
}

// ReadAt implements [io.ReaderAt].
func (v *Volume) ReadAt(p []byte, off int64) (int, error) {
	if !v.leased() {
		if err := v.awaitLease(); err != nil {
			return 0, err
		}
	}
	began := time.Now()
	n, err := v.pages.ReadAt(p, off)
	v.noteRead(off, n, time.Since(began))
	return n, err
}

// ReadCached fills p and reports true if it can do so without blocking.
func (v *Volume) ReadCached(p []byte, off int64) bool {
	return v.leased() && v.pages.ReadCached(p, off) && v.noteRead(off, len(p), 0)
}

// ViewCached is ReadCached without the copy. It lends the range to use, in
// order, and use must not block.
func (v *Volume) ViewCached(off int64, length int, use func(pieces [][]byte)) bool {
	return v.leased() && v.pages.ViewCached(off, length, use) && v.noteRead(off, length, 0)
}

// Prefetch reads a range into the cache.
func (v *Volume) Prefetch(off, length int64) error { return v.pages.Prefetch(off, length) }

// Extent returns the length, from 1 to limit, of the hole or the data at off.
func (v *Volume) Extent(off, limit int64) (length int64, hole bool, err error) {
	return v.pages.Extent(off, limit)
}

// WriteAt implements [io.WriterAt].
func (v *Volume) WriteAt(p []byte, off int64) (n int, err error) {
	began := time.Now()
	defer func() { v.noteWrite(off, n, time.Since(began)) }()
	err = v.change(off, int64(len(p)), func() (err error) {
		n, err = v.pages.WriteAt(p, off)
		return err
	})
	return n, err
}

// Zero makes a range read as zeroes. With deallocate it may leave a hole.
func (v *Volume) Zero(off, length int64, deallocate bool) error {
	v.noteTrip()
	return v.change(off, length, func() error { return v.pages.Zero(off, length, deallocate) })
}

// Trim tells the source that a range is no longer needed.
func (v *Volume) Trim(off, length int64) error {
	v.noteTrip()
	return v.change(off, length, func() error { return v.pages.Trim(off, length) })
}
