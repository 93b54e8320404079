package fuse

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

// All sources share one queue of requests in the kernel. To reach a healthy
// source's request, the daemon must take every request before it, however many
// of those wait for a stalled source. So it cannot bound its memory by taking
// fewer. Instead, a request that waits its turn gives its memory back.

const (
	// maxInFlight bounds the bytes that one source's requests are working on.
	maxInFlight = 16 * size.MiB
	// minCharge is what a small request counts as. It bounds the threads that wait
	// for one source to 256.
	minCharge = 64 * size.KiB
)

// take waits until the source has room for a request of the given size.
func (s *source) take(bytes int) error {
	if s.inFlight.Acquire(s.alive, int64(max(bytes, minCharge))) != nil {
		return unix.ESTALE
	}
	return nil
}

func (s *source) tryTake(bytes int) bool { return s.inFlight.TryAcquire(int64(max(bytes, minCharge))) }
func (s *source) give(bytes int)         { s.inFlight.Release(int64(max(bytes, minCharge))) }

// call runs work that may wait for the source, and holds so many bytes meanwhile.
func (s *source) call(bytes int, work func() error) error {
	if err := s.take(bytes); err != nil {
		return err
	}
	defer s.give(bytes)
	return work()
}

// busyWrites counts the requests that hold a buffer with room for the largest write.
var busyWrites atomic.Int64

// callWithData is call for a write. If wait is set, that comes first.
func (s *source) callWithData(user uint32, data []byte, wait func(), work func(data []byte) error) error {
	defer busyWrites.Add(-1)
	if busyWrites.Add(1) > maxInFlight/maxRequest {
		giveBack(data[len(data):cap(data)]) // An earlier request may have filled it.
	}
	if wait == nil && s.tryTake(len(data)) {
		defer s.give(len(data))
		return work(data)
	}
	parked := park(data, user)
	if wait != nil {
		wait()
	}
	if parked == nil {
		return s.call(len(data), func() error { return work(data) })
	}
	defer parked.free()
	return s.call(len(data), func() error {
		buffer := aligned.Get(len(data))
		defer aligned.Put(buffer)
		if err := parked.read(buffer); err != nil {
			return err
		}
		return work(buffer)
	})
}

// giveBack returns the whole pages of a buffer to the system. They then read as zeroes.
func giveBack(buffer []byte) {
	page := os.Getpagesize()
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(buffer))) % uintptr(page))
	if len(buffer) < skip+page {
		return
	}
	buffer = buffer[skip:]
	_ = unix.Madvise(buffer[:len(buffer)&^(page-1)], unix.MADV_DONTNEED) // At worst the memory stays.
}

// parked is the data of a large write that waits its turn, in a temporary file
// with no name. It is encrypted, since the source may be. Writes that shared a
// file would queue for its lock, and keep their memory meanwhile.
type parked struct {
	file    *os.File
	key     [16]byte
	release func() // of the descriptor
}

// park moves data out of memory. It returns nil if that is small, or there is no room.
func park(data []byte, user uint32) *parked {
	if len(data) < minCharge {
		return nil
	}
	release, err := descriptors.take(user, 1)
	if err != nil {
		return nil
	}
	file, err := os.OpenFile(os.TempDir(), os.O_RDWR|unix.O_TMPFILE|os.O_EXCL, 0o600)
	if err != nil {
		release()
		return nil
	}
	p := &parked{file: file, release: release}
	_, _ = rand.Read(p.key[:]) // It never fails.
	p.crypt(data)
	if _, err := file.Write(data); err != nil {
		p.crypt(data)
		p.free()
		return nil
	}
	giveBack(data)
	return p
}

func (p *parked) free() {
	p.file.Close()
	p.release()
}

func (p *parked) read(into []byte) error {
	_, err := p.file.ReadAt(into, 0)
	p.crypt(into)
	return err
}

// crypt encrypts or decrypts. Each key serves one write, so the counter starts at zero.
func (p *parked) crypt(data []byte) {
	block, _ := aes.NewCipher(p.key[:]) // The key has a valid length.
	cipher.NewCTR(block, make([]byte, aes.BlockSize)).XORKeyStream(data, data)
}
