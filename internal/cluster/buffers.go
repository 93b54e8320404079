package cluster

import (
	"math/bits"
	"sync"

	"google.golang.org/grpc/experimental"
)

// gRPC's own pool clears a whole MiB for any message above 32 KiB.
func init() { experimental.SetDefaultBufferPool(&buffers) }

var buffers bufferPool

// bufferPool has a pool for each power of two.
type bufferPool [bits.UintSize]sync.Pool

// Get returns a buffer with arbitrary contents.
func (p *bufferPool) Get(length int) *[]byte {
	class := bits.Len(uint(max(length, 1) - 1))
	buffer, ok := p[class].Get().(*[]byte)
	if !ok {
		buffer = new(make([]byte, 1<<class))
	}
	*buffer = (*buffer)[:length]
	return buffer
}

func (p *bufferPool) Put(buffer *[]byte) {
	if cap(*buffer) > 0 {
		p[bits.Len(uint(cap(*buffer)))-1].Put(buffer)
	}
}

// loan is buffers that go back together, once their message has been sent.
type loan []*[]byte

func (l *loan) borrow(length int) []byte {
	buffer := buffers.Get(length)
	*l = append(*l, buffer)
	return *buffer
}

func (l *loan) repay() {
	for _, buffer := range *l {
		buffers.Put(buffer)
	}
	*l = nil
}
