package cluster

import (
	"math"

	"github.com/ballastcache/ballast/internal/cluster/coop"
)

// want is a peer's wait for pages of one stripe that fills are bringing.
// Node.mu guards it until done is closed.
type want struct {
	extent   coop.Extent
	data     []byte
	stamp    uint64
	lacking  uint64 // a bit for each page
	finished bool
	done     chan struct{}
}

// await runs under the lock.
func (n *Node) await(e coop.Extent, into []byte) *want {
	w := &want{
		extent: e, data: into, stamp: math.MaxUint64,
		lacking: math.MaxUint64 >> (64 - e.Count), done: make(chan struct{}),
	}
	var coming uint64
	if o := n.objects[e.Object]; o != nil {
		for _, f := range o.fills {
			if f.give(w) {
				f.wants = append(f.wants, w)
				both := overlap(e, f.whole)
				coming |= math.MaxUint64 >> (64 - both.Count) << (both.First - e.First)
			}
		}
	}
	if w.lacking&^coming != 0 {
		w.finish()
	}
	return w
}

// give copies what is ready, and reports whether w still needs more of f.
func (f *fill) give(w *want) (more bool) {
	if w.finished || !f.current() {
		w.finish()
		return false
	}
	for p := range overlap(w.extent, f.whole).Pages() {
		switch i := int(p.Index - w.extent.First); {
		case w.lacking&(1<<i) == 0:
		case f.ready[p.Index-f.whole.First]:
			page := w.data[i*f.node.pageSize:][:f.node.pageSize]
			clear(page[copy(page, f.bytes(p.Extent())):])
			w.lacking &^= 1 << i
			w.stamp = min(w.stamp, f.stamp)
		default:
			more = true
		}
	}
	if w.lacking == 0 {
		w.finish()
	}
	return more
}

func (w *want) finish() {
	if !w.finished {
		w.finished = true
		close(w.done)
	}
}
