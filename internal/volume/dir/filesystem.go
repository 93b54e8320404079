package dir

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// fileSystem is the source's own file system, or one mounted inside it.
type fileSystem struct {
	// local is set if only this host's kernel changes the files, so that what it
	// has cached of them is never out of date.
	local  bool
	kind   uint32 // its magic number
	probed time.Time
	path   string // of a file on it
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
func (d *Directory) fileSystemOf(fd int, path string, stat *unix.Statx_t) *fileSystem {
	device := IDOf(stat).Device
	d.mu.Lock()
	fs := d.fileSystems[device]
	d.mu.Unlock()
	if fs != nil && time.Since(fs.probed) < Timeout {
		return fs
	}
	var space unix.Statfs_t
	_ = unix.Fstatfs(fd, &space) // It is then of no known kind.
	kind := uint32(space.Type)
	fs = &fileSystem{local: slices.Contains(localTypes, kind), kind: kind, probed: time.Now(), path: path}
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

func (d *Directory) noteBypass(h *Handle) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bypassing[h] = struct{}{}
}

func (d *Directory) endBypass(h *Handle) {
	d.mu.Lock()
	_, wrote := d.bypassing[h]
	d.mu.Unlock()
	if !wrote {
		return
	}
	if p := h.file.current(); p != nil {
		p.MarkStale() // A store into a mapping may have moved no time stamp.
	}
	_ = h.Control(func(fd int) error { // It fails only once the directory is closed.
		d.noteChange(h.file.id.Device, fd)
		return nil
	})
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.bypassing, h)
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
	for h := range d.bypassing {
		unsynced[h.file.id.Device] = cmp.Or(unsynced[h.file.id.Device], h.path)
	}
	errs := []error{d.syncErr}
	d.syncErr = nil
	d.mu.Unlock()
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

// syncFileSystem looks for the device in the source, among the open files and in
// the mount table. If it is nowhere, it has been unmounted, which has synced it, or
// it is a subvolume or an overlay's layer, which the folder around it stands for.
func (d *Directory) syncFileSystem(device uint64, path string) (err error) {
	found := false
	try := func(fd int) error {
		var stat unix.Statx_t
		if !found && statx(fd, "", unix.STATX_TYPE, &stat) == nil && IDOf(&stat).Device == device {
			found, err = true, syncfs(fd)
		}
		return nil
	}
	tryOpened := func(fd int, err error) {
		if err == nil {
			_ = try(fd)
			unix.Close(fd)
		}
	}
	around := -1
	_ = d.root.control(func(top int) error { // The source may have been moved away.
		topPath, _ := os.Readlink(procPath(top))
		names := strings.Split("./"+strings.TrimPrefix(strings.TrimPrefix(path, topPath), "/"), "/")
		for i := 0; i < len(names) && !found; i++ {
			fd, err := Beneath(top, strings.Join(names[:i+1], "/"))
			if err != nil {
				break
			}
			if _ = try(fd); isFolder(fd) {
				fd, around = around, fd
			}
			unix.Close(fd)
		}
		return nil
	})
	defer unix.Close(around)
	if !found {
		for _, h := range d.handlesOn(device) {
			_ = h.Control(try) // It may have been closed since.
		}
	}
	if !found {
		mounts, listErr := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
			return unix.Mkdev(uint32(m.Major), uint32(m.Minor)) != device, false
		})
		err = listErr
		for _, m := range mounts {
			tryOpened(unix.Open(m.Mountpoint, pathFlags, 0))
		}
		if !found && len(mounts) > 0 {
			err = errors.New("other mounts hide it: run sync")
		} else if !found && err == nil && around >= 0 {
			err = syncfs(around)
		}
	}
	if err != nil {
		return fmt.Errorf("cannot sync the file system of %s: %w", path, err)
	}
	return nil
}

func isFolder(fd int) bool {
	var stat unix.Statx_t
	return statx(fd, "", unix.STATX_TYPE, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFDIR
}

func (d *Directory) handlesOn(device uint64) (handles []*Handle) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for id, f := range d.files {
		if id.Device == device {
			f.mu.Lock()
			handles = append(handles, f.handles...)
			f.mu.Unlock()
		}
	}
	return handles
}

// syncfs takes a descriptor that may be O_PATH. It uses one of its own, so as to
// use up no client's error.
func syncfs(fd int) error {
	opened, err := unix.Open(procPath(fd), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(opened)
	return unix.Syncfs(opened)
}
