package fuse

import (
	"time"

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
