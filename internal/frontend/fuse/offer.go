package fuse

import (
	"os"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/dir"
)

// A thread that reads one small file after another would make two trips for each.
// So the daemon offers the kernel such a file's bytes while it opens it, and the
// read is then a hit there.
//
// The daemon cannot see whether an offer was used, and the open waits for it.
// So only a quick read that the kernel has asked for earns a thread some offers,
// and one slow offer ends them. If the source stalls, the open goes on without.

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
	if h := w.handles.get(in.Fh); h != nil && h.file != nil && h.unflushed && clock()-began < quickRead && w.hasRoomForOffers() {
		h.node.source.folder.offers.of(in.Pid).Store(offersPerRead)
	}
	return result, code
}

// hasRoomForOffers asks about the daemon, since the kernel charges it for their pages.
func (fs *fileSystem) hasRoomForOffers() bool {
	lacksRoom := fs.options.KernelLacksRoom
	return lacksRoom == nil || !lacksRoom(uint32(os.Getpid()))
}

// offer follows the open of a file of which the kernel had no pages. If anything
// is amiss, it leaves that for the program's own read to find.
func (w interceptor) offer(in *fuse.OpenIn, opened fuse.OpenOut) {
	h := w.handles.get(opened.Fh)
	if h == nil || h.file == nil || !h.unflushed || !h.cached { // Only a scanner's handles are unflushed.
		return
	}
	f, length := h.node.source.folder, h.file.Version().Size
	left := f.offers.of(in.Pid)
	// A device that may not pass writes through has a model, a fault, pins or peers.
	if length == 0 || length > maxOffer || left.Load() <= 0 || f.caching() < PassWrites || !h.node.endsAt(length) {
		return
	}
	left.Add(-1)
	page := os.Getpagesize()
	buffer := aligned.Get((int(length) + page - 1) / page * page)
	defer aligned.Put(buffer)
	request := in.Unique
	early := afterLazily(stallTime, func() {
		left.Store(0)
		w.server.AnswerOpen(request, opened)
	})
	asOf, _ := h.file.Since(dir.Stamp{})
	began := clock()
	result, code := w.read(nil, &fuse.ReadIn{InHeader: in.InHeader, Fh: opened.Fh, Size: uint32(len(buffer)), Flags: in.Flags}, buffer)
	if result != nil {
		defer result.Done()
	}
	isOpening := early.Stop()
	if !code.Ok() || clock()-began >= quickRead {
		left.Store(0)
	}
	if code.Ok() && isOpening && int64(result.Size()) == length {
		h.store(buffer[:length], asOf)
	}
}

// store gives the kernel a whole file, if that is still as it was at asOf. The
// handle's open must not have had its reply.
//
// The kernel does not order a store with its writes or changes of size. So there must
// be no other handle, and hence no request that holds a page, and no size on its way
// to the kernel. New ones wait for kernelMu.
func (h *handle) store(data []byte, asOf dir.Stamp) {
	n := h.node
	if !n.dropping.TryLock() {
		return
	}
	defer n.dropping.Unlock()
	n.kernelMu.Lock()
	defer n.kernelMu.Unlock()
	now, unchanged := h.file.Since(n.pagesOf)
	if unchanged && now == asOf && len(n.opened.handles) == 1 && n.end.isOnly(int64(len(data))) {
		n.source.fs.server.StoreNotify(n.id, data)
	}
}
