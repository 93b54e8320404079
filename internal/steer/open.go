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
	mounts     []string
	// mayLookUp is for network file systems, which check their cached names with the server.
	mayLookUp bool
	// roots has the directory that each mount shows, as the kernel names it.
	roots map[string]string
}

func (o *opener) setMounts(mounts []string) {
	if !slices.Equal(mounts, o.mounts) {
		o.mounts, o.roots = mounts, map[string]string{}
	}
}

// open opens a file for reading, unless that could break a lease.
func (o *opener) open(file pagecache.File) (int, error) {
	err := fs.ErrNotExist
	for _, mount := range o.mounts {
		root, known := o.rootOf(mount)
		below, within := strings.CutPrefix(file.Path, root)
		if !file.Named || !known || !within || below != "" && below[0] != '/' {
			continue
		}
		var descriptor int
		if descriptor, err = o.openChecked(mount+below, file.Inode); err == nil {
			return descriptor, nil
		}
	}
	return -1, err
}

func (o *opener) rootOf(mount string) (string, bool) {
	if root, known := o.roots[mount]; known {
		return root, true
	}
	descriptor, top, err := o.find(mount)
	if err != nil {
		return "", false
	}
	unix.Close(descriptor)
	if top.FileSystem != o.fileSystem || !top.Named {
		return "", false // another mount hides this one
	}
	o.roots[mount] = top.Path
	return top.Path, true
}

// openChecked opens only the expected inode, so a user who swaps names cannot
// make the daemon open a device or a pipe.
func (o *opener) openChecked(path string, expected pagecache.Inode) (int, error) {
	handle, found, err := o.find(path)
	if err != nil {
		return -1, err
	}
	defer unix.Close(handle)
	if found.Inode != expected || !found.Regular || found.Leased {
		return -1, fs.ErrNotExist
	}
	return unix.Open("/proc/self/fd/"+strconv.Itoa(handle), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
}

// find returns a handle on a path without opening it. It uses only names that
// the kernel has cached, so it reads from no device and starts no automount.
func (o *opener) find(path string) (int, pagecache.File, error) {
	const resolveCached = 0x20
	how := unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: resolveCached | unix.RESOLVE_NO_SYMLINKS}
	handle, err := unix.Openat2(unix.AT_FDCWD, path, &how)
	if errors.Is(err, unix.EAGAIN) && o.mayLookUp {
		how.Resolve &^= resolveCached
		handle, err = unix.Openat2(unix.AT_FDCWD, path, &how)
	}
	if err != nil {
		return -1, pagecache.File{}, err
	}
	found, err := o.probe.InspectOpen(handle)
	if err != nil {
		unix.Close(handle)
	}
	return handle, found, err
}
