package steer

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/bypath"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/text/size"
)

// adviceBytes is the most that the kernel is sure to read for one POSIX_FADV_WILLNEED.
const adviceBytes = 128 * size.KiB

var readBuffers = sync.Pool{New: func() any { return new([adviceBytes]byte) }}

// openFile is a [bypath.File]. It is open only while it is being loaded or dropped.
type openFile struct {
	mount
	file       pagecache.File
	descriptor int
}

func (f *openFile) Close() { unix.Close(f.descriptor) }

func pagesIn(bytes int64) uint64 { return uint64((bytes + pageBytes - 1) / pageBytes) }

func (f *openFile) Pin(length int64) (bypath.Pin, error) {
	pin := &filePin{steerer: f.steerer, inode: f.file.Inode, pages: pagesIn(length), name: hashOf(f.file.Path)}
	return pin, f.locked(func(m *model, s *share) { pin.complete = m.pin(s, pin.inode, pin.pages) })
}

func (f *openFile) Load(off, length int64) error {
	end := min(off+length, f.file.Size)
	if off >= end {
		return nil
	}
	// Advice may be ignored, and then the reads below do the work, without read-ahead.
	_ = unix.Fadvise(f.descriptor, 0, 0, unix.FADV_RANDOM)
	for at := off; at < end; at += adviceBytes {
		_ = unix.Fadvise(f.descriptor, at, min(adviceBytes, end-at), unix.FADV_WILLNEED)
	}
	if err := f.await(off, end); err != nil {
		return err
	}
	return f.locked(func(m *model, s *share) {
		first, endPage := uint64(off/pageBytes), pagesIn(end)
		f.device.loadedPages += int64(endPage - first)
		// Pages that were cached already have raised no event.
		for key, pages := range extentsOf(f.file.Inode, first, endPage-first) {
			if id := m.find(s, key); id == 0 || m.extents.at(id).isVictim() {
				m.access(s, id, key, pages, &pagecache.Event{File: uint64(key.inode), Kind: pagecache.Written})
			}
		}
		for next := first; next < endPage; {
			next = f.steerer.pages.Survey(f.fileSystem, f.file.Inode, next, func(first uint64, order uint8) { m.adopt(s, f.file.Inode, first, order) })
			if next == 0 {
				break
			}
		}
	})
}

// await waits for the pages that advice has asked for, by reading them. If that
// would change the file's access time, it waits as long as a read should take.
func (f *openFile) await(off, end int64) error {
	if flags, err := unix.FcntlInt(uintptr(f.descriptor), unix.F_GETFL, 0); err != nil || flags&unix.O_NOATIME == 0 {
		var cost time.Duration
		err = f.locked(func(_ *model, s *share) { cost = s.cost })
		time.Sleep(cost * time.Duration(1+(end-off)/adviceBytes))
		return err
	}
	buffer := readBuffers.Get().(*[adviceBytes]byte)
	defer readBuffers.Put(buffer)
	for off < end {
		n, err := unix.Pread(f.descriptor, buffer[:min(adviceBytes, end-off)], off)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil || n == 0 {
			return err
		}
		off += int64(n)
	}
	return nil
}

// drop asks the kernel to drop the file's clean pages.
func (f *openFile) drop() (err error) {
	for _, mapping := range f.file.Mappings {
		err = cmp.Or(err, pageOut(mapping, []run{{f.file.Inode, 0, pagesIn(f.file.Size)}}))
	}
	return cmp.Or(unix.Fadvise(f.descriptor, 0, 0, unix.FADV_DONTNEED), err)
}
