package testenv

import (
	"errors"
	"os"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// AsyncRequest is one read or write for [SubmitAsync]. Its buffers follow each
// other in the file.
type AsyncRequest struct {
	Write   bool
	Offset  int64
	Buffers [][]byte
	// Fails says that the request must fail.
	Fails bool
}

// iocb mirrors the kernel's struct iocb.
type iocb struct {
	data           uint64
	_              [2]uint32
	opcode         uint16
	_              int16
	fd             uint32
	vector, length uint64
	offset         int64
	_              [2]uint64
}

// SubmitAsync starts the requests with the kernel's asynchronous I/O. The function
// that it returns waits for them all, and fails the test unless each was done in full
// or has failed, as it should.
func SubmitAsync(tb testing.TB, file *os.File, requests ...AsyncRequest) (wait func()) {
	tb.Helper()
	const readVector, writeVector = 7, 8
	var context uintptr
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, uintptr(len(requests)), uintptr(unsafe.Pointer(&context)), 0); errno != 0 {
		Missing(tb, "needs asynchronous I/O: %v", errno)
	}
	var blocks []*iocb
	var vectors [][]unix.Iovec
	for _, r := range requests {
		block, vector := &iocb{opcode: readVector, fd: uint32(file.Fd()), offset: r.Offset}, make([]unix.Iovec, len(r.Buffers))
		if r.Write {
			block.opcode = writeVector
		}
		for i, buffer := range r.Buffers {
			vector[i].Base = &buffer[0]
			vector[i].SetLen(len(buffer))
			block.data += uint64(len(buffer))
		}
		if r.Fails {
			block.data = 0
		}
		block.vector, block.length = uint64(uintptr(unsafe.Pointer(&vector[0]))), uint64(len(vector))
		blocks, vectors = append(blocks, block), append(vectors, vector)
	}
	if n, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, context, uintptr(len(blocks)), uintptr(unsafe.Pointer(&blocks[0]))); int(n) != len(blocks) {
		tb.Fatalf("io_submit took %d of %d requests: %v", int(n), len(blocks), errno)
	}
	return func() {
		tb.Helper()
		defer runtime.KeepAlive(vectors)
		defer func() { _, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, context, 0, 0) }()
		var event struct{ want, _, result, _ int64 }
		for done := 0; done < len(blocks); {
			_, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, context, 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0)
			if errors.Is(errno, unix.EINTR) {
				continue
			}
			if done++; errno != 0 || max(event.result, 0) != event.want {
				tb.Fatalf("an asynchronous request for %d bytes gave %d (%v)", event.want, event.result, errno)
			}
		}
	}
}
