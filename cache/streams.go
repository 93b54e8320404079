package cache

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	maxStreams = 16
	// Two adjacent reads happen by chance; three seldom do.
	readsToStart = 3
	// After this many, a stream may read out of order, and keeps its slot through
	// streamLifetime unrelated misses.
	readsToTrust   = 8
	streamLifetime = 256
	// The window is fetched in this many reads, so that several are in flight.
	batchesPerWindow = 4
	// A batch takes this many times the latency of a small read, which leaves
	// the device transferring for three quarters of it.
	latenciesPerBatch = 4
	// A device's streams together have at most this many windows in flight.
	windowsInFlight = 3

	minWindow = 256 * size.KiB
	maxWindow = 8 * size.MiB
)

// streams detects sequential readers on one device. Cache.mu guards it.
type streams struct {
	slots    [maxStreams]stream
	clock    int64
	inFlight int // pages

	latency   average // seconds for a read on demand
	bandwidth average // bytes a second within a batch
}

type stream struct {
	object uint32
	reads  int   // adjacent reads, up to readsToTrust
	next   int64 // the page after the reader's last
	ahead  int64 // the page after the last that was read ahead
	credit int64 // pages read in sequence, less those skipped
	keepTo int64 // the slot with the lowest value is reused first
}

// advance records a read and returns the pages to fetch ahead of it, if any.
// limit is the largest window, and room the most to fetch now, in pages.
func (s *streams) advance(object uint32, read span, limit, room int) span {
	s.clock++
	st := s.match(object, read)
	if st == nil {
		*s.stalest() = stream{object: object, reads: 1, next: read.end, credit: int64(read.len()), keepTo: s.clock}
		return span{}
	}
	skipped := max(0, read.first-st.next)
	st.credit = min(max(0, st.credit+int64(read.len())-skipped), int64(limit))
	st.next = max(st.next, read.end)
	st.ahead = max(st.ahead, st.next)
	st.reads = min(st.reads+1, readsToTrust)
	st.keepTo = s.clock + maxStreams
	if st.reads == readsToTrust {
		st.keepTo += streamLifetime
	}
	if st.reads < readsToStart {
		return span{}
	}

	// The window grows with what the stream has read, so a short one wastes little.
	window := min(2*st.credit, int64(limit))
	batch := span{st.ahead, min(st.next+window, st.ahead+int64(room))}
	if int64(batch.len()) < max(1, window/batchesPerWindow) {
		return span{}
	}
	st.ahead = batch.end
	return batch
}

// match finds the stream that a read continues. A trusted stream may have
// reads out of order, as a deep queue delivers them, and may skip pages that
// were cached already.
func (s *streams) match(object uint32, read span) *stream {
	for i := range s.slots {
		st := &s.slots[i]
		if st.reads == 0 || st.object != object {
			continue
		}
		if read.has(st.next) && read.first >= st.next-1 {
			return st
		}
		if st.reads == readsToTrust && st.next-st.credit <= read.first && read.first <= st.ahead {
			return st
		}
	}
	return nil
}

func (s *streams) stalest() *stream {
	stalest := &s.slots[0]
	for i := range s.slots {
		if s.slots[i].keepTo < stalest.keepTo {
			stalest = &s.slots[i]
		}
	}
	return stalest
}

func (s *streams) measure(why policy.Origin, bytes int, took time.Duration) {
	if why == policy.Read {
		s.latency.add(took.Seconds())
	} else if took > 0 {
		s.bandwidth.add(float64(bytes) / took.Seconds())
	}
}

// windowBytes is a multiple of the device's bandwidth-delay product.
func (s *streams) windowBytes() int {
	return int(min(max(batchesPerWindow*latenciesPerBatch*s.latency*s.bandwidth, minWindow), maxWindow))
}

// average is a moving average over about the last four samples.
type average float64

func (a *average) add(sample float64) {
	if *a == 0 {
		*a = average(sample)
	}
	*a += (average(sample) - *a) / 4
}
