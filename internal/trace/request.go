package trace

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"time"
)

// A trace that exceeds these limits is refused.
const (
	MaxLineBytes    = 64 << 10
	MaxRequestBytes = 1 << 30
	// MaxObjectBytes replaces MaxRequestBytes in web logs, where a request is a whole file.
	MaxObjectBytes = 64 << 30
	MaxDevices     = 1 << 16
	// MaxWindowBytes bounds zstd's window. It admits zstd --ultra -22 and --long.
	MaxWindowBytes = 128 << 20
)

// A Request is one read or write. Its pages are named by (Device, Object,
// Offset / page size). Length is positive and Offset+Length does not overflow.
//
// Where a format carries block ids only, one id is one page: the id's upper 32
// bits become Object, and the lower 32 the page's index.
type Request struct {
	// Time counts from the trace's first request, and is zero in formats
	// without times. It can step back, but is never negative.
	Time time.Duration
	// Latency is what the request took when it was traced, or zero if unknown.
	Latency time.Duration
	Offset  int64
	Length  int64
	// Object is a file of a directory device or a web log. On a block device it is zero.
	Object uint64
	// Device and Client count from zero, in order of first appearance.
	Device uint32
	Client uint32
	Write  bool
}

// A Source yields requests in batches.
type Source interface {
	// Read stores up to len(batch) requests and returns how many. It returns
	// either at least one request or an error, which is io.EOF at the end.
	Read(batch []Request) (int, error)
}

// List is a Source of requests in memory. Reading uses it up.
type List []Request

func (l *List) Read(batch []Request) (int, error) {
	if len(*l) == 0 {
		return 0, io.EOF
	}
	n := copy(batch, *l)
	*l = (*l)[n:]
	return n, nil
}

func (r *Request) setExtent(offset, length uint64) error {
	r.Offset, r.Length = int64(offset), int64(length)
	return checkExtent(offset, length)
}

// scale multiplies count by unit. It saturates on overflow, so that checkExtent
// refuses the result.
func scale(count, unit uint64) uint64 {
	if high, low := bits.Mul64(count, unit); high == 0 {
		return low
	}
	return math.MaxUint64
}

// checkExtent returns an error if a request exceeds the limits.
func checkExtent(offset, length uint64) error {
	if length <= MaxRequestBytes && offset <= math.MaxInt64-length {
		return nil
	}
	return extentError(length)
}

var errOverLimit = errors.New("over the limit")

func extentError(length uint64) error {
	if length > MaxRequestBytes {
		return fmt.Errorf("a request of %d bytes is %w of 1 GiB", length, errOverLimit)
	}
	return fmt.Errorf("the request's end is %w of 8 EiB", errOverLimit)
}
