package workload

import (
	"errors"
	"io"
	"slices"

	"github.com/ballastcache/ballast/internal/trace"
)

// A Share is a source and its part of the requests.
type Share struct {
	Source trace.Source
	// Weight is relative to the other shares'; 0 means 1. With each source's
	// length as its weight, all of them end together.
	Weight float64
}

type lane struct {
	Share
	device          uint32
	buffer, pending []trace.Request
	// due rises by 1/Weight with each request; the lowest goes next.
	due float64
}

type interleaved struct{ lanes []*lane }

// Interleave puts each source on a device of its own, and takes requests from
// them evenly, by weight, until all have ended.
func Interleave(shares []Share) trace.Source {
	var in interleaved
	for i, share := range shares {
		if share.Weight <= 0 {
			share.Weight = 1
		}
		in.lanes = append(in.lanes, &lane{Share: share, device: uint32(i), buffer: make([]trace.Request, 512), due: 0.5 / share.Weight})
	}
	return &in
}

func (in *interleaved) Read(batch []trace.Request) (int, error) {
	n := 0
	for n < len(batch) && len(in.lanes) > 0 {
		next := 0
		for i, l := range in.lanes {
			if l.due < in.lanes[next].due {
				next = i
			}
		}
		l := in.lanes[next]
		if len(l.pending) == 0 {
			count, err := l.Source.Read(l.buffer)
			if errors.Is(err, io.EOF) {
				in.lanes = slices.Delete(in.lanes, next, next+1)
				continue
			}
			if err != nil {
				return 0, err
			}
			l.pending = l.buffer[:count]
		}
		r := l.pending[0]
		// Keep the source's own devices distinct, as separate objects on the one device.
		r.Object += uint64(r.Device) * 0x9e3779b97f4a7c15
		r.Device = l.device
		batch[n], l.pending = r, l.pending[1:]
		l.due += 1 / l.Weight
		n++
	}
	if n == 0 {
		return 0, io.EOF
	}
	return n, nil
}
