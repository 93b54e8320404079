package lease

import (
	"context"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/volume"
)

// Home orders the writes of a device that other nodes may attach.
//
// A change is made only once every other copy of its pages is gone or out of
// lease, and other nodes' reads of them wait meanwhile. So nobody sees the new
// bytes while anybody can still see the old.
type Home struct {
	service *Service
	name    string
	disk    *volume.Volume
	cached  *cache.Object
	device  *transfer.Device
	terms   *wire.Terms
	// graceEnd is when the leases of an earlier run have surely ended.
	graceEnd   time.Time
	firstLease sync.Once

	mu       sync.Mutex
	offering *offering        // nil unless offered
	object   *transfer.Object // nil until the first lease, so that a local device pays nothing
	last     uint64           // the number of the latest change
	writes   []*write
	lessees  map[uint64]*lessee
	// clients has each attachment's own view of the disk's failed flushes. It
	// outlasts the lease, since the node may come back with writes not yet flushed.
	clients  map[uint64]*volume.Volume
	flushErr error // of the last Withdraw
	inFlight int   // the lessees' operations
	// resumed is nil unless the home is paused for a restart.
	resumed   chan struct{}
	wasLeased bool // when the pause began
	abandoned bool // another process has taken over
}

// offering is the time from one Offer to its Withdraw.
type offering struct {
	operations sync.WaitGroup
	ended      chan struct{}
	errs       map[uint64]error // of each lessee's last flush; set before ended is closed
}

// write is a change that has its place in the order, and is not yet settled.
type write struct {
	transfer.Change
	earlier []*write // of the same pages
	recalls []recall
	done    chan struct{}
}

// Export makes this node the home of disk, whose pages are cached's. source is
// its path or URI, by which attached nodes know it again after a restart.
func (s *Service) Export(name, source string, disk *volume.Volume, cached *cache.Object, peerBytes *atomic.Uint64) *Home {
	host, _ := os.Hostname() // the address serves without it
	h := &Home{service: s, name: name, cached: cached, last: 1, lessees: map[uint64]*lessee{}, clients: map[uint64]*volume.Volume{}, graceEnd: time.Now().Add(leaseTime)}
	h.device = &transfer.Device{ID: coop.DeviceID(wire.NewID()), PeerBytes: peerBytes, Home: s.roster.ID(), Changes: logAt(h.last)}
	h.terms = &wire.Terms{Device: uint64(h.device.ID), Size: cached.Size(), ReadOnly: disk.ReadOnly(), Source: source, Host: host, Run: uint64(s.roster.ID())}
	h.disk = disk.SetHome(h.change)
	return h
}

// Offer lets other nodes attach the device.
func (h *Home) Offer() {
	h.mu.Lock()
	if h.offering == nil {
		h.offering, h.flushErr = &offering{ended: make(chan struct{})}, nil
	}
	h.mu.Unlock()
	h.service.homes.Store(h.name, h)
	h.service.roster.Publish(h.name, &wire.Source{Kind: wire.Source_HOME, Name: h.name, Device: uint64(h.device.ID)})
}

