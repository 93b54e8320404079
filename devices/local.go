package devices

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/directio"
)

// local is a regular file or a block device.
type local struct {
	*directio.File
	file     *os.File // the one that File has taken over
	size     atomic.Int64
	readOnly bool
}

func (l *local) Size() int64    { return l.size.Load() }
func (l *local) ReadOnly() bool { return l.readOnly }

func (l *local) Grow() error {
	size, err := l.file.Seek(0, io.SeekEnd)
	if size > l.Size() {
		l.size.Store(size)
	}
	return err
}

func openLocal(path string, options Options) (*local, error) {
	// Look before opening: to open a FIFO blocks, and to open a tape rewinds it.
	info, err := os.Stat(path)
	if err != nil {
		return nil, explainOpenError(path, err, true)
	}
	isBlock := info.Mode().Type() == fs.ModeDevice
	if !isBlock && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is %s: give a regular file, a block device or an NBD URI", path, describeFileType(info.Mode()))
	}
	flags := os.O_RDWR
	if options.ReadOnly {
		flags = os.O_RDONLY
	}
	if isBlock {
		flags |= unix.O_EXCL
	}
	file, err := os.OpenFile(path, flags, 0)
	if err != nil {
		return nil, explainOpenError(path, err, options.ReadOnly)
	}
	return newLocal(file, options.ReadOnly)
}

// newLocal takes over file, even if it fails.
func newLocal(file *os.File, readOnly bool) (_ *local, err error) {
	defer func() {
		if err != nil {
			file.Close()
		}
	}()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	path, isBlock := file.Name(), info.Mode().Type() == fs.ModeDevice
	l := &local{file: file, readOnly: readOnly}
	if isBlock {
		protected, err := unix.IoctlGetUint32(int(file.Fd()), unix.BLKROGET)
		l.readOnly = l.readOnly || err == nil && protected != 0
	}
	if !lockImage(file.Fd(), l.readOnly, isBlock) {
		return nil, fmt.Errorf("%s is in use: it is given twice, or another program has locked it (%w)", path, unix.EBUSY)
	}
	if err = l.Grow(); err != nil {
		return nil, err
	}
	if l.File, err = directio.New(file); err != nil {
		return nil, err
	}
	return l, nil
}

func explainOpenError(path string, err error, readOnly bool) error {
	var errno unix.Errno
	if !errors.As(err, &errno) {
		return err
	}
	cure := ""
	switch {
	case errno == unix.EBUSY:
		return fmt.Errorf("%s is in use: it is given twice, mounted, or held by another program (%w)", path, errno)
	case errno == unix.ENOENT:
		cure = "; check the path"
	case !readOnly && (errno == unix.EROFS || errno == unix.ETXTBSY):
		cure = "; open it read-only (ro)"
	case !readOnly && errors.Is(errno, fs.ErrPermission):
		cure = "; run as a user who may write it, or open it read-only (ro)"
	case errors.Is(errno, fs.ErrPermission):
		cure = "; run as a user who may read it"
	}
	return fmt.Errorf("cannot open %s: %w%s", path, errno, cure)
}

func describeFileType(mode fs.FileMode) string {
	switch {
	case mode.IsDir():
		return "a directory"
	case mode&fs.ModeCharDevice != 0:
		return "a character device"
	case mode&fs.ModeSocket != 0:
		return "a socket (an NBD server there is nbd+unix:///EXPORT?socket=PATH)"
	default:
		return "a pipe"
	}
}
