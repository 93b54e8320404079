package fuse

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/text/size"
)

// A lock carries data with it: whoever takes it sees what was written under it.

// maxBlindDrop is the most pages that are cheaper to read again than it is to
// find out whether they are mapped.
const maxBlindDrop = 256 * size.KiB

// byteRange is the bytes from start up to end. It is empty if they are equal.
type byteRange struct{ start, end int64 }

func rangeOf(in *fuse.LkIn) byteRange {
	if in.LkFlags&fuse.LK_FLOCK != 0 {
		return byteRange{0, math.MaxInt64}
	}
	return byteRange{int64(in.Lk.Start), int64(min(in.Lk.End, math.MaxInt64-1) + 1)}
}

func (r byteRange) isEmpty() bool { return r.start >= r.end }

func (r byteRange) within(other byteRange) byteRange {
	return byteRange{max(r.start, other.start), min(r.end, other.end)}
}

func (r byteRange) joined(other byteRange) byteRange {
	if r.isEmpty() {
		return other
	}
	return byteRange{min(r.start, other.start), max(r.end, other.end)}
}

// catchUp follows the grant of a lock.
func (h *handle) catchUp(in *fuse.LkIn) {
	t, locked := h.node.lockTable(), rangeOf(in)
	if h.file == nil || t.holdsIndex.Load() { // Nobody else can have changed the file.
		return
	}
	h.revalidate()
	state := h.file.State()
	data, whole := locked.within(byteRange{0, state.Version.Size}), locked == byteRange{0, math.MaxInt64}
	// While one range was written through the mount, another may have been written
	// outside under its own lock, and the file's version does not show that.
	if t.hasRanges.Load() && state.Changes > 0 && !data.isEmpty() {
		h.file.Drop(data.start, data.end-data.start)
		if h.node.hasPages.Load() {
			h.node.dropPages(data.start, data.end-data.start)
		}
	}
	if in.Lk.Typ != unix.F_WRLCK {
		return
	}
	t.hasRanges.Store(!whole)
	t.mu.Lock()
	defer t.mu.Unlock()
	if holder := t.holders[ownerOf(in)]; holder != nil {
		holder.writeLocked = holder.writeLocked.joined(locked)
	}
}

// collectMapping comes before an unlock. It has the kernel send what has been stored
// in a mapping under the lock, which it does only if told to drop the pages.
func (h *handle) collectMapping(in *fuse.LkIn) {
	if h.file == nil || !h.node.hasPages.Load() {
		return
	}
	t := h.node.lockTable()
	var data byteRange
	t.mu.Lock()
	if holder := t.holders[ownerOf(in)]; holder != nil {
		if data = holder.writeLocked.within(rangeOf(in)); data == holder.writeLocked {
			holder.writeLocked = byteRange{}
		}
	}
	t.mu.Unlock()
	data = data.within(byteRange{0, h.file.Version().Size})
	if !data.isEmpty() && (data.end-data.start <= maxBlindDrop || h.node.mayBeMappedShared(in.Pid)) {
		h.node.dropPages(data.start, data.end-data.start)
	}
}

// mayBeMappedShared is false only if a thread has no shared mapping of the file.
func (n *node) mayBeMappedShared(thread uint32) bool {
	fs := n.source.fs
	device, inode := fs.device.Load(), fs.inodes.of(n.source, n.identity.Device, n.identity.Inode)
	mappings, err := os.ReadFile(procFile(thread, "maps"))
	file := fmt.Appendf(nil, " %02x:%02x %d ", unix.Major(device), unix.Minor(device), inode)
	for line := range bytes.Lines(mappings) {
		if fields := bytes.Fields(line); bytes.Contains(line, file) && bytes.HasSuffix(fields[1], []byte("s")) {
			return true
		}
	}
	ended := thread != 0 && (errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ESRCH)) // Zero is one that the daemon cannot see.
	return err != nil && !ended
}
