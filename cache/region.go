package cache

import (
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/text/size"
)

const hugePage = 2 * size.MiB

// region is address space outside the Go heap. It never moves, so hits can use
// it without a lock while it grows and shrinks, and it is unmapped only once it
// is unreachable.
type region struct{ bytes []byte }

// reserve takes address space but no memory.
func reserve(length int) (*region, error) {
	length = roundUp(length, os.Getpagesize())
	mapping, err := unix.Mmap(-1, 0, length+hugePage, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("cannot map %s: %w; ask for a smaller cache", size.Format(int64(length)), err)
	}
	// Both are only advice, so errors do not matter.
	// Huge pages spare a hit its TLB misses, and users' data
	// has no place in a core dump.
	_ = unix.Madvise(mapping, unix.MADV_HUGEPAGE)
	_ = unix.Madvise(mapping, unix.MADV_DONTDUMP)

	skip := int(-uintptr(unsafe.Pointer(&mapping[0])) % hugePage)
	r := &region{bytes: mapping[skip : skip+length : skip+length]}
	runtime.AddCleanup(r, func(mapping []byte) { _ = unix.Munmap(mapping) }, mapping)
	return r, nil
}

// commit makes the first length bytes usable.
func (r *region) commit(length int) error {
	if err := unix.Mprotect(r.bytes[:roundUp(length, os.Getpagesize())], unix.PROT_READ|unix.PROT_WRITE); err != nil {
		return fmt.Errorf("cannot allocate %s: %w; ask for a smaller cache", size.Format(int64(length)), err)
	}
	return nil
}

// releaseFrom gives the memory from off on back to the kernel. It then reads
// as zeroes.
func (r *region) releaseFrom(off int) {
	if tail := r.bytes[roundUp(off, os.Getpagesize()):]; len(tail) > 0 {
		_ = unix.Madvise(tail, unix.MADV_DONTNEED) // fails only on locked memory
	}
}

// viewAs sees a region as an array of a type that has no pointers.
func viewAs[T any](r *region) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(&r.bytes[0])), len(r.bytes)/int(unsafe.Sizeof(element)))
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }
