package fuse

import (
	"os"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

// A thread that reads one small file after another would make two trips for each.
// So the daemon offers the kernel such a file's bytes while it opens it, and the
// read is then a hit there.
//
// The daemon cannot see whether an offer was used, and the open has to wait for it.
// So only a quick read that the kernel has asked for earns a thread some offers,
// and one slow offer ends them.

const (
	// maxOffer is the size of the largest file that is offered.
	maxOffer = 32 * size.KiB
	// offersPerRead bounds the files that are read in vain when a thread stops reading.
	offersPerRead = 32
	// quickRead is far less than a disk's seek or most trips over a network.
	quickRead = 250 * time.Microsecond
)

// offers counts those that each thread has left. Some threads share a slot, which
// only costs reads that nobody wanted.
type offers [61]atomic.Int32

func (o *offers) of(thread uint32) *atomic.Int32 { return &o[thread%uint32(len(o))] }

// earnsOffers reports whether a read is of the kind that an offer would have spared.
func earnsOffers(in *fuse.ReadIn) bool {
	return in.Offset == 0 && in.Size <= maxOffer && in.ReadFlags&fuse.READ_LOCKOWNER == 0
}

// Read answers the kernel's own reads, as against offers.
func (w interceptor) Read(stop <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	if !earnsOffers(in) {
		return w.read(stop, in, buffer)
	}
	began := clock()
	result, code := w.read(stop, in, buffer)
	if h := w.handles.get(in.Fh); h != nil && h.file != nil && h.unflushed && clock()-began < quickRead {
		h.node.source.folder.offers.of(in.Pid).Store(offersPerRead)
	}
	return result, code
}

// offer follows the open of a file of which the kernel had no pages. If anything
// is amiss, it leaves that for the program's own read to find.
func (w interceptor) offer(in *fuse.OpenIn, handleID uint64) {
	h := w.handles.get(handleID)
	if h == nil || h.file == nil || !h.unflushed || !h.cached { // Only a scanner's handles are unflushed.
		return
	}
	n, f, length := h.node, h.node.source.folder, h.file.Version().Size
	left := f.offers.of(in.Pid)
	// A device that may not pass writes through has a model, a fault, pins or peers.
	if length == 0 || length > maxOffer || left.Load() <= 0 || f.caching() < PassWrites || !f.offering.TryRLock() {
		return
	}
	defer f.offering.RUnlock()
	// The kernel does not order an offer with its writes, so there must be no other handle.
	n.dropping.Lock()
	defer n.dropping.Unlock()
	if len(n.opened.handles) > 1 {
		return
	}
	left.Add(-1)
	page := os.Getpagesize()
	buffer := aligned.Get((int(length) + page - 1) / page * page)
	defer aligned.Put(buffer)
	began := clock()
	result, code := w.read(nil, &fuse.ReadIn{InHeader: in.InHeader, Fh: handleID, Size: uint32(len(buffer)), Flags: in.Flags}, buffer)
	if !code.Ok() || clock()-began >= quickRead {
		left.Store(0)
	}
	if !code.Ok() {
		return
	}
	defer result.Done()
	data, _ := result.Bytes(buffer) // They are in memory.
	if _, unchanged := h.file.Since(n.pagesOf); unchanged && int64(len(data)) == length && n.endsAt(length) {
		w.server.StoreNotify(n.id, data)
	}
}
