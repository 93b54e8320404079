package daemon

import (
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/storage/model"
)

// fullSource has all the optional methods, as whatever package devices returns does.
type fullSource interface {
	devices.Device
	devices.Zeroer
	devices.Trimmer
	devices.Mapper
	ReadOnly() bool
	SectorSize() int
}

// watchedSource tells a device's monitor of every call to a disk or a file, and
// makes none while a disk's path holds something else.
type watchedSource struct {
	fullSource
	dev *device
}

func (dev *device) watch(source devices.Device) devices.Device {
	full, ok := source.(fullSource)
	if !ok {
		full = noFaults.Wrap(source).(fullSource)
	}
	return watchedSource{full, dev}
}

// noFaults only adds the optional methods to a source that lacks some.
var noFaults devices.Injector

func (w watchedSource) call(operation string, check func() error, do func() error) error {
	call := w.dev.health.Begin()
	if err := check(); err != nil {
		call.Cancel() // the check has reported it
		return err
	}
	err := do()
	if w.dev.source.isDirectory {
		call.End(operation, err)
	} else {
		call.EndStrictly(operation, err)
	}
	return err
}

// Reads trust the last look at the path, as hits must. Changes look again.

func (w watchedSource) ReadAt(p []byte, off int64) (n int, err error) {
	err = w.call("read", w.dev.path.refusal, func() (err error) {
		n, err = w.fullSource.ReadAt(p, off)
		return err
	})
	return n, err
}

func (w watchedSource) Extent(off, limit int64) (length int64, hole bool, err error) {
	err = w.call("read", w.dev.path.refusal, func() (err error) {
		length, hole, err = w.fullSource.Extent(off, limit)
		return err
	})
	return length, hole, err
}

func (w watchedSource) WriteAt(p []byte, off int64) (n int, err error) {
	err = w.call("write", w.dev.path.checkForChange, func() (err error) {
		n, err = w.fullSource.WriteAt(p, off)
		return err
	})
	return n, err
}

func (w watchedSource) Zero(off, length int64, deallocate bool) error {
	return w.call("write", w.dev.path.checkForChange, func() error { return w.fullSource.Zero(off, length, deallocate) })
}

func (w watchedSource) Trim(off, length int64) error {
	return w.call("trim", w.dev.path.checkForChange, func() error { return w.fullSource.Trim(off, length) })
}

func (w watchedSource) Flush() error {
	return w.call("flush", w.dev.path.checkForChange, func() error {
		err := w.fullSource.Flush()
		if injected := w.dev.faults.Reaches(model.Fsync); health.IsFailure(err) && !injected && !w.dev.source.isDirectory {
			w.dev.drop() // the source may have lost writes that the cache would go on showing
		}
		return err
	})
}
