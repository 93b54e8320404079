package sim

import (
	"math"
	"math/bits"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/trace"
)

// An object's pages have consecutive keys, from a random point among 2^64. Two
// objects' ranges are as good as certain never to meet.
func firstKey(r *trace.Request) uint64 { return policy.Key(objectOf(r), 0) }

// objectOf numbers a request's object among those of all devices.
func objectOf(r *trace.Request) uint64 { return uint64(r.Device) + r.Object*golden }

// golden is 2^64 divided by the golden ratio, which spreads what it multiplies.
const golden = 0x9e3779b97f4a7c15

// pagesOf returns the first and last page that a request overlaps.
func pagesOf(r *trace.Request, pageShift uint) (first, last int64) {
	return r.Offset >> (pageShift & 63), (r.Offset + r.Length - 1) >> (pageShift & 63)
}

func shiftOf(pageBytes int64) uint { return uint(bits.TrailingZeros64(uint64(pageBytes))) }

// lookAhead is how many requests have their memory loaded together.
const lookAhead = 32

// firstPageKeys appends the key of each request's first page.
func firstPageKeys(keys []uint64, requests []trace.Request, pageShift uint) []uint64 {
	for i := range requests {
		keys = append(keys, firstKey(&requests[i])+uint64(requests[i].Offset>>(pageShift&63)))
	}
	return keys
}

// Index maps page keys to frames, and keeps a value for each frame. Its chains
// run through the frames, so a victim is found and unlinked by its frame alone.
type Index[V any] struct {
	buckets []uint32 // a frame plus one, or 0
	frames  []indexed[V]
	shift   uint
	warmed  uint64 // keeps the compiler from dropping warm's loads
}

type indexed[V any] struct {
	value V
	key   uint64
	// next and previous are frames plus one. previous is 0 if the frame is empty.
	next, previous uint32
}

// firstInChain is the previous of a frame that its bucket points to.
const firstInChain = math.MaxUint32

// NewIndex returns an empty index of that many frames.
func NewIndex[V any](frames int) *Index[V] {
	// At most a quarter of the buckets are taken, so few lookups meet another page.
	width := uint(max(bits.Len(uint(frames-1))+2, 4))
	return &Index[V]{buckets: make([]uint32, 1<<width), frames: make([]indexed[V], frames), shift: 64 - width}
}

// bucket keeps runs of 16 pages within one cache line.
func (x *Index[V]) bucket(key uint64) *uint32 {
	return &x.buckets[key>>4*golden>>(x.shift&63)^key&15]
}

// Get returns the frame that holds key.
func (x *Index[V]) Get(key uint64) (policy.Frame, bool) {
	for link := *x.bucket(key); link != 0; link = x.frames[link-1].next {
		if x.frames[link-1].key == key {
			return policy.Frame(link - 1), true
		}
	}
	return 0, false
}

// warm loads what Get will read for each key, and overwrites keys. The processor
// overlaps these cache misses, which lookups would take one after another.
func (x *Index[V]) warm(keys []uint64) {
	for i, key := range keys {
		keys[i] = uint64(*x.bucket(key))
	}
	sum := uint64(0)
	for _, link := range keys {
		sum += x.frames[link-min(link, 1)].key
	}
	x.warmed = sum
}

// Value returns the place of a frame's value.
func (x *Index[V]) Value(f policy.Frame) *V { return &x.frames[f].value }

// Put gives f to key, which must be absent, in place of any page that was there.
func (x *Index[V]) Put(f policy.Frame, key uint64) {
	x.Delete(f)
	head := x.bucket(key)
	x.frames[f] = indexed[V]{key: key, next: *head, previous: firstInChain}
	if *head != 0 {
		x.frames[*head-1].previous = uint32(f) + 1
	}
	*head = uint32(f) + 1
}

// Delete empties f.
func (x *Index[V]) Delete(f policy.Frame) {
	frame := &x.frames[f]
	switch frame.previous {
	case 0:
		return
	case firstInChain:
		*x.bucket(frame.key) = frame.next
	default:
		x.frames[frame.previous-1].next = frame.next
	}
	if frame.next != 0 {
		x.frames[frame.next-1].previous = frame.previous
	}
	frame.previous = 0
}
