package dir

import "encoding/binary"

// A view is a cache of one file that someone else keeps, as the kernel does for
// each node of the mount. It sees the writes that are made through its own
// handles, and must be emptied after any other change.

// Stamp marks a moment in a file's history. The zero Stamp is before any.
type Stamp struct {
	serial, writes uint64
	version        uint64 // a hash, which only [Handle.Seal] sets
}

// writeLog tells a view whether others have written. It is guarded by file.mu.
type writeLog struct {
	count uint64
	// view made the last write, and all of them since count was byOthers.
	view, byOthers uint64
}

// SetView names the view that the handle belongs to. Call it before any write.
func (h *Handle) SetView(view uint64) { h.view = view }

func (h *Handle) logWrite(p *pages) {
	h.file.mu.Lock()
	defer h.file.mu.Unlock()
	if p.writes.view != h.view {
		p.writes.view, p.writes.byOthers = h.view, p.writes.count
	}
	p.writes.count++
}

// Since reports whether the file is known to have changed only through the
// handle's view since a moment, and returns the present moment.
func (h *Handle) Since(then Stamp) (now Stamp, unchanged bool) {
	h.file.mu.Lock()
	defer h.file.mu.Unlock()
	p := h.file.pages
	if p == nil || p.State().Stale {
		return Stamp{}, false
	}
	byOthers := p.writes.count
	if p.writes.view == h.view {
		byOthers = p.writes.byOthers
	}
	unchanged = then.serial == p.serial && byOthers <= then.writes || then.version != 0 && then.version == h.hashVersion(p)
	return Stamp{serial: p.serial, writes: p.writes.count}, unchanged
}

// Seal is for the close of a view's last handle. It returns a stamp that stays
// good after the directory has forgotten the file.
func (h *Handle) Seal(then Stamp) Stamp {
	p := h.file.current()
	if p == nil {
		return Stamp{}
	}
	version := h.hashVersion(p)
	now, unchanged := h.Since(then)
	if !unchanged || now.serial != p.serial {
		return Stamp{}
	}
	now.version = version
	return now
}

func (h *Handle) hashVersion(p *pages) uint64 {
	label := h.file.label(p.State().Version)
	return binary.LittleEndian.Uint64(label[:])
}

// Sealed returns the part of a sealed stamp that is good in another process too.
func (s Stamp) Sealed() uint64 { return s.version }

// Unseal undoes [Stamp.Sealed].
func Unseal(sealed uint64) Stamp { return Stamp{version: sealed} }
