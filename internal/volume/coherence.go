package volume

import (
	"sync"
	"sync/atomic"

	"github.com/ballastcache/ballast/internal/storage/health"
)

// Lease is this node's permission to use its cached pages of a disk whose home
// is another node.
type Lease interface {
	// Valid reports whether the cache may answer a read that has already begun.
	Valid() bool
	// Await returns nil once Valid has been true.
	Await() error
}

// SetLease makes every read depend on a lease. Call it before the disk is served.
func (v *Volume) SetLease(l Lease) { v.lease = l }

// SetHealth has a monitor told of a lease that cannot be had. Call it before the
// disk is served.
func (v *Volume) SetHealth(m *health.Monitor) { v.health = m }

const reachingHome = "reach the device's home"

// NeedsLease reports whether every read must come to the volume, for its lease to be checked.
func (v *Volume) NeedsLease() bool { return v.lease != nil }

func (v *Volume) leased() bool {
	if v.lease == nil {
		return true
	}
	valid := v.lease.Valid()
	if valid {
		v.health.Recover(reachingHome)
	}
	return valid
}

func (v *Volume) awaitLease() error {
	call := v.health.Begin()
	err := v.lease.Await()
	if err != nil {
		call.End(reachingHome, health.WithCure(err, "check that its node runs and can be reached"))
		return err
	}
	call.End(reachingHome, nil)
	return nil
}

// Order runs apply, which changes a range, once no other node can still read
// the range's old bytes.
type Order func(off, length int64, apply func() error) error

// SetHome sends every change through order. Call it before the disk is served.
// It returns the volume for the home itself, whose changes are in order already.
func (v *Volume) SetHome(order Order) *Volume {
	v.order = order
	return &Volume{state: v.state, way: throughHome}
}

// Mount is the kernel's own cache of a disk's file.
type Mount struct {
	// Invalidate saves and drops the pages of a range.
	Invalidate func(off, length int64)
	// Shield keeps a mapping's pages from being saved over a range, until end is called.
	Shield func(off, length int64) (end func())
}

// SetMount has m told of each range that changes by another way than the mount.
// It returns the volume for the mount itself.
func (v *Volume) SetMount(m Mount) *Volume {
	v.kernel.mount.Store(&m)
	return &Volume{state: v.state, way: throughMount}
}

// change is the path of every write, zeroing and trim.
func (v *Volume) change(off, length int64, apply func() error) error {
	if m := v.kernel.mount.Load(); m != nil && v.way == direct {
		// Before the change too, or a dirty page of the kernel's would overwrite it.
		v.kernel.invalidate(off, length)
		defer m.Shield(off, length)()
		defer v.kernel.invalidate(off, length)
	}
	if v.order == nil || v.way == throughHome {
		return apply()
	}
	return v.order(off, length, apply)
}

// ChangedByPeer has the mount invalidate a range soon. It does not wait, because
// the kernel may first write dirty pages, and those writes may be waiting for the
// peer's change to end.
func (v *Volume) ChangedByPeer(off, length int64) {
	k := &v.kernel
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.mount.Load() == nil {
		return
	}
	if k.off == k.end {
		k.off, k.end = off, off
	}
	k.off, k.end = min(k.off, off), max(k.end, off+length)
	if !k.busy {
		k.busy = true
		go k.invalidatePending()
	}
}

// kernelCache is the kernel's own copy of a disk's file in the mount.
type kernelCache struct {
	mount atomic.Pointer[Mount] // nil without a mount

	mu       sync.Mutex
	off, end int64 // cover the peers' changes that are yet to be invalidated
	busy     bool  // invalidatePending is running
}

func (k *kernelCache) invalidate(off, length int64) {
	if m := k.mount.Load(); m != nil && length > 0 {
		m.Invalidate(off, length)
	}
}

func (k *kernelCache) invalidatePending() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for k.off != k.end {
		off, end := k.off, k.end
		k.off = k.end
		k.mu.Unlock()
		k.invalidate(off, end-off)
		k.mu.Lock()
	}
	k.busy = false
}

// Grown has the kernel forget the size of the disk's file in the mount, and the
// page in which the disk used to end.
func (v *Volume) Grown(oldSize int64) {
	v.kernel.invalidate(oldSize, 1)
	v.kernel.invalidate(-1, 1)
}
