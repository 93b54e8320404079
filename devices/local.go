package devices

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/directio"
)

// local is a regular file or a block device.
type local struct {
	*directio.File
	size     int64
	readOnly bool
}

func (l *local) Size() int64    { return l.size }
func (l *local) ReadOnly() bool { return l.readOnly }

func openLocal(path string, options Options) (_ *local, err error) {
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
	defer func() {
		if err != nil {
			file.Close()
		}
	}()

	l := &local{readOnly: options.ReadOnly}
	if isBlock {
		protected, err := unix.IoctlGetUint32(int(file.Fd()), unix.BLKROGET)
		l.readOnly = l.readOnly || err == nil && protected != 0
	} else if !claimFile(file.Fd(), options.ReadOnly) {
		return nil, fmt.Errorf("%s is in use: it is given twice, or another program has locked it (%w)", path, unix.EBUSY)
	}
	if l.size, err = file.Seek(0, io.SeekEnd); err != nil {
		return nil, err
	}
	if l.File, err = directio.New(file); err != nil {
		return nil, err
	}
	return l, nil
}

// QEMU takes no flock. It marks an image with read locks on single bytes.
const (
	qemuWritesByte         = 101
	qemuForbidsWritingByte = 201
)

// claimFile locks a file against other writers, and reports false if it is in
// use. A file system without locks cannot tell, and is given the benefit of
// the doubt.
func claimFile(fd uintptr, readOnly bool) bool {
	other := unix.Flock_t{Type: unix.F_WRLCK, Start: qemuWritesByte, Len: 1}
	if unix.FcntlFlock(fd, unix.F_OFD_GETLK, &other) == nil {
		// A read lock on the whole file is only another reader.
		if other.Type == unix.F_WRLCK || other.Type == unix.F_RDLCK && other.Start > 0 {
			return false
		}
	}
	how := unix.LOCK_EX
	if readOnly {
		how = unix.LOCK_SH
	}
	if errors.Is(unix.Flock(int(fd), how|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return false
	}
	_ = unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: qemuForbidsWritingByte, Len: 1})
	return true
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
