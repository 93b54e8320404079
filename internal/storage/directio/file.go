// Package directio reads and writes files and block devices without leaving
// their data in the kernel's page cache.
package directio

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
)

// File is a regular file or a block device. It takes any offset, length and
// buffer, and is safe for concurrent use. It keeps no record of the size: as
// with pread and pwrite, a read stops at the end with io.EOF, and a write past
// the end lengthens a file to exactly the last byte written.
//
// It uses O_DIRECT. Where that is refused, and for the last partial block of a
// file, it goes through the kernel's cache and empties it behind itself.
type File struct {
	plain   *os.File
	direct  *os.File // nil if O_DIRECT was refused at the start; for a block device, the same as plain
	refused atomic.Bool
	slow    atomic.Bool // set if the last transfer took over slowTransfer
	device  bool
	blocks  aligned.Blocks

	// cached keeps direct writes out while the kernel holds a dirty page,
	// whose other sectors would overwrite theirs.
	cached sync.RWMutex

	syncs   atomic.Uint64 // how many have started
	syncing sync.Mutex
	syncErr error
}

// New takes over file, which was opened without O_DIRECT and O_APPEND, and
// for reading as well if for writing.
func New(file *os.File) (*File, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	f := &File{plain: file, device: info.Mode()&fs.ModeDevice != 0}
	f.blocks = aligned.Blocks{Size: 1, Memory: 1, Read: f.read, Write: f.write, WriteRagged: f.writeRagged}
	err = control(file, "open", func(fd int) error {
		// The kernel's read-ahead would fill its cache beyond what we drop.
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
		return f.goDirect(fd)
	})
	if err != nil {
		return nil, err
	}
	f.refused.Store(f.direct == nil)
	return f, nil
}

// goDirect sets f.direct and the alignment, if O_DIRECT is to be had.
func (f *File) goDirect(fd int) error {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	if err != nil {
		return err
	}
	block, memory := alignment(fd, f.device)
	if f.device {
		// A device that is open exclusively cannot be opened again.
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags|unix.O_DIRECT); err != nil {
			return err
		}
		f.direct = f.plain
	} else if block > 0 {
		flags = flags&(unix.O_ACCMODE|unix.O_SYNC|unix.O_NOATIME) | unix.O_DIRECT | unix.O_CLOEXEC
		if again, err := unix.Open(fmt.Sprintf("/proc/self/fd/%d", fd), flags, 0); err == nil {
			f.direct = os.NewFile(uintptr(again), f.plain.Name())
		}
	}
	if f.direct != nil {
		f.blocks.Size, f.blocks.Memory = int64(block), memory
	}
	return nil
}

// control calls op, again if a signal interrupts it, on a descriptor that
// stays open meanwhile.
func control(file *os.File, name string, op func(fd int) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		for err = op(int(fd)); errors.Is(err, unix.EINTR); {
			err = op(int(fd))
		}
	})
	if closed != nil {
		err = os.ErrClosed
	}
	if err != nil {
		return &fs.PathError{Op: name, Path: file.Name(), Err: err}
	}
	return nil
}

// SectorSize returns a block device's logical sector size, or 1 for a file.
func (f *File) SectorSize() int {
	if f.device {
		return int(f.blocks.Size)
	}
	return 1
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, off int64) (int, error) { return f.blocks.ReadAt(p, off) }

// WriteAt implements [io.WriterAt].
func (f *File) WriteAt(p []byte, off int64) (int, error) { return f.blocks.WriteAt(p, off) }

// givesUpDirect reports whether err is a file system's refusal of O_DIRECT,
// which some make only once they are asked for data.
func (f *File) givesUpDirect(err error) bool {
	if f.device || !errors.Is(err, unix.EINVAL) {
		return false
	}
	f.refused.Store(true)
	return true
}

func (f *File) read(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, &fs.PathError{Op: "read", Path: f.plain.Name(), Err: unix.EINVAL}
	}
	if !f.refused.Load() {
		if n, err := f.transferDirect(opRead, "read", p, off); !f.givesUpDirect(err) {
			return n, err
		}
	}
	defer f.drop(off, len(p))
	return f.plain.ReadAt(p, off)
}

func (f *File) transferDirect(op operation, name string, p []byte, off int64) (done int, err error) {
	err = control(f.direct, name, func(fd int) error {
		for done < len(p) {
			n, err := f.transfer(op, fd, p[done:], off+int64(done))
			if err != nil {
				return err
			}
			done += n
			if n == 0 || int64(n)%f.blocks.Size != 0 {
				break
			}
		}
		return nil
	})
	if err == nil && done < len(p) {
		err = io.EOF
		if op == opWrite {
			err = io.ErrShortWrite
		}
	}
	return done, err
}

func (f *File) write(p []byte, off int64) (int, error) {
	if !f.refused.Load() {
		f.cached.RLock()
		n, err := f.transferDirect(opWrite, "write", p, off)
		f.cached.RUnlock()
		if !f.givesUpDirect(err) {
			return n, err
		}
	}
	return f.writeCached(p, off)
}

func (f *File) writeRagged(p []byte, off int64) (int, error) {
	f.cached.Lock()
	defer f.cached.Unlock()
	return f.writeCached(p, off)
}

// writeCached writes through the kernel's cache, which lets go of clean pages only.
func (f *File) writeCached(p []byte, off int64) (int, error) {
	defer f.drop(off, len(p))
	n, err := f.plain.WriteAt(p, off)
	if err != nil {
		return n, err
	}
	f.syncing.Lock()
	defer f.syncing.Unlock()
	err = control(f.plain, "write", func(fd int) error {
		return unix.SyncFileRange(fd, off, int64(n), unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	})
	if err == nil || errors.Is(err, errors.ErrUnsupported) {
		return n, nil
	}
	// The kernel reports a failed write-back once, and this was it.
	f.syncErr = err
	return 0, err
}

// drop asks the kernel to forget every page that the range touches.
func (f *File) drop(off int64, length int) {
	mask := int64(os.Getpagesize() - 1)
	start, end := off&^mask, (off+int64(length)+mask)&^mask
	_ = control(f.plain, "fadvise", func(fd int) error { // advice: the data is right either way
		return unix.Fadvise(fd, start, end-start, unix.FADV_DONTNEED)
	})
}

// Flush makes every write that has returned durable. After one failure it
// always fails, since the kernel forgets both the error and the data.
func (f *File) Flush() error {
	before := f.syncs.Load()
	f.syncing.Lock()
	defer f.syncing.Unlock()
	// A sync that started while we waited has covered our writes.
	if f.syncErr == nil && f.syncs.Load() == before {
		f.syncs.Add(1)
		f.syncErr = control(f.plain, "sync", unix.Fdatasync)
	}
	return f.syncErr
}

// Close closes the file without flushing it.
func (f *File) Close() error {
	var err error
	if f.direct != nil && f.direct != f.plain {
		err = f.direct.Close()
	}
	return errors.Join(f.plain.Close(), err)
}
