package aligned

import (
	"bytes"
	"io"
	"runtime"
	"sync"
	"testing"
	"unsafe"

	"pgregory.net/rapid"
)

func address(p []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(p))) }

func TestBuffersAreAlignedRecycledAndBounded(t *testing.T) {
	var held [][]byte
	for _, length := range []int{0, 1, Page, Page + 1, 1 << 20, MaxBuffer, MaxBuffer, MaxBuffer} {
		buffer := Get(length)
		if len(buffer) != length || cap(buffer) != Capacity(length) || address(buffer)%Page != 0 {
			t.Errorf("Get(%d) has length %d, capacity %d and address %#x", length, len(buffer), cap(buffer), address(buffer))
		}
		held = append(held, buffer)
	}
	for _, buffer := range held {
		Put(buffer)
		if bytes := idleBytes(); bytes > Budget()/idleShare && bytes+idle.inUse > Budget() {
			t.Errorf("%d bytes are idle beside %d in use", bytes, idle.inUse)
		}
	}
	buffer := Get(Page)
	buffer[0] = 42
	Put(buffer)
	if again := Get(100); again[0] != 42 {
		t.Error("a buffer was not reused while larger ones filled the pool")
	}
}

// strict is storage that takes only aligned requests.
type strict struct {
	Blocks
	mu   sync.Mutex
	data []byte
	last []byte // the buffer of the last request
}

func newStrict(errorf func(string, ...any), block int64, size int) *strict {
	s := &strict{data: make([]byte, size)}
	move := func(write, checked bool) Transfer {
		return func(p []byte, off int64) (int, error) {
			defer runtime.Gosched()
			s.mu.Lock()
			defer s.mu.Unlock()
			s.last = p
			if checked && (off%block != 0 || int64(len(p))%block != 0 || address(p)%uintptr(s.Memory) != 0) {
				errorf("%d bytes at %d from %#x are not aligned to %d", len(p), off, address(p), block)
			}
			rest := s.data[min(off, int64(size)):]
			if write {
				if len(p) > len(rest) {
					errorf("%d bytes at %d lengthen the storage", len(p), off)
				}
				return copy(rest, p), nil
			}
			if n := copy(p, rest); n < len(p) {
				return n, io.EOF
			}
			return len(p), nil
		}
	}
	s.Blocks = Blocks{Size: block, Memory: int(min(block, Page)), Read: move(false, true), Write: move(true, true), WriteRagged: move(true, false)}
	return s
}

func TestBlocksMatchAByteArray(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		block := rapid.SampledFrom([]int64{1, 512, 4096, 65536}).Draw(t, "block")
		want := make([]byte, rapid.SampledFrom([]int{0, 1, 512, 4095, 4097, 3*maxBounce + 5}).Draw(t, "size"))
		s := newStrict(t.Errorf, block, len(want))
		for step := range 6 {
			off := rapid.IntRange(0, len(want)).Draw(t, "offset")
			length := rapid.IntRange(0, len(want)-off).Draw(t, "length")
			var err error
			if rapid.Bool().Draw(t, "zero") {
				clear(want[off:][:length])
				err = s.Zero(int64(off), int64(length), func(off, length int64) error {
					clear(s.data[off:][:length])
					return nil
				})
			} else {
				data := bytes.Repeat([]byte{byte(step + 1), 7, 9}, length/3+1)[1:][:length]
				copy(want[off:], data)
				_, err = s.WriteAt(data, int64(off))
			}
			if err != nil || !bytes.Equal(s.data, want) {
				t.Fatalf("the storage differs after a change (%v)", err)
			}
			got := make([]byte, len(want)-off+1)
			if n, err := s.ReadAt(got, int64(off)); err != io.EOF || !bytes.Equal(got[:n], want[off:]) { //nolint:errorlint // it must be bare
				t.Fatalf("a read past the end gave %d bytes and %v", n, err)
			}
		}
	})
}

func TestAlignedBuffersAreNotCopied(t *testing.T) {
	s := newStrict(t.Errorf, 512, 2*Page)
	buffer := Get(Page)
	defer Put(buffer)
	for name, transfer := range map[string]Transfer{"read": s.ReadAt, "write": s.WriteAt} {
		if _, err := transfer(buffer, 512); err != nil || address(s.last) != address(buffer) {
			t.Errorf("an aligned %s went through another buffer (%v)", name, err)
		}
	}
}

func TestAPatchNeverUndoesAnotherWrite(t *testing.T) {
	for range 200 {
		s := newStrict(t.Errorf, 512, 512)
		var writers sync.WaitGroup
		for _, part := range []span{{0, 1}, {0, 512}, {1, 2}} {
			writers.Go(func() {
				if _, err := s.WriteAt(bytes.Repeat([]byte{1}, int(part.end-part.start)), part.start); err != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		if i := bytes.IndexByte(s.data, 0); i >= 0 {
			t.Fatalf("byte %d went back to its old value", i)
		}
	}
}
