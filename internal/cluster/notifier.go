package cluster

import "sync"

// notifier tells of other nodes' changes. It keeps no change waiting, since the
// listener may itself be waiting for a write.
type notifier struct {
	mu       sync.Mutex
	listener func(off, length int64)
	off, end int64 // covers what is yet to be told
	telling  bool
}

// OnChange has listener called some time after another node changes a range.
func (n *notifier) OnChange(listener func(off, length int64)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.listener = listener
}

func (n *notifier) notify(off, length int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listener == nil {
		return
	}
	if n.off == n.end {
		n.off, n.end = off, off
	}
	n.off, n.end = min(n.off, off), max(n.end, off+length)
	if !n.telling {
		n.telling = true
		go n.tell()
	}
}

func (n *notifier) tell() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.off != n.end {
		listener, off, end := n.listener, n.off, n.end
		n.off = n.end
		n.mu.Unlock()
		listener(off, end-off)
		n.mu.Lock()
	}
	n.telling = false
}
