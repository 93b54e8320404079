package drill

import (
	"sync"

	"github.com/ballastcache/ballast/internal/storage/inject"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

// A [diskCache] forgets everything once it has this many names, or once this many
// bytes have been written, since the kernel's cache is not endless either.
const (
	maxNames   = 1 << 18
	maxWritten = size.GiB
)

// diskCache stands for what the kernel would cache of a real disk, and does not
// cache of a mount: names that it has looked up or listed, writes that wait for an
// fsync, and data that came through a descriptor open only for writing.
type diskCache struct {
	faults *inject.Injector

	mu      sync.Mutex
	seen    map[visit]bool
	files   map[string]writes
	written int64
}

type visit struct {
	op   model.Op
	path string
}

// writes describes the buffered writes to one file.
type writes struct {
	start, end int64 // the latest run of adjacent ones
	dirty      int64 // bytes since the last fsync
}

func newDiskCache(faults *inject.Injector) *diskCache {
	return &diskCache{faults: faults, seen: map[visit]bool{}, files: map[string]writes{}}
}

// classify marks a repeated lookup or listing as cached, spares a read of what has
// just been written, and has an fsync carry the buffered writes before it.
func (c *diskCache) classify(r model.Request) (_ model.Request, feels bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if max(len(c.seen), len(c.files)) >= maxNames || c.written > maxWritten {
		clear(c.seen)
		clear(c.files)
		c.written = 0
	}
	file, known := c.files[r.Path]
	switch r.Op {
	case model.Stat, model.Readdir:
		r.Cached = r.Cached || c.seen[visit{r.Op, r.Path}]
		c.seen[visit{r.Op, r.Path}] = true
	case model.Read:
		// The kernel rounds a read up to whole pages, even at the end of the file.
		const page = 4 * size.KiB
		return r, r.Direct || !known || r.Offset < file.start || r.Offset+r.Length >= file.end+page
	case model.Write:
		if r.Direct {
			break
		}
		if r.Offset < file.start || r.Offset > file.end {
			file.start, file.end = r.Offset, r.Offset
		}
		c.written += max(0, r.Offset+r.Moved-file.end)
		if file.end = max(file.end, r.Offset+r.Moved); r.Cached && !c.faults.Names(model.Write) {
			file.dirty += r.Moved
		}
		c.files[r.Path] = file
	case model.Fsync:
		if r.Moved, file.dirty = file.dirty, 0; known {
			c.files[r.Path] = file
		}
	case model.Rename, model.Unlink:
		if delete(c.files, r.Path); known && r.Op == model.Rename {
			c.files[r.NewPath] = file
		}
	}
	return r, true
}
