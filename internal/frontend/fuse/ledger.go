package fuse

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/shadow"
)

// ledger may return nil.
func (s *source) ledger() *shadow.Ledger {
	if intercept := s.intercept.Load(); intercept != nil {
		return intercept.Ledger
	}
	return nil
}

// Answered implements [session.Timer].
func (fs *fileSystem) Answered(id uint64, trip shadow.Trip) {
	if n := fs.nodes.get(id); n != nil {
		n.source.ledger().MountTrip(trip)
	}
}

// fileLedger is nil for a disk, whose volume records its own reads and writes.
func (h *handle) fileLedger() (ledger *shadow.Ledger, file uint64) {
	if h.file == nil {
		return nil, 0
	}
	return h.node.source.ledger(), h.node.identity.Inode ^ h.node.identity.Device<<32
}

// recordRead enters a read in the ledger. missed is when it missed, or zero for a hit.
func (h *handle) recordRead(off int64, length int, missed time.Time) {
	var waited time.Duration
	if !missed.IsZero() {
		waited = time.Since(missed)
	}
	ledger, file := h.fileLedger()
	ledger.Read(file, off, length, waited)
	h.node.source.ledger().ReadWork(length, waited)
}

// The daemon does not see writes that pass through. It counts how much they have
// made the file grow, which is all of them unless they overwrite.

// recordGrowth enters the growth in the ledger, when a handle that passes writes closes.
func (h *handle) recordGrowth() {
	if h.writesTo == nil {
		return
	}
	var stat unix.Stat_t
	if h.file.Control(func(fd int) error { return unix.Fstat(fd, &stat) }) == nil {
		h.node.source.ledger().PassedWrites(stat.Size - h.writesTo.countedSize.Swap(stat.Size))
	}
}

// noteResized keeps a truncation from hiding the growth that follows it.
func (n *node) noteResized(size uint64) {
	n.kernelMu.Lock()
	defer n.kernelMu.Unlock()
	if n.opened != nil && n.opened.backing != nil {
		n.opened.backing.countedSize.Store(int64(size))
	}
}
