package sim

import (
	"math"
	"math/bits"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/trace"
)

// firstKey returns the key of page 0 of a request's object. An object's pages
// have consecutive keys from a pseudo-random point among 2^64, so two objects'
// ranges almost certainly never overlap.
func firstKey(r *trace.Request) uint64 { return policy.Key(objectOf(r), 0) }

// objectOf returns a number for a request's object that is distinct across devices.
func objectOf(r *trace.Request) uint64 { return uint64(r.Device) + r.Object*golden }

// golden is 2^64 divided by the golden ratio, the multiplier of Fibonacci hashing.
const golden = 0x9e3779b97f4a7c15

// pagesOf returns the first and last page that a request overlaps.
func pagesOf(r *trace.Request, pageShift uint) (first, last int64) {
	return r.Offset >> (pageShift & 63), (r.Offset + r.Length - 1) >> (pageShift & 63)
}

func shiftOf(pageBytes int64) uint { return uint(bits.TrailingZeros64(uint64(pageBytes))) }

// lookAhead is how many requests have their index entries prefetched together.
const lookAhead = 32

// firstPageKeys appends the key of each request's first page.
func firstPageKeys(keys []uint64, requests []trace.Request, pageShift uint) []uint64 {
	for i := range requests {
		keys = append(keys, firstKey(&requests[i])+uint64(requests[i].Offset>>(pageShift&63)))
	}
	return keys
}

// Index is a hash table from page keys to frames, with a value for each frame.
// Its chains are linked through the frames, so a victim is unlinked without a
// lookup.
type Index[V any] struct {
	buckets      []uint32 // a frame plus one, or 0
	frames       []indexed[V]
	shift        uint
	prefetchSink uint64 // keeps the compiler from removing the loads in prefetch
}

type indexed[V any] struct {
	value V
	key   uint64
	// next and previous are frames plus one. previous is 0 if the frame is empty.
	next, previous uint32
}

// firstInChain is the value of previous in the first frame of a chain.
const firstInChain = math.MaxUint32

// NewIndex returns an empty index of that many frames.
func NewIndex[V any](frames int) *Index[V] {
	// At most a quarter of the buckets are used, so few lookups collide.
	width := uint(max(bits.Len(uint(frames-1))+2, 4))
	return &Index[V]{buckets: make([]uint32, 1<<width), frames: make([]indexed[V], frames), shift: 64 - width}
}

// bucket returns key's bucket. The buckets of 16 consecutive pages share a cache line.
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

// prefetch loads the memory that Get will read for each key, and overwrites
// keys. The processor overlaps these cache misses, which lookups would take one
// after another.
func (x *Index[V]) prefetch(keys []uint64) {
	for i, key := range keys {
		keys[i] = uint64(*x.bucket(key))
	}
	sum := uint64(0)
	for _, link := range keys {
		sum += x.frames[link-min(link, 1)].key
	}
	x.prefetchSink = sum
}

// Value returns a pointer to a frame's value.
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
