package sim

import (
	"errors"
	"time"

	"github.com/ballastcache/ballast/internal/trace"
)

// Host is a simulation that its caller drives one request at a time, so that the
// requests can depend on the virtual clock.
type Host struct{ e *engine }

const spareClients = 1

// Served is the outcome of one request.
type Served struct {
	Latency time.Duration
	Failed  bool
	// Hits and Misses count pages.
	Hits, Misses int64
}

// NewHost starts a simulation. The config must list its devices, and not stripe them.
func NewHost(cfg Config) (*Host, error) {
	r, err := newRunner(cfg)
	if err != nil {
		return nil, err
	}
	e, online := r.(*engine)
	if !online {
		return nil, errors.New(Belady + " needs the whole trace beforehand: choose another policy")
	}
	// Keep one extra client idle, because an engine with none advances the clock by itself.
	e.idle += spareClients
	return &Host{e}, nil
}

// AwaitClient moves the clock until a client is idle, but not past limit, and
// returns the time.
func (h *Host) AwaitClient(limit time.Duration) time.Duration {
	for h.e.idle == spareClients && h.e.now < limit {
		h.IdleUntil(min(h.e.events.Next(), limit))
	}
	return h.e.now
}

// IdleUntil moves the clock with no new request.
func (h *Host) IdleUntil(at time.Duration) {
	for h.e.events.Len() > 0 && h.e.events.Next() <= at {
		h.e.handle(h.e.events.Pop())
	}
	h.e.handle(max(at, h.e.now), event{})
}

// Issue gives a request to the client that AwaitClient found.
func (h *Host) Issue(r *trace.Request) Served {
	d, before := h.e.devices[r.Device], h.e.meter.tally
	accesses, misses := d.accesses, d.misses
	h.e.issue(r)
	return Served{
		Latency: time.Duration(h.e.meter.waited - before.waited),
		Failed:  h.e.meter.errors > before.errors,
		Hits:    d.accesses - accesses - (d.misses - misses),
		Misses:  d.misses - misses,
	}
}

// Partition describes a device's partition now.
func (h *Host) Partition(device int) Partition { return h.e.partition(device) }
