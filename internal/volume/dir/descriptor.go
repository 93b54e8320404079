package dir

import (
	"errors"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/directio"
)

// medium is the bytes of an open file.
type medium interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
}

// descriptor is an open file of the source. Closing it waits for no call, and
// never lets one reach a number that was used again.
type descriptor struct {
	file   *os.File
	access int // O_RDONLY, O_WRONLY or O_RDWR

	once   sync.Once
	medium medium
}

func newDescriptor(fd int, name string, access int) *descriptor {
	return &descriptor{file: os.NewFile(uintptr(fd), name), access: access}
}

// data sets up direct I/O on first use, which an open that only hits is spared.
func (d *descriptor) data() medium {
	d.once.Do(func() {
		d.medium = d.file
		if d.access == unix.O_WRONLY { // part of a block cannot be written without a read
			return
		}
		if direct, err := directio.New(d.file); err == nil {
			d.medium = direct
		}
	})
	return d.medium
}

func (d *descriptor) control(use func(fd int) error) (err error) {
	raw, err := d.file.SyscallConn()
	if err != nil {
		return err
	}
	if raw.Control(func(fd uintptr) { err = use(int(fd)) }) != nil {
		return os.ErrClosed
	}
	return err
}

func (d *descriptor) close() error {
	d.once.Do(func() { d.medium = d.file })
	if err := d.medium.Close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}
