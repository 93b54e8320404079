package testenv

import (
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// CachedShare returns the share of the files' pages, from 0 to 1, that are in the
// kernel's cache. It reads none of them.
func CachedShare(tb testing.TB, paths ...string) float64 {
	tb.Helper()
	var cached, total int
	for _, path := range paths {
		data := Map(tb, path)
		pages := make([]byte, (len(data)+os.Getpagesize()-1)/os.Getpagesize())
		_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), uintptr(unsafe.Pointer(&pages[0])))
		if err := unix.Munmap(data); err != nil || errno != 0 {
			tb.Fatalf("mincore of %s: %v, and munmap: %v", path, errno, err)
		}
		for _, page := range pages {
			cached += int(page & 1)
		}
		total += len(pages)
	}
	return float64(cached) / float64(total)
}

// Map maps a whole file for reading. The caller unmaps it.
func Map(tb testing.TB, path string) []byte {
	tb.Helper()
	file, err := os.Open(path)
	if err != nil {
		tb.Fatal(err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		tb.Fatal(err)
	}
	data, err := unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		tb.Fatalf("mmap %s: %v", path, err)
	}
	return data
}

// Evict writes the files out and drops their pages from the kernel's cache.
func Evict(tb testing.TB, paths ...string) {
	tb.Helper()
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			tb.Fatal(err)
		}
		if err = file.Sync(); err == nil {
			err = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
		}
		file.Close()
		if err != nil {
			tb.Fatalf("evict %s: %v", path, err)
		}
	}
}
