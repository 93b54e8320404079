package volume

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"syscall"
)

// A source reports a failed flush once, but any of a disk's clients may have lost
// writes by it. So each client has its own count of the failures that it has been
// told of, as each open file has in Linux.

// ForClient returns the volume for one connection or open file. It is told of
// failures from now on, and of earlier ones if no client has been.
func (v *Volume) ForClient() *Volume {
	client := &Volume{state: v.state, way: v.way}
	client.told.Store(v.toldAnyone.Load())
	return client
}

// Flush makes every change that has returned durable. It also fails, once for each
// client, after a write-back or anyone's flush has failed.
func (v *Volume) Flush() error {
	v.noteTrip()
	told := v.told.Load()
	err := v.FlushRange(0, v.Size(), told)
	failures := v.Failures()
	if err != nil { // Otherwise a failure that came just now is for the next flush.
		raise(&v.told, failures)
		raise(&v.toldAnyone, failures)
	}
	return err
}

// Failures counts the write-backs and flushes that have failed.
func (v *Volume) Failures() uint64 {
	count, _ := v.pages.Failures()
	return count + v.inherited
}

// FlushRange makes the changes to one range durable. before is what Failures
// returned before they were made: any later failure may have lost them.
func (v *Volume) FlushRange(off, length int64, before uint64) error {
	v.ledger.Flush()
	if err := v.pages.FlushRange(off, length); err != nil {
		return err
	}
	if count, last := v.pages.Failures(); count+v.inherited > before {
		return fmt.Errorf("an earlier write-back or flush failed: %w", cmp.Or[error](last, syscall.EIO))
	}
	return nil
}

// Untold reports whether the client has yet to hear of a failure, and NobodyTold
// whether all have. A process that takes over passes them to SetUntold and Inherit.
func (v *Volume) Untold() bool { return v.told.Load() < v.Failures() }

// NobodyTold is described with [Volume.Untold].
func (v *Volume) NobodyTold() bool { return v.toldAnyone.Load() < v.Failures() }

// Inherit counts all the failures in an earlier process as one. Call it before the
// disk is served.
func (v *Volume) Inherit(nobodyTold bool) {
	v.inherited = 1
	v.SetUntold(nobodyTold)
	v.toldAnyone.Store(v.told.Load())
}

// SetUntold says whether the client has yet to hear of the inherited failure.
func (v *Volume) SetUntold(untold bool) {
	if v.told.Store(v.inherited); untold {
		v.told.Store(0)
	}
}

func raise(value *atomic.Uint64, to uint64) {
	for old := value.Load(); old < to && !value.CompareAndSwap(old, to); {
		old = value.Load()
	}
}
