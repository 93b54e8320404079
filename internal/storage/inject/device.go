package inject

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// Device and the interfaces below repeat those of package devices, which is
// built on this one.
type Device interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() int64
	Flush() error
}

type (
	zeroer interface {
		Zero(off, length int64, deallocate bool) error
	}
	trimmer interface{ Trim(off, length int64) error }
	mapper  interface {
		Extent(off, limit int64) (length int64, hole bool, err error)
	}
)

// shaped is a device behind a [Queue], an [Injector] or both.
type shaped struct {
	inner  Device
	queue  *Queue
	faults *Injector
	ops    model.Ops // that feel the faults
	path   string
	closed chan struct{}
	close  func()
}

func newShaped(inner Device) *shaped {
	closed := make(chan struct{})
	return &shaped{inner: inner, closed: closed, close: sync.OnceFunc(func() { close(closed) })}
}

// Wrap returns device behind the queue. Closing the result fails the requests
// still queued, and closes device.
func (q *Queue) Wrap(device Device) Device {
	d := newShaped(device)
	d.queue = q
	return d
}

// Wrap returns device under the injector's faults. path names it if it is a file
// of a directory device. Closing the result fails the requests that a stall
// holds, and closes device.
//
// Around a device from [Queue.Wrap], a slowdown lengthens the model's service
// times and so divides its throughput too. Around any other it multiplies latency.
func (in *Injector) Wrap(device Device, path string) Device {
	return in.WrapOps(device, path, model.AllOps)
}

// WrapOps is [Injector.Wrap] for some operations only.
func (in *Injector) WrapOps(device Device, path string, ops model.Ops) Device {
	d, modelled := device.(*shaped)
	if modelled && d.faults == nil {
		d = new(*d)
	} else {
		d = newShaped(device)
	}
	d.faults, d.path, d.ops = in, path, ops
	return d
}

func (d *shaped) wait(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-d.closed:
		return false
	}
}

func (d *shaped) do(r model.Request, call func() error) (err error) {
	var effect Effect
	if d.ops.Has(r.Op) && d.faults.Reaches(r.Op) {
		r.Path = d.path
		if effect, err = d.faults.Begin(&r, d.wait); err != nil {
			return err
		}
	}
	if d.queue != nil && (r.Op == model.Read || r.Op == model.Write) {
		if !sleepUntil(context.Background(), d.queue.schedule(&r, effect.takeSlowdown(), time.Now()), d.wait) {
			return os.ErrClosed
		}
	}
	defer effect.Finish(d.wait)
	return call()
}

func transfer(op model.Op, p []byte, off int64) model.Request {
	return model.Request{Op: op, Offset: off, Length: int64(len(p)), Moved: int64(len(p))}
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
	err = d.do(transfer(model.Read, p, off), func() (err error) {
		n, err = d.inner.ReadAt(p, off)
		return err
	})
	return n, err
}

func (d *shaped) WriteAt(p []byte, off int64) (n int, err error) {
	err = d.do(transfer(model.Write, p, off), func() (err error) {
		n, err = d.inner.WriteAt(p, off)
		return err
	})
	return n, err
}

func (d *shaped) Flush() error { return d.do(model.Request{Op: model.Fsync}, d.inner.Flush) }

func (d *shaped) Zero(off, length int64, deallocate bool) error {
	inner, ok := d.inner.(zeroer)
	if !ok {
		return errors.ErrUnsupported
	}
	return d.do(model.Request{Op: model.Write, Offset: off, Length: length}, func() error { return inner.Zero(off, length, deallocate) })
}

func (d *shaped) Trim(off, length int64) error {
	inner, ok := d.inner.(trimmer)
	if !ok {
		return nil
	}
	return d.do(model.Request{Op: model.Write, Offset: off, Length: length}, func() error { return inner.Trim(off, length) })
}

func (d *shaped) Extent(off, limit int64) (length int64, hole bool, err error) {
	inner, ok := d.inner.(mapper)
	if !ok {
		return limit, false, nil
	}
	err = d.do(model.Request{Op: model.Stat}, func() (err error) {
		length, hole, err = inner.Extent(off, limit)
		return err
	})
	return length, hole, err
}

func (d *shaped) Close() error {
	d.close()
	return d.inner.Close()
}
