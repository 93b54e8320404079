package fuse

import (
	"cmp"
	"slices"
	"sync"
)

// A direct write goes round the kernel's cache. Meanwhile a mapping may read the
// same page again and store into it, and the whole page would then be written
// back over the new bytes. So those bytes are shielded until the page is dropped.

// shields are the ranges of the direct writes that are under way.
type shields struct {
	mu     sync.RWMutex // shared while a mapping's pages are written
	ranges []byteRange
}

// shields returns those of a node that has a handle.
func (n *node) shields() *shields {
	n.kernelMu.Lock()
	defer n.kernelMu.Unlock()
	if n.opened == nil {
		return new(shields)
	}
	return &n.opened.shields
}

func (n *node) shield(r byteRange) (end func()) {
	s := n.shields()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ranges = append(s.ranges, r)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		i := slices.Index(s.ranges, r)
		s.ranges = slices.Delete(s.ranges, i, i+1)
	}
}

// unseen gives the bytes that were appended outside to a page that the kernel
// already had. A mapping must not write its zeroes over them.
func (k *kernelFile) unseen() byteRange {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	if k.end.doubt == nil {
		return byteRange{}
	}
	return k.end.doubt.unseen
}

func (k *kernelFile) noteCacheRead(r byteRange) {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	if d := k.end.doubt; d != nil && !d.unseen.within(r).isEmpty() {
		d.unseen = byteRange{}
	}
}

// writeMapped writes a mapping's pages, but for the bytes that are shielded.
func (h *handle) writeMapped(data []byte, off int64) (int, error) {
	s := h.node.shields()
	s.mu.RLock()
	defer s.mu.RUnlock()
	next, end := off, off+int64(len(data))
	skipped := append(slices.Clone(s.ranges), h.node.unseen(), byteRange{end, end})
	slices.SortFunc(skipped, func(a, b byteRange) int { return cmp.Compare(a.start, b.start) })
	for _, r := range skipped {
		if stop := min(r.start, end); stop > next {
			if n, err := h.contents.WriteAt(data[next-off:stop-off], next); err != nil {
				return int(next-off) + n, err
			}
		}
		next = max(next, r.end)
	}
	return len(data), nil
}
