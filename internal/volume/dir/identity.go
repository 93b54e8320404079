package dir

import (
	"hash/fnv"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// comparingHandle is AT_HANDLE_FID, of Linux 6.5. It gets a handle that serves
	// only for comparing, which is all that overlayfs gives by default.
	comparingHandle = 0x200
	// noHandle stands for a file system whose handles cannot be compared.
	noHandle = -1
	// handleMemory is long, since to ask NFS for its type takes a trip to the server.
	handleMemory = 10 * time.Second
)

// Generation tells apart the files that have had one [ID], since file systems
// reuse the inode numbers of deleted files. It describes name in the directory
// fd, or fd itself if name is empty, and stat is that file's. It is zero if the
// source has no way to tell, and otherwise a hash of the file handle, which holds
// the generation number of the inode.
func Generation(fd int, name string, stat *unix.Statx_t) uint64 {
	flags := handleFlags(fd, name, stat)
	var handle struct {
		length uint32
		kind   int32
		bytes  [128]byte // MAX_HANDLE_SZ
	}
	var path [unix.NAME_MAX + 1]byte
	var mount int32
	if flags == noHandle || copy(path[:], name) == len(path) {
		return 0
	}
	handle.length = uint32(len(handle.bytes))
	// unix.NameToHandleAt would allocate, and this runs at every lookup.
	_, _, errno := unix.Syscall6(unix.SYS_NAME_TO_HANDLE_AT, uintptr(fd), uintptr(unsafe.Pointer(&path)),
		uintptr(unsafe.Pointer(&handle)), uintptr(unsafe.Pointer(&mount)), uintptr(flags)|unix.AT_EMPTY_PATH, 0)
	if errno != 0 {
		return 0
	}
	hash := fnv.New64a()
	hash.Write(handle.bytes[:handle.length])
	return hash.Sum64() | 1
}

// knownHandles remembers the result of handleFlags for each device number, for a
// moment only: the next file system to be mounted may get the same number.
var knownHandles = struct {
	sync.RWMutex
	flags map[uint64]int
	since time.Time
}{flags: map[uint64]int{}}

// handleFlags says how to ask a file's file system for its handle.
func handleFlags(fd int, name string, stat *unix.Statx_t) (flags int) {
	device := IDOf(stat).Device
	knownHandles.RLock()
	remembered, known := knownHandles.flags[device]
	known = known && time.Since(knownHandles.since) < handleMemory
	knownHandles.RUnlock()
	if known {
		return remembered
	}
	if name != "" { // which may be a mount point
		file, err := unix.Openat(fd, name, pathFlags, 0)
		if err != nil {
			return noHandle
		}
		defer unix.Close(file)
		fd = file
	}
	var space unix.Statfs_t
	if unix.Fstatfs(fd, &space) != nil {
		return noHandle
	}
	switch space.Type {
	case unix.OVERLAYFS_SUPER_MAGIC:
		flags = comparingHandle
	case unix.FUSE_SUPER_MAGIC, unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC:
		flags = noHandle // A file gets a new one whenever the kernel has forgotten it.
	}
	knownHandles.Lock()
	defer knownHandles.Unlock()
	if time.Since(knownHandles.since) >= handleMemory {
		clear(knownHandles.flags)
		knownHandles.since = time.Now()
	}
	knownHandles.flags[device] = flags
	return flags
}
