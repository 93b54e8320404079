package dir

import (
	"errors"
	"maps"
	"slices"

	"golang.org/x/sys/unix"
)

// This file lets a tier keep files' bytes across a power cut.

var (
	imageTypes = []uint32{unix.SQUASHFS_MAGIC, unix.EROFS_SUPER_MAGIC_V1, unix.ISOFS_SUPER_MAGIC, unix.UDF_SUPER_MAGIC, unix.CRAMFS_MAGIC}
	// On these, syncfs reaches the server's disk. On FUSE and SMB it stops at this host.
	syncedRemoteTypes = []uint32{unix.NFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC}
)

func (h *Handle) contents(v Version) Contents {
	return Contents{Path: h.path, Version: v, Device: h.file.id.Device, InImage: slices.Contains(imageTypes, h.fileSystem.kind)}
}

// beginWrite calls [Options.BeforeWrite] once for the handle. The pages may be nil.
// The caller holds file.writing.
func (h *Handle) beginWrite(p *pages, fd int) (err error) {
	tell := h.file.dir.options.BeforeWrite
	if tell == nil || p == nil || h.afterWrites != nil {
		return nil
	}
	contents := h.contents(p.State().Version)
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

// Sync makes the files of one [Contents.Device] durable, whoever changed them, or returns
// [errors.ErrUnsupported] if nothing can. It is for the daemon's own use, so it passes
// through no model or fault, and the next [Directory.Flush] reports its failure too.
func (d *Directory) Sync(device uint64) error {
	d.mu.Lock()
	fs := d.fileSystems[device]
	d.mu.Unlock()
	if !fs.local && !slices.Contains(syncedRemoteTypes, fs.kind) {
		return errors.ErrUnsupported
	}
	err := d.syncFileSystem(device, fs.path)
	if err != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.syncErr = err
	}
	return err
}

// AnnounceAgain releases every version that [Options.OnVersion] has been told of, and
// tells it again of those that nobody is writing. It waits for files that are busy.
func (d *Directory) AnnounceAgain() {
	d.mu.Lock()
	files := slices.Collect(maps.Values(d.files))
	d.mu.Unlock()
	for _, f := range files {
		f.writing.Lock()
		switch p := f.current(); {
		case p == nil || p.announced == nil:
		case f.writers.Load() > 0 || !p.announced.Current():
			p.withdraw()
		default:
			p.announced.release()
			p.announced.release = d.options.OnVersion(p.announced.Contents)
		}
		f.writing.Unlock()
	}
}
