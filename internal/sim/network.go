package sim

import (
	"slices"
	"time"
)

// Network is the LogGP model, with contention at the endpoints.
type Network struct {
	Latency        time.Duration // L
	Overhead       time.Duration // o, at each end
	Gap            time.Duration // g, between messages
	BytesPerSecond float64       // 1/G
}

// PaperNetwork returns the paper's 10 Gbit/s Ethernet.
func PaperNetwork() *Network {
	return &Network{Latency: time.Microsecond, Overhead: 400, Gap: 76, BytesPerSecond: 10e9 / 8}
}

// Endpoint is a host's or a device's full-duplex port. The zero Endpoint is idle.
type Endpoint struct{ In, Out Link }

// Send returns the time at which a message is received, given that it is ready
// to send at the time at. now must not exceed at, or decrease between calls.
func (n *Network) Send(now, at time.Duration, from, to *Endpoint, length int64) time.Duration {
	wire := time.Duration(float64(length) * float64(time.Second) / n.BytesPerSecond)
	occupied := max(n.Gap, n.Overhead, wire)
	sent := from.Out.Reserve(now, at, occupied)
	return to.In.Reserve(now, sent+n.Overhead+n.Latency, occupied) + wire + n.Overhead
}

// Link carries one message at a time. It keeps a list of booked intervals, so
// that a reply can be booked in advance without delaying messages that are ready
// sooner.
type Link struct {
	// booked is sorted by time. The entries before first have ended.
	booked []interval
	first  int
}

type interval struct{ start, end time.Duration }

// Reserve books the first gap of that duration from at on, and returns its
// start. Bookings that ended by now are forgotten.
func (l *Link) Reserve(now, at, duration time.Duration) time.Duration {
	for l.first < len(l.booked) && l.booked[l.first].end <= now {
		l.first++
	}
	if 2*l.first >= len(l.booked) {
		l.booked, l.first = append(l.booked[:0], l.booked[l.first:]...), 0
	}
	i := len(l.booked)
	for i > l.first && l.booked[i-1].end > at {
		i--
	}
	for ; i < len(l.booked) && l.booked[i].start < at+duration; i++ {
		at = l.booked[i].end
	}
	if i > l.first && l.booked[i-1].end == at {
		l.booked[i-1].end += duration
	} else {
		l.booked = slices.Insert(l.booked, i, interval{at, at + duration})
	}
	return at
}
