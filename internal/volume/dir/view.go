package dir

// A view is a cache of one file that someone else keeps, as the kernel does for
// each node of the mount. It sees the writes that are made through its own
// handles, and must be emptied after any other change.

// Stamp marks a moment in a file's history. The zero Stamp is before any.
type Stamp struct{ serial, writes uint64 }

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
	return Stamp{p.serial, p.writes.count}, then.serial == p.serial && byOthers <= then.writes
}
