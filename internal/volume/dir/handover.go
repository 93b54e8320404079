package dir

import (
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/handover"
)

// SavedHandle is a [Handle] on its way to another process.
type SavedHandle struct {
	File handover.FD
	Path string
	// Changed is set if the device has changed the file since it was cached.
	Changed, Unsynced, Unsettled, Bypassed bool
}

// Save describes a handle that is not in use.
func (h *Handle) Save(files *handover.Files) *SavedHandle {
	saved := &SavedHandle{Path: h.path, Changed: h.State().Changes > 0, Unsynced: h.unsynced.Load(), Unsettled: h.unsettled.Load() > 0, Bypassed: h.bypassed}
	_ = h.Control(func(fd int) error { // If it is closed, Restore fails.
		saved.File = files.Add(fd)
		return nil
	})
	return saved
}

// Restore is [Directory.Attach] for a handle of another process.
func (d *Directory) Restore(saved *SavedHandle, files *handover.Files) (*Handle, error) {
	fd := files.Take(saved.File)
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	if err != nil {
		return nil, err
	}
	h, err := d.Attach(fd, flags, saved.Path)
	if err != nil {
		return nil, err
	}
	if h.unsynced.Store(saved.Unsynced); saved.Unsettled {
		h.unsettled.Store(1)
	}
	if saved.Bypassed {
		if err := h.Bypass(flags&unix.O_ACCMODE != unix.O_RDONLY); err != nil {
			h.Close()
			return nil, err
		}
	}
	if p := h.file.current(); saved.Changed && p != nil {
		p.NoteEarlierChange()
	}
	return h, nil
}

// Save returns the file systems that the next flush must sync, for
// [Directory.Inherit]. It adds to labels the files whose pages are current.
func (d *Directory) Save(labels map[*cache.Object]cache.Label) (unsynced map[uint64]string) {
	d.mu.Lock()
	unsynced, files := maps.Clone(d.unsynced), slices.Collect(maps.Values(d.files))
	d.mu.Unlock()
	for _, f := range files {
		if p := f.current(); p != nil {
			if state := p.State(); !state.Stale && !state.Changing {
				labels[p.object] = f.label(state.Version)
			}
		}
	}
	return unsynced
}

// Inherit takes what [Directory.Save] has returned in another process.
func (d *Directory) Inherit(unsynced map[uint64]string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.Copy(d.unsynced, unsynced)
}
