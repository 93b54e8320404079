package dir

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// fileSystem is the source's own file system, or one mounted inside it.
type fileSystem struct {
	// local is set if only this host's kernel changes the files, so that what it
	// has cached of them is never out of date.
	local  bool
	probed time.Time
	// fineTimes is set once the file system has stamped a change between ticks.
	fineTimes atomic.Bool
}

const zfsMagic, ntfs3Magic = 0x2fc12fc1, 0x7366746e

var localTypes = []uint32{
	unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC,
	unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC,
	zfsMagic, ntfs3Magic,
}

// fileSystemOf looks again after Timeout, since device numbers are reused.
func (d *Directory) fileSystemOf(fd int, stat *unix.Statx_t) *fileSystem {
	device := IDOf(stat).Device
	d.mu.Lock()
	fs := d.fileSystems[device]
	d.mu.Unlock()
	if fs != nil && time.Since(fs.probed) < Timeout {
		return fs
	}
	var space unix.Statfs_t
	local := unix.Fstatfs(fd, &space) == nil && slices.Contains(localTypes, uint32(space.Type))
	fs = &fileSystem{local: local, probed: time.Now()}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fileSystems[device] = fs
	return fs
}

// hasFineTimes learns from v, a version that one of the files has just had.
func (fs *fileSystem) hasFineTimes(v Version) bool {
	if fs.local && !fs.fineTimes.Load() && v.IsFinerThanTick() {
		fs.fineTimes.Store(true)
	}
	return fs.fineTimes.Load()
}

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// noteChange has the next [Directory.Flush] sync the file system that fd is on.
// It keeps a path and no descriptor, which would keep the file system mounted.
func (d *Directory) noteChange(device uint64, fd int) {
	d.mu.Lock()
	_, known := d.unsynced[device]
	d.mu.Unlock()
	if !known {
		path, _ := os.Readlink(procPath(fd)) // Without it, only the top is tried.
		d.mu.Lock()
		d.unsynced[device] = path
		d.mu.Unlock()
	}
}

// Flush makes every change that has returned durable. The source keeps its
// errors for each client's own fsync as well.
func (d *Directory) Flush() error {
	// A flush that finds nothing to do must still wait for the one that is doing it.
	d.flushing.Lock()
	defer d.flushing.Unlock()
	d.mu.Lock()
	unsynced := maps.Clone(d.unsynced)
	clear(d.unsynced)
	d.mu.Unlock()
	var errs []error
	for device, path := range unsynced {
		err := d.options.Shape(request{run: func() error { return d.syncFileSystem(device, path) }}, "").Flush()
		if err != nil {
			errs = append(errs, err)
			d.mu.Lock()
			d.unsynced[device] = path
			d.mu.Unlock()
		}
	}
	return errors.Join(errs...)
}

// syncFileSystem goes down from the top toward path until it meets the device.
// If it does not, the file system has been unmounted, which has synced it.
func (d *Directory) syncFileSystem(device uint64, path string) error {
	var top string
	if err := d.root.control(func(fd int) (err error) {
		top, err = os.Readlink(procPath(fd))
		return err
	}); errors.Is(err, unix.ENODEV) {
		return nil
	} else if err != nil {
		return err
	}
	prefix := ""
	for name := range strings.SplitSeq("./"+strings.TrimPrefix(strings.TrimPrefix(path, top), "/"), "/") {
		prefix += name
		if found, err := d.syncIfOn(device, prefix); found {
			return err
		}
		prefix += "/"
	}
	return nil
}

func (d *Directory) syncIfOn(device uint64, path string) (found bool, err error) {
	fd, err := d.Reach(path)
	if err != nil {
		return false, err
	}
	defer unix.Close(fd)
	var stat unix.Statx_t
	if err := statx(fd, "", unix.STATX_TYPE, &stat); err != nil || IDOf(&stat).Device != device {
		return false, err
	}
	opened, err := unix.Open(procPath(fd), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err == nil {
		err = unix.Syncfs(opened)
		unix.Close(opened)
	}
	if err != nil {
		err = fmt.Errorf("cannot sync the file system at %s: %w", path, err)
	}
	return true, err
}
