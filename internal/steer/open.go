package steer

import (
	"errors"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

// opener opens the files of one file system from their inodes. Between calls it
// holds nothing, so it keeps no mount busy.
type opener struct {
	probe      *pagecache.Probe
	fileSystem uint32
	// isRemote is for network file systems, which check cached names with their server.
	isRemote bool
	mounts   []string
	// roots has the directory that each mount shows, as the kernel names it.
	roots map[string]string
}

func (o *opener) setMounts(mounts []string) {
	if !slices.Equal(mounts, o.mounts) {
		o.mounts, o.roots = mounts, map[string]string{}
	}
}

// open opens a file for reading, unless that could break a lease, and describes
// it afresh. It opens only the expected inode, so a user who swaps names cannot
// make the daemon open a device or a pipe.
func (o *opener) open(file pagecache.File) (int, pagecache.File, error) {
	handle, found, err := o.find(file)
	if err != nil {
		return -1, found, err
	}
	defer unix.Close(handle)
	if !found.Regular || found.Leased {
		return -1, found, fs.ErrNotExist
	}
	descriptor, err := unix.Open("/proc/self/fd/"+strconv.Itoa(handle), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	return descriptor, found, err
}

// find returns a handle on a file, through any mount that shows it, without opening it.
func (o *opener) find(file pagecache.File) (handle int, found pagecache.File, err error) {
	err = fs.ErrNotExist
	for _, mount := range o.mounts {
		root, known := o.rootOf(mount)
		below, within := strings.CutPrefix(file.Path, root)
		if !file.Named || !known || !within || below != "" && below[0] != '/' {
			continue
		}
		if handle, err = o.walk(mount, below); err != nil {
			continue
		}
		if found, err = o.probe.InspectOpen(handle); err == nil && found.Inode == file.Inode {
			return handle, found, nil
		}
		unix.Close(handle)
		err = fs.ErrNotExist
	}
	return -1, found, err
}

func (o *opener) rootOf(mount string) (string, bool) {
	if root, known := o.roots[mount]; known {
		return root, true
	}
	top, known := o.describe(mount)
	if known {
		o.roots[mount] = top.Path
	}
	return top.Path, known
}

// describe returns the directory that shows at a mount point.
func (o *opener) describe(mount string) (pagecache.File, bool) {
	handle, err := o.walk(mount, "")
	if err != nil {
		return pagecache.File{}, false
	}
	defer unix.Close(handle)
	top, err := o.probe.InspectOpen(handle)
	if err != nil || top.FileSystem != o.fileSystem || !top.Named {
		return pagecache.File{}, false // another mount hides this one
	}
	return top, true
}

// walk returns a handle on a path below a mount point. On a disk it uses only
// names that the kernel has cached, so it reads nothing.
func (o *opener) walk(mount, below string) (int, error) {
	const resolveCached = 0x20
	anyNames := unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS}
	cachedNames := anyNames
	cachedNames.Resolve |= resolveCached
	handle, err := unix.Openat2(unix.AT_FDCWD, mount+below, &cachedNames)
	if !errors.Is(err, unix.EAGAIN) {
		return handle, err
	}
	// The names above a mount point are always cached, but a server may have to confirm them.
	top, err := unix.Openat2(unix.AT_FDCWD, mount, &anyNames)
	if err != nil || below == "" {
		return top, err
	}
	defer unix.Close(top)
	if o.isRemote {
		return unix.Openat2(top, below[1:], &anyNames)
	}
	return unix.Openat2(top, below[1:], &cachedNames)
}
