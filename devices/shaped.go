package devices

import (
	"errors"
	"sync"
)

// access describes a call to a shaper.
type access struct {
	off int64
	// moved counts the bytes transferred, which is none for a zero or a trim.
	moved int64
	write bool
	// control is set for a call that has no place on the medium: a flush or an extent.
	control bool
}

// shaper decides when, and whether, a call reaches a device.
type shaper interface {
	// admit holds the call back, or fails it. If it returns a function, that
	// is called once the device has answered.
	admit(d *shaped, a access) (answered func(), err error)
}

// shaped is a device behind a [Model] or an [Injector].
type shaped struct {
	inner  Device
	shaper shaper
	closed chan struct{}
	once   sync.Once
}

func newShaped(inner Device, s shaper) *shaped {
	return &shaped{inner: inner, shaper: s, closed: make(chan struct{})}
}

func (d *shaped) do(a access, call func() error) error {
	answered, err := d.shaper.admit(d, a)
	if err != nil {
		return err
	}
	if answered != nil {
		defer answered()
	}
	return call()
}

func (d *shaped) Size() int64 { return d.inner.Size() }

func (d *shaped) ReadOnly() bool {
	inner, ok := d.inner.(interface{ ReadOnly() bool })
	return ok && inner.ReadOnly()
}

func (d *shaped) SectorSize() int {
	if inner, ok := d.inner.(interface{ SectorSize() int }); ok {
		return inner.SectorSize()
	}
	return 1
}

func (d *shaped) ReadAt(p []byte, off int64) (n int, err error) {
	err = d.do(access{off: off, moved: int64(len(p))}, func() (err error) {
		n, err = d.inner.ReadAt(p, off)
		return err
	})
	return n, err
}

func (d *shaped) WriteAt(p []byte, off int64) (n int, err error) {
	err = d.do(access{off: off, moved: int64(len(p)), write: true}, func() (err error) {
		n, err = d.inner.WriteAt(p, off)
		return err
	})
	return n, err
}

func (d *shaped) Flush() error { return d.do(access{control: true}, d.inner.Flush) }

func (d *shaped) Zero(off, length int64, deallocate bool) error {
	inner, ok := d.inner.(Zeroer)
	if !ok {
		return errors.ErrUnsupported
	}
	return d.do(access{off: off, write: true}, func() error { return inner.Zero(off, length, deallocate) })
}

func (d *shaped) Trim(off, length int64) error {
	inner, ok := d.inner.(Trimmer)
	if !ok {
		return nil
	}
	return d.do(access{off: off, write: true}, func() error { return inner.Trim(off, length) })
}

func (d *shaped) Extent(off, limit int64) (length int64, hole bool, err error) {
	inner, ok := d.inner.(Mapper)
	if !ok {
		return limit, false, nil
	}
	err = d.do(access{control: true}, func() (err error) {
		length, hole, err = inner.Extent(off, limit)
		return err
	})
	return length, hole, err
}

func (d *shaped) Close() error {
	d.once.Do(func() { close(d.closed) })
	return d.inner.Close()
}
