package fuse

import (
	"os"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/volume/dir"
)

// The kernel does not say which writes are appends. It gives the flags that the
// file is open with, and an offset:
//
//   - For an append, that is where the kernel thinks the file ends. Someone may
//     have moved the end outside, so the bytes go to the source as an append too.
//   - A long or scattered append comes in pieces, each at the end of the one
//     before. If it is asynchronous they come all at once, and in any order.
//   - With RWF_NOAPPEND, it is the offset that the program chose.
//
// So the daemon follows where the kernel thinks the file ends.

const (
	// pieceLag is how long a write beyond the end waits for a piece that comes
	// before it. If none comes, the program chose the offset.
	pieceLag = 200 * time.Millisecond
	// maxEarlierEnds bounds fileEnd.earlier.
	maxEarlierEnds = 16
)

// fileEnd is where the kernel thinks a file ends. It is guarded by kernelMu.
type fileEnd struct {
	latest int64
	known  bool
	doubt  *endDoubt // nil unless the end has moved outside, or the file is appended to
}

type endDoubt struct {
	// earlier holds sizes that the kernel may still go by, because it ignores
	// attributes that race with another request.
	earlier []int64
	moved   time.Time
	// unseen is the rest of the page in which the file ended before it grew outside.
	// The kernel has zeroes there until it reads the page again.
	unseen byteRange

	appending bool
	changed   chan struct{} // made by the first to wait, and closed when an append ends
}

func (e *fileEnd) doubts() *endDoubt {
	if e.doubt == nil {
		e.doubt = new(endDoubt)
	}
	return e.doubt
}

func (e *fileEnd) noteTold(size int64) {
	if e.known && size != e.latest {
		d := e.doubts()
		if len(d.earlier) == maxEarlierEnds {
			d.earlier = slices.Delete(d.earlier, 1, 2)
		}
		pageEnd := (e.latest + int64(os.Getpagesize()-1)) &^ int64(os.Getpagesize()-1)
		if size > e.latest && d.unseen.end != pageEnd {
			d.unseen = byteRange{e.latest, pageEnd}
		}
		d.earlier, d.moved = append(d.earlier, e.latest), time.Now()
	} else if e.doubt != nil && time.Since(e.doubt.moved) > dir.Timeout {
		e.doubt.earlier = nil
	}
	e.latest, e.known = size, true
}

// isOnly reports whether the kernel can go by no other size.
func (e *fileEnd) isOnly(size int64) bool {
	return size == e.latest && (e.doubt == nil || len(e.doubt.earlier) == 0)
}

// noteWritten records a write by the kernel, which moves its end up to there and
// drops its size and times.
func (k *kernelFile) noteWritten(end int64) {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	k.told, k.end.latest = dir.Version{}, max(k.end.latest, end)
	if d := k.end.doubt; d != nil {
		d.unseen = byteRange{}
		for i, size := range d.earlier {
			d.earlier[i] = max(size, end)
		}
	}
}

// noteTruncated records a size that the kernel is sure to take.
func (k *kernelFile) noteTruncated(size int64) {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	if k.end.latest = size; k.end.doubt != nil {
		k.end.doubt.earlier, k.end.doubt.unseen = nil, byteRange{}
	}
}

// endsAfter reports whether the kernel has been told of bytes from off on.
func (k *kernelFile) endsAfter(off int64) bool {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	return off < k.end.latest
}

// endsAt reports whether the kernel is sure to know of every byte up to size.
func (k *kernelFile) endsAt(size int64) bool {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	d := k.end.doubt
	return size == k.end.latest && (d == nil || !slices.ContainsFunc(d.earlier, func(earlier int64) bool { return earlier < size }))
}

// noteShortRead records the end that the kernel infers from a read for its cache.
func (k *kernelFile) noteShortRead(end int64) {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	if end < k.end.latest {
		k.end.noteTold(end)
	}
}

// isPastEnd reports whether off may lie beyond where the kernel thinks the file ends.
func (k *kernelFile) isPastEnd(off int64) bool {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	d := k.end.doubt
	return off > k.end.latest || d != nil && slices.ContainsFunc(d.earlier, func(size int64) bool { return off > size })
}

// startAppend reports whether a write at off, to a file that is open with
// O_APPEND, is an append. If so, its turn has come, and endAppend must follow.
func (k *kernelFile) startAppend(off int64) bool {
	for {
		k.kernelMu.Lock()
		d := k.end.doubts()
		busy := d.appending
		atEnd := off == k.end.latest || slices.Contains(d.earlier, off)
		inside := off < k.end.latest && !slices.ContainsFunc(d.earlier, func(size int64) bool { return size <= off })
		if atEnd && !busy || inside {
			d.appending = busy || atEnd
			k.kernelMu.Unlock()
			return atEnd
		}
		if d.changed == nil {
			d.changed = make(chan struct{})
		}
		changed := d.changed
		k.kernelMu.Unlock()

		var giveUp <-chan time.Time
		if !busy {
			giveUp = time.After(pieceLag)
		}
		select {
		case <-changed:
		case <-giveUp:
			if !k.isAppending(changed) {
				return false
			}
		}
	}
}

// isAppending reports whether an append is under way, or has ended since changed was made.
func (k *kernelFile) isAppending(changed chan struct{}) bool {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	return k.end.doubt.appending || k.end.doubt.changed != changed
}

func (k *kernelFile) endAppend() {
	k.kernelMu.Lock()
	defer k.kernelMu.Unlock()
	d := k.end.doubt
	if d.appending = false; d.changed != nil {
		close(d.changed)
		d.changed = nil
	}
}
