package dir

import (
	"errors"
	"maps"
)

// This file lets a tier keep files' bytes across a power cut.

// beginWrite calls [Options.BeforeWrite] once for the handle. The pages may be nil.
// The caller holds file.writing.
func (h *Handle) beginWrite(p *pages, fd int) (err error) {
	tell := h.file.dir.options.BeforeWrite
	if tell == nil || p == nil || h.afterWrites != nil {
		return nil
	}
	contents := Contents{Path: h.path, Version: p.State().Version}
	if p.announced != nil {
		contents = p.announced.Contents
	}
	if h.afterWrites, err = tell(contents, fd); h.afterWrites != nil {
		h.file.writers.Add(1)
	}
	return err
}

// beginBypassedWrite is beginWrite for the writes that the kernel makes itself.
func (h *Handle) beginBypassedWrite() error {
	if h.file.dir.options.BeforeWrite == nil {
		return nil
	}
	h.file.writing.Lock()
	defer h.file.writing.Unlock()
	return h.Control(func(fd int) error { return h.beginWrite(h.file.current(), fd) })
}

func (h *Handle) endWrite() {
	if h.afterWrites != nil {
		h.afterWrites()
		h.file.writers.Add(-1)
	}
}

// SyncAll makes durable every file that has been opened, whoever changed it. It is
// for the daemon's own use, so it passes through no model or fault, and the next
// [Directory.Flush] reports its failure too.
func (d *Directory) SyncAll() (err error) {
	d.mu.Lock()
	all := maps.Clone(d.fileSystems)
	d.mu.Unlock()
	for device, fs := range all {
		err = errors.Join(err, d.syncFileSystem(device, fs.path))
	}
	if err != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.syncErr = err
	}
	return err
}
