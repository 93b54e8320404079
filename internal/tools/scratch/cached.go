package scratch

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// CachedPages counts a file's pages that are in the kernel's cache, and all its
// pages. It reads none of them, and does not change the file's atime.
func CachedPages(path string) (cached, total int, err error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOATIME, 0)
	if err != nil {
		return 0, 0, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return 0, 0, err
	}
	data, err := unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return 0, 0, &os.PathError{Op: "mmap", Path: path, Err: err}
	}
	defer func() { _ = unix.Munmap(data) }() // It fails only for a range that is not mapped.
	pages := make([]byte, (len(data)+os.Getpagesize()-1)/os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		return 0, 0, &os.PathError{Op: "mincore", Path: path, Err: errno}
	}
	for _, page := range pages {
		cached += int(page & 1)
	}
	return cached, len(pages), nil
}
