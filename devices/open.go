package devices

import (
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"syscall"
	"time"
)

// Options says how [Open] opens a source. The zero value opens it for reading
// and writing.
type Options struct {
	// ReadOnly refuses every change, and lets other readers share a file.
	ReadOnly bool
	// Timeout bounds each request to an NBD remote, reconnection included.
	// Zero means 20 seconds, so that an error reaches the kernel's NBD client
	// before its own 30 seconds run out.
	Timeout time.Duration
}

var uriScheme = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*://`)

// Open opens a regular file, a block device, or an NBD remote named by an
// nbd://, nbds://, nbd+unix:// or nbds+unix:// URI.
//
// Files and block devices are claimed against other writers, and their data
// stays out of the kernel's page cache. A remote is reconnected when its
// connection breaks; if that may have lost writes, the next Flush fails. It is
// flushed whenever writes pause, so that an idle server can restart.
//
// The device is also a [Zeroer], a [Trimmer] and a [Mapper], and has a method
// ReadOnly() bool, which is true if either the options or the source forbid
// writing, and SectorSize() int, the least that the source moves at once, or 1
// for a file. Its Size changes only through a further method, Grow() error, which
// takes up the source's present size if that is larger.
func Open(source string, options Options) (Device, error) {
	var (
		store storage
		err   error
	)
	if uriScheme.MatchString(source) {
		store, err = openRemote(source, options)
	} else {
		store, err = openLocal(source, options)
	}
	if err != nil {
		return nil, err
	}
	return bounded{store}, nil
}

// FromFile is [Open] for a regular file or a block device that is open already,
// for reading and, unless readOnly, for writing. It takes the file over. A device
// of either kind is a [syscall.Conn], so it can be passed on with its locks.
func FromFile(file *os.File, readOnly bool) (Device, error) {
	store, err := newLocal(file, readOnly)
	if err != nil {
		return nil, err
	}
	return bounded{store}, nil
}

// storage is an open source. It trusts its caller to stay within Size, to
// pass no empty range and to respect ReadOnly.
type storage interface {
	Device
	Zeroer
	Trimmer
	Mapper
	ReadOnly() bool
	SectorSize() int
}

// bounded passes on only the calls that storage can take.
type bounded struct{ storage }

func (b bounded) Grow() error { return b.storage.(interface{ Grow() error }).Grow() }

func (b bounded) SyscallConn() (syscall.RawConn, error) {
	if l, ok := b.storage.(*local); ok {
		return l.file.SyscallConn()
	}
	return nil, errors.ErrUnsupported
}

func (b bounded) checkRange(off, length int64, beyond syscall.Errno) error {
	if off < 0 || length < 0 {
		return fmt.Errorf("%d bytes at offset %d: %w", length, off, syscall.EINVAL)
	}
	if length > b.Size()-off {
		return fmt.Errorf("%d bytes at offset %d pass the device's end at %d: %w", length, off, b.Size(), beyond)
	}
	return nil
}

func (b bounded) checkChange(off, length int64, beyond syscall.Errno) error {
	if b.ReadOnly() {
		return fmt.Errorf("the device is read-only: %w", syscall.EROFS)
	}
	return b.checkRange(off, length, beyond)
}

func (b bounded) ReadAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, b.checkRange(off, int64(len(p)), syscall.EINVAL)
	}
	within := p[:min(int64(len(p)), max(b.Size()-off, 0))]
	n, err := b.storage.ReadAt(within, off)
	switch {
	case err == io.EOF: //nolint:errorlint // io.ReaderAt returns it bare
		// Callers take io.EOF for a clean end.
		err = fmt.Errorf("the device has shrunk below %d bytes since it was opened: %w", off+int64(len(within)), syscall.EIO)
	case err == nil && n < len(p):
		err = io.EOF
	}
	return n, err
}

func (b bounded) WriteAt(p []byte, off int64) (int, error) {
	if err := b.checkChange(off, int64(len(p)), syscall.ENOSPC); err != nil {
		return 0, err
	}
	return b.storage.WriteAt(p, off)
}

func (b bounded) Zero(off, length int64, deallocate bool) error {
	if err := b.checkChange(off, length, syscall.ENOSPC); err != nil {
		return err
	}
	return b.storage.Zero(off, length, deallocate)
}

func (b bounded) Trim(off, length int64) error {
	if err := b.checkChange(off, length, syscall.EINVAL); err != nil {
		return err
	}
	return b.storage.Trim(off, length)
}

func (b bounded) Extent(off, limit int64) (int64, bool, error) {
	if err := b.checkRange(off, min(limit, 1), syscall.EINVAL); err != nil {
		return 0, false, err
	}
	if limit == 0 {
		return 0, false, fmt.Errorf("an extent of no bytes: %w", syscall.EINVAL)
	}
	return b.storage.Extent(off, min(limit, b.Size()-off))
}

func (b bounded) Flush() error {
	if b.ReadOnly() {
		return nil
	}
	return b.storage.Flush()
}
