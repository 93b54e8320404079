package fuse

import (
	"time"

	"github.com/ballastcache/ballast/internal/shadow"
)

// maxOwnWork is the most of a request's time that is put down to the daemon. The
// rest was spent on the source, or on copying, and would have been anyway.
const maxOwnWork = 100 * time.Microsecond

// ledger may return nil.
func (s *source) ledger() *shadow.Ledger {
	if intercept := s.intercept.Load(); intercept != nil {
		return intercept.Ledger
	}
	return nil
}

// Answered implements [session.Timer].
func (fs *fileSystem) Answered(id uint64, trip, took time.Duration) {
	if n := fs.nodes.get(id); n != nil {
		n.source.ledger().Trip(trip + min(took, maxOwnWork))
	}
}

// fileLedger is nil for a disk, whose volume records its own reads and writes.
func (h *handle) fileLedger() (ledger *shadow.Ledger, file uint64) {
	if h.file == nil {
		return nil, 0
	}
	return h.node.source.ledger(), h.node.identity.Inode ^ h.node.identity.Device<<32
}