// Withdraw finishes other nodes' requests, flushes them, and takes no more.
func (h *Home) Withdraw(ctx context.Context) error {
	h.mu.Lock()
	t, used := h.offering, h.object != nil
	h.offering = nil
	h.mu.Unlock()
	if t == nil {
		return nil
	}
	h.service.homes.Delete(h.name)
	h.service.roster.Publish(h.name, nil)
	go func() {
		if t.operations.Wait(); used {
			t.errs = h.flushForLessees()
		}
		close(t.ended)
	}()
	select {
	case <-t.ended:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (h *Home) flushForLessees() map[uint64]error {
	err := h.disk.Sync()
	h.mu.Lock()
	h.flushErr = err
	clients := maps.Clone(h.clients)
	maps.DeleteFunc(clients, func(holder uint64, _ *volume.Volume) bool { return h.lessees[holder] == nil })
	h.mu.Unlock()
	errs := map[uint64]error{}
	for holder, disk := range clients {
		// A flush that succeeds now says nothing of one that failed earlier.
		if errs[holder] = err; err == nil {
			errs[holder] = disk.Flush()
		}
	}
	return errs
}

// FlushError returns why the flush in Withdraw failed, if it did. A source may
// report lost writes only once, so a later flush would not tell.
func (h *Home) FlushError() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.flushErr
}

// Close stops exchanging the device's pages. Call Withdraw first.
func (h *Home) Close() {
	if o := h.exchanged(); o != nil {
		o.Remove()
	}
}

func (h *Home) exchanged() *transfer.Object {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.object
}

// Drop has every node forget its clean pages of the device.
func (h *Home) Drop() {
	if h.exchanged() != nil {
		_ = h.change(0, h.terms.GetSize(), func() error { // It fails only in a process that has been replaced.
			h.cached.Drop(0, h.terms.GetSize())
			return nil
		})
	}
}

// change is the home's [volume.Order], for changes made on this node.
func (h *Home) change(off, length int64, apply func() error) error {
	if !h.contains(off, length) {
		return apply() // which changes nothing, and says why
	}
	h.mu.Lock()
	if h.awaitResume(); h.abandoned {
		h.mu.Unlock()
		return errHandedOver
	}
	w := h.startWrite(off, length)
	h.mu.Unlock()
	return h.finishWrite(w, apply)
}

func (h *Home) pagesOf(off, length int64) (first, end int64) {
	pageSize := int64(h.service.pageSize)
	return off / pageSize, (off + length + pageSize - 1) / pageSize
}

func (h *Home) contains(off, length int64) bool {
	return off >= 0 && length > 0 && off < h.terms.GetSize() && length <= h.terms.GetSize()-off
}

// startWrite numbers a change and tells the lessees. The caller holds the lock.
func (h *Home) startWrite(off, length int64) *write {
	h.last++
	first, end := h.pagesOf(off, length)
	w := &write{Change: transfer.Change{Number: h.last, First: first, End: end}, earlier: h.writesOn(first, end), done: make(chan struct{})}
	h.writes = append(h.writes, w)
	h.device.Changes.Add(w.Change)
	w.recalls = h.recall()
	return w
}

// finishWrite waits until no other node can read the old bytes, and applies w.
func (h *Home) finishWrite(w *write, apply func() error) error {
	defer h.settle(w)
	time.Sleep(time.Until(h.graceEnd))
	for _, r := range w.recalls {
		h.awaitRecall(r, w.Number)
	}
	for _, other := range w.earlier {
		<-other.done
	}
	w.earlier = nil // or a chain of writes to one page would never be freed
	err := apply()
	if o := h.exchanged(); o != nil {
		e := o.Extent(w.First, w.End)
		o.Changed(e, e.Count*h.service.pageSize <= maxTransfer) // a longer change is an erasure
	}
	return err
}

// writesOn runs under the lock.
func (h *Home) writesOn(first, end int64) (found []*write) {
	for _, w := range h.writes {
		if w.Overlaps(first, end) {
			found = append(found, w)
		}
	}
	return found
}

func (h *Home) settle(w *write) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.writes = slices.DeleteFunc(h.writes, func(other *write) bool { return other == w })
	settled := h.last
	if len(h.writes) > 0 {
		settled = h.writes[0].Number - 1
	}
	h.device.Changes.Settle(settled)
	close(w.done)
}

// read serves a lessee. It waits for the changes that are under way, because the
// lessee may already have dropped its pages for them and will not do so again.
func (h *Home) read(off, length int64) (*wire.Data, error) {
	h.mu.Lock()
	o := h.object
	e := o.Extent(h.pagesOf(off, length))
	earlier := h.writesOn(e.First, e.End())
	h.mu.Unlock()
	for _, w := range earlier {
		<-w.done
	}
	p := make([]byte, length)
	done := o.StartServing(e)
	_, err := h.disk.ReadAt(p, off)
	if done(err == nil); err != nil {
		return nil, err
	}
	return wire.Seal(p, h.service.pageSize), nil
}
