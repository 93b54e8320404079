package source

import (
	"errors"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/storage/directio"
)

// Descriptor is an open file of the source. Closing it waits for no call, and
// never lets one reach a number that has been used again.
type Descriptor struct{ file *os.File }

// NewDescriptor takes over fd. The name appears in errors.
func NewDescriptor(fd int, name string) Descriptor { return Descriptor{os.NewFile(uintptr(fd), name)} }

// Control calls use with the descriptor's number.
func (d Descriptor) Control(use func(fd int) error) (err error) {
	raw, err := d.file.SyscallConn()
	if err != nil {
		return err
	}
	if raw.Control(func(fd uintptr) { err = use(int(fd)) }) != nil {
		return os.ErrClosed
	}
	return err
}

// ReadAt reads through the kernel's cache.
func (d Descriptor) ReadAt(p []byte, off int64) (int, error) { return d.file.ReadAt(p, off) }

// Close may be called more than once.
func (d Descriptor) Close() { _ = d.file.Close() } // The client's own close has reported any error.

// Reader reads a file's misses.
type Reader struct {
	Descriptor
	shaped devices.Device
}

// ReaderOptions says how to read.
type ReaderOptions struct {
	// Shape puts the reads behind the device's model and faults.
	Shape func(devices.Device) devices.Device
	// Local says that the kernel's cache of the file can be trusted.
	Local bool
	// UsesKernelCache lets that cache serve a read, if it has all the pages.
	UsesKernelCache bool
	// Size is the file's at the open.
	Size int64
}

// NewReader takes over a descriptor that is open for reading.
func NewReader(d Descriptor, options ReaderOptions) *Reader {
	return &Reader{d, options.Shape(&uncached{Descriptor: d, options: options})}
}

// ReadAt implements [io.ReaderAt].
func (r *Reader) ReadAt(p []byte, off int64) (int, error) { return r.shaped.ReadAt(p, off) }

// Close also fails the reads that a model or a fault is holding back.
func (r *Reader) Close() { _ = r.shaped.Close() } // Reading leaves nothing to report.

const maxSmall = 128 << 10

// uncached reads a file without adding to the kernel's cache.
type uncached struct {
	devices.Device // Only ReadAt and Close are called.
	Descriptor
	options ReaderOptions

	once   sync.Once
	direct interface {
		io.ReaderAt
		io.Closer
	}
}

func (u *uncached) ReadAt(p []byte, off int64) (int, error) {
	if u.options.Local && u.options.UsesKernelCache && u.options.Size <= maxSmall && off+int64(len(p)) <= maxSmall {
		if n, err := u.readSmall(p, off); n == len(p) {
			return n, err
		}
	}
	if u.options.Local && u.isInKernel(off, len(p)) {
		return u.file.ReadAt(p, off)
	}
	u.once.Do(func() { // An open that only hits is spared this.
		u.direct = u.file
		if direct, err := directio.New(u.file); err == nil {
			u.direct = direct
		}
	})
	return u.direct.ReadAt(p, off)
}

// readSmall has the kernel read through its cache and keep nothing new (Linux 6.14),
// which spares a small file the nine system calls that direct I/O takes to set up.
func (u *uncached) readSmall(p []byte, off int64) (n int, err error) {
	const dontCache = 0x80 // RWF_DONTCACHE
	err = u.Control(func(fd int) (err error) {
		n, err = unix.Preadv2(fd, [][]byte{p}, off, dontCache)
		return err
	})
	return n, err
}

// isInKernel reports whether to read from the kernel's cache. It is false before
// Linux 6.5, which cannot tell.
func (u *uncached) isInKernel(off int64, length int) bool {
	var stat unix.Cachestat_t
	err := u.Control(func(fd int) error {
		return unix.Cachestat(uint(fd), &unix.CachestatRange{Off: uint64(off), Len: uint64(length)}, &stat, 0)
	})
	whole := stat.Cache*uint64(os.Getpagesize()) >= uint64(length)
	// A direct read of dirty pages would wait for their write-back.
	return err == nil && (whole && u.options.UsesKernelCache || stat.Dirty+stat.Writeback > 0)
}

func (u *uncached) Close() error {
	u.once.Do(func() { u.direct = u.file })
	if err := u.direct.Close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}
