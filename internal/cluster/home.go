package cluster

import (
	"context"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/volume"
)

// Home orders the writes of a device that other nodes may attach. Every change
// of the device must go through it. Reads need not.
//
// A change is made only once every other copy of its pages is gone or out of
// lease, and other nodes' reads of them wait meanwhile. So nobody sees the new
// bytes while anybody can still see the old.
type Home struct {
	node   *Node
	name   string
	disk   *volume.Volume
	cached *cache.Object
	device *device
	terms  *wire.Terms
	// graceEnd is when the leases of an earlier run have surely ended.
	graceEnd time.Time
	entering sync.Once

	mu      sync.Mutex
	term    *term   // nil unless offered
	object  *object // nil until the first lease, to spare a device that is only local
	last    uint64  // the number of the latest change
	writes  []*write
	serving []coop.Extent // being read for other nodes
	lessees map[uint64]*lessee
}

// term is the time from one Offer to its Withdraw.
type term struct {
	operations sync.WaitGroup
	ended      chan struct{}
	err        error // of the last flush; set before ended is closed
}

// write is a change that is not settled.
type write struct {
	change
	done chan struct{}
}

// Export makes this node the home of disk, whose pages are cached's. source is
// its path or URI, by which attached nodes know it again after a restart.
func (n *Node) Export(name, source string, disk *volume.Volume, cached *cache.Object, peerBytes *atomic.Uint64) *Home {
	host, _ := os.Hostname() // the address serves without it
	h := &Home{node: n, name: name, cached: cached, last: 1, lessees: map[uint64]*lessee{}, graceEnd: time.Now().Add(leaseTime)}
	h.device = &device{id: coop.DeviceID(newID()), peerBytes: peerBytes, home: n.id, changes: new(changeLog), exported: h}
	h.device.changes.add(everything(h.last))
	h.device.changes.settled.Store(h.last)
	h.terms = &wire.Terms{Device: uint64(h.device.id), Size: cached.Size(), ReadOnly: disk.ReadOnly(), Source: source, Host: host, Run: uint64(n.id)}
	h.disk = disk.SetHome(h.change)
	return h
}

// Offer lets other nodes attach the device.
func (h *Home) Offer() {
	h.mu.Lock()
	if h.term == nil {
		h.term = &term{ended: make(chan struct{})}
	}
	h.mu.Unlock()
	h.node.homes.Store(h.name, h)
	h.node.roster.publish(h.name, &wire.Source{Kind: wire.Source_HOME, Name: h.name, Device: uint64(h.device.id)})
}

// Withdraw finishes other nodes' requests, flushes them, and takes no more.
func (h *Home) Withdraw(ctx context.Context) error {
	h.mu.Lock()
	t, used := h.term, h.object != nil
	h.term = nil
	h.mu.Unlock()
	if t == nil {
		return nil
	}
	h.node.homes.Delete(h.name)
	h.node.roster.publish(h.name, nil)
	go func() {
		if t.operations.Wait(); used {
			t.err = h.disk.Flush()
		}
		close(t.ended)
	}()
	select {
	case <-t.ended:
		return nil // whoever closes the device meets a failed flush too
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close follows Withdraw.
func (h *Home) Close() {
	if o := h.shared(); o != nil {
		o.exit()
	}
}

func (h *Home) shared() *object {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.object
}

// Drop has every node forget its clean pages of the device.
func (h *Home) Drop() {
	if h.shared() != nil {
		_ = h.change(0, h.terms.GetSize(), func() error { // which cannot fail
			h.cached.Drop(0, h.terms.GetSize())
			return nil
		})
	}
}

func (h *Home) change(off, length int64, apply func() error) error {
	h.mu.Lock()
	return h.changeAndUnlock(off, length, apply)
}

func (h *Home) pagesOf(off, length int64) (first, end int64) {
	pageSize := int64(h.node.pageSize)
	return off / pageSize, (off + length + pageSize - 1) / pageSize
}

func (h *Home) contains(off, length int64) bool {
	return off >= 0 && length > 0 && off < h.terms.GetSize() && length <= h.terms.GetSize()-off
}

func (h *Home) changeAndUnlock(off, length int64, apply func() error) error {
	if !h.contains(off, length) {
		h.mu.Unlock()
		return apply() // which changes nothing, and says why
	}
	h.last++
	w := &write{change: change{number: h.last}, done: make(chan struct{})}
	w.first, w.end = h.pagesOf(off, length)
	earlier := h.writesOn(w.first, w.end)
	h.writes = append(h.writes, w)
	h.device.changes.add(w.change)
	recalls := h.recall()
	h.mu.Unlock()
	defer h.settle(w)

	time.Sleep(time.Until(h.graceEnd))
	for _, r := range recalls {
		h.awaitRecall(r, w.number)
	}
	for _, other := range earlier {
		<-other.done
	}
	err := apply()
	if o := h.shared(); o != nil {
		h.node.decide(func(now time.Duration) {
			e := o.extent(w.first, w.end)
			h.node.coop.Invalidated(e)
			if e.Count*h.node.pageSize <= maxTransfer {
				h.node.filled(now, e) // a write leaves its pages here
			}
		})
	}
	return err
}

// writesOn runs under the lock.
func (h *Home) writesOn(first, end int64) (found []*write) {
	for _, w := range h.writes {
		if w.overlaps(first, end) {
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
		settled = h.writes[0].number - 1
	}
	h.device.changes.settled.Store(settled)
	close(w.done)
}

// readAndUnlock reads for another node, after the changes that it may already
// have applied. It will hear of the later ones.
func (h *Home) readAndUnlock(off, length int64) (*wire.Data, error) {
	o := h.object
	e := o.extent(h.pagesOf(off, length))
	earlier := h.writesOn(e.First, e.End())
	h.serving = append(h.serving, e)
	h.mu.Unlock()
	for _, w := range earlier {
		<-w.done
	}
	p := make([]byte, length)
	_, err := h.disk.ReadAt(p, off)
	h.mu.Lock()
	i := slices.Index(h.serving, e)
	h.serving = slices.Delete(h.serving, i, i+1)
	h.mu.Unlock()
	if err != nil {
		return nil, err
	}
	h.node.decide(func(now time.Duration) { h.node.coop.Supplied(now, e) })
	return seal(p, h.node.pageSize), nil
}

func (h *Home) isServing(e coop.Extent) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.ContainsFunc(h.serving, func(other coop.Extent) bool { return overlap(e, other).Count > 0 })
}
