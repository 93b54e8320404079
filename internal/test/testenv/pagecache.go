package testenv

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/tools/scratch"
)

// CachedShare returns the share of the files' pages, from 0 to 1, that are in the
// kernel's cache. It reads none of them.
func CachedShare(tb testing.TB, paths ...string) float64 {
	tb.Helper()
	var cached, total int
	for _, path := range paths {
		pages, all, err := scratch.CachedPages(path)
		check(tb, err)
		cached, total = cached+pages, total+all
	}
	return float64(cached) / float64(total)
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
