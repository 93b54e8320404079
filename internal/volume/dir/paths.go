package dir

import (
	"errors"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/volume/dir/source"
)

// This file serves the commands that name files by path, such as `ballast warm`.

// maxUsedFolders bounds the memory of [Directory.WasUsed] to about 5 MiB.
const maxUsedFolders = 1 << 16

// noteUsed records that a file has been opened, and so may have pages.
func (d *Directory) noteUsed(file string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for folder := path.Dir(file); !d.usedFolders[folder] && len(d.usedFolders) < maxUsedFolders; folder = path.Dir(folder) {
		d.usedFolders[folder] = true
	}
}

// WasUsed reports whether a file may have been opened in or below a folder.
func (d *Directory) WasUsed(folder string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.usedFolders[folder] || len(d.usedFolders) == maxUsedFolders
}

// IsOwnMount reports whether a file lies in the mount that shows the directory.
func (d *Directory) IsOwnMount(stat *unix.Statx_t) bool {
	return IDOf(stat).Device == d.root.ownMount.Load()
}

// Usage returns the cached bytes of name in the directory fd, which stat
// describes, and the pages that reads of them have hit and missed. It does not
// open the file.
func (d *Directory) Usage(fd int, name string, stat *unix.Statx_t) (resident int64, hits, misses uint64) {
	wanted := &file{dir: d, id: IDOf(stat), generation: Generation(fd, name, stat)}
	d.mu.Lock()
	f := d.files[wanted.id]
	d.mu.Unlock()
	if f == nil || f.generation != wanted.generation {
		return d.partition.Shelved(wanted.label(VersionOf(stat)))
	}
	p := f.current()
	if p == nil {
		return 0, 0, 0
	}
	// A newer version than stat's is the result of a write through the mount.
	if state := p.State(); state.Stale || !state.Changing && state.Version != VersionOf(stat) && state.Version.Ctime <= VersionOf(stat).Ctime {
		return 0, 0, 0
	}
	resident, _ = p.object.Usage()
	hits, misses = p.object.Counts()
	return resident, hits, misses
}

// DropOpenedAs forgets the pages of the files that were last opened at or below a
// path, even if they are no longer there, and returns those files.
func (d *Directory) DropOpenedAs(top string) (dropped []ID) {
	d.mu.Lock()
	files := slices.Collect(maps.Values(d.files))
	d.mu.Unlock()
	for _, f := range files {
		f.mu.Lock()
		p, within := f.pages, top == "." || strings.HasPrefix(f.path+"/", top+"/")
		f.mu.Unlock()
		if p != nil && within {
			p.object.Drop(0, p.object.Size())
			dropped = append(dropped, f.id)
		}
	}
	return dropped
}

// OpenPath opens a regular file for reading, with the daemon's own rights. If
// the daemon may, it leaves the file's access time as it is.
func (d *Directory) OpenPath(path string) (*Handle, error) {
	target, err := d.Reach(path)
	if err != nil {
		return nil, err
	}
	defer unix.Close(target)
	var stat unix.Statx_t
	if err := statx(target, "", unix.STATX_TYPE, &stat); err != nil {
		return nil, err
	} else if !isRegular(&stat) || d.IsOwnMount(&stat) {
		return nil, unix.ENOENT
	}
	fd, err := unix.Open(procPath(target), unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOATIME, 0)
	if errors.Is(err, unix.EPERM) {
		fd, err = unix.Open(procPath(target), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return nil, err
	}
	return d.Attach(fd, unix.O_RDONLY, path)
}

// Prefetch reads a range into the cache. The range may run past the file's end.
func (h *Handle) Prefetch(off, length int64) (err error) {
	for range readAttempts {
		var p *pages
		if p, err = h.fresh(); err != nil || off >= p.object.Size() {
			return err
		}
		err = p.object.Prefetch(off, min(length, p.object.Size()-off))
		if !errors.Is(err, source.ErrChanged) && !errors.Is(err, cache.ErrClosed) && !errors.Is(err, os.ErrClosed) {
			break
		}
	}
	return err
}

// Pin keeps the pages of one version of a file in the cache. It keeps the file's
// record too, but no descriptor.
type Pin struct {
	file   *file
	pages  *pages
	length int64
	unpin  func()
}

// Pin pins the first length bytes of the file's present version.
func (h *Handle) Pin(length int64) (*Pin, error) {
	p, err := h.fresh()
	if err != nil {
		return nil, err
	}
	d := h.file.dir
	d.mu.Lock()
	d.take(h.file)
	d.mu.Unlock()
	return &Pin{h.file, p, length, p.object.Pin(length)}, nil
}

// Intact reports whether the pinned bytes are all cached, and still the file's.
func (p *Pin) Intact() bool {
	resident, _ := p.pages.object.Usage()
	return resident >= p.length && !p.pages.State().Stale
}

// Release ends the pin. Call it once.
func (p *Pin) Release() {
	p.unpin()
	p.file.dir.letGo(p.file)
}
