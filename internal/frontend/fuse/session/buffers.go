package session

import (
	"errors"
	"os"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// buffers hold one worker's request and reply. They are mapped outside the Go
// heap, so only the pages that a request has touched take memory.
type buffers struct {
	memory, request []byte
	inputs, outputs [1][]byte // as go-fuse takes them
}

// newBuffers puts the data of a write, and of a read's reply, at the start of a page.
func newBuffers(maxData int) (*buffers, error) {
	page := os.Getpagesize()
	half := maxData + 2*page
	memory, err := unix.Mmap(-1, 0, 2*half, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // It fails on a kernel that has no huge pages.
	return &buffers{
		memory:  memory,
		request: memory[page-int(unsafe.Sizeof(fuse.WriteIn{})) : half : half],
		outputs: [1][]byte{memory[half+page-int(outHeaderBytes):]},
	}, nil
}

func (b *buffers) free() { _ = unix.Munmap(b.memory) } // It cannot fail.

// read waits for a request. It fails with EAGAIN while the session pauses.
func (b *buffers) read(fd int) ([]byte, error) {
	for {
		length, err := unix.Read(fd, b.request)
		// ENOENT is for a request that was interrupted before it could be read.
		if err == nil || !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT) {
			return b.request[:max(length, 0)], err
		}
	}
}
