package record

import (
	"context"
	"io"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/trace"
)

// drainInterval is how often a tap is emptied. Polling spares each request the
// waking of a goroutine.
const drainInterval = 10 * time.Millisecond

// Fronted is a device behind a cache.
type Fronted struct {
	Name      string
	Partition *cache.Partition
	// HasFiles is set for a directory, whose objects must be told apart.
	HasFiles bool
	// Ignored keeps the device out of the trace.
	Ignored bool
}

// Tap records a cache's own requests, hits included.
type Tap struct {
	start  time.Time
	events chan event
	lost   atomic.Uint64

	list    func() []Fronted
	tapped  map[*cache.Partition]*tapped
	writer  *trace.Writer
	summary trace.Summary
}

type event struct {
	cache.Access
	at time.Duration
}

type tapped struct {
	Fronted
	number uint32 // in the trace and in the summary
	noted  cache.Counts
}

// NewTap returns a tap that holds up to bufferBytes of requests. list returns
// the devices, which may come and go.
func NewTap(list func() []Fronted, bufferBytes int) *Tap {
	return &Tap{
		start:   time.Now(),
		events:  make(chan event, max(bufferBytes/int(unsafe.Sizeof(event{})), 1)),
		list:    list,
		tapped:  map[*cache.Partition]*tapped{},
		summary: trace.Summary{Devices: []trace.DeviceSummary{}},
	}
}

// Observe suits [cache.Cache.Trace]. It never waits for the trace's reader: a
// request that finds the buffer full is counted as lost.
func (t *Tap) Observe(access cache.Access) {
	select {
	case t.events <- event{access, time.Since(t.start)}:
	default:
		t.lost.Add(1)
	}
}

// Run writes the trace until the context ends.
func (t *Tap) Run(ctx context.Context, out io.Writer) (_ trace.Summary, err error) {
	if t.writer, err = trace.NewWriter(out, trace.Header{Layer: trace.LayerDaemon, Start: t.start}); err != nil {
		return trace.Summary{}, err
	}
	err = t.follow(ctx)
	t.summary.Seconds = time.Since(t.start).Seconds()
	// Even after a failure, so that the writer's timer leaves out alone.
	if closeErr := t.writer.Close(); err == nil {
		err = closeErr
	}
	return t.summary, err
}

func (t *Tap) follow(ctx context.Context) error {
	drains, notes := time.Tick(drainInterval), time.Tick(lossInterval)
	err := t.meetDevices()
	for err == nil {
		select {
		case <-drains:
			err = t.drain()
		case <-notes:
			err = t.noteOriginReads()
		case <-ctx.Done():
			if err := t.drain(); err != nil {
				return err
			}
			return t.noteOriginReads()
		}
	}
	return err
}

func (t *Tap) meetDevices() (err error) {
	for _, device := range t.list() {
		if t.tapped[device.Partition] != nil {
			continue
		}
		d := &tapped{Fronted: device, noted: device.Partition.Stats().Counts}
		if t.tapped[device.Partition] = d; d.Ignored {
			continue
		}
		if d.number, err = t.writer.Device(d.Name); err != nil {
			return err
		}
		if int(d.number) == len(t.summary.Devices) { // or else the name has come back
			t.summary.Devices = append(t.summary.Devices, trace.DeviceSummary{Name: d.Name})
		}
	}
	return nil
}

func (t *Tap) drain() error {
	for range len(t.events) {
		if err := t.write(<-t.events); err != nil {
			return err
		}
	}
	lost := t.lost.Swap(0)
	t.summary.Lost += lost
	t.summary.Dropped += lost
	return t.writer.Lost(lost)
}

func (t *Tap) write(e event) error {
	if t.tapped[e.Partition] == nil {
		if err := t.meetDevices(); err != nil {
			return err
		}
	}
	d := t.tapped[e.Partition]
	switch {
	case d == nil: // it came and went while its request waited
		t.lost.Add(1)
		return nil
	case d.Ignored:
		return nil
	case e.Write:
		t.summary.Devices[d.number].Writes++
	default:
		t.summary.Devices[d.number].Reads++
	}
	t.summary.Requests++
	request := trace.Request{Time: e.at, Offset: e.Offset, Length: int64(e.Length), Device: d.number, Write: e.Write}
	if d.HasFiles {
		request.Object = uint64(e.Object)
	}
	return t.writer.Write(request)
}

func (t *Tap) noteOriginReads() error {
	for _, device := range t.list() {
		d := t.tapped[device.Partition]
		if d == nil || d.Ignored {
			continue
		}
		now := d.Partition.Stats()
		fresh := trace.OriginReads{
			Count: now.Reads - d.noted.Reads, Bytes: now.ReadBytes - d.noted.ReadBytes, Waited: now.ReadTime - d.noted.ReadTime, Cost: now.MissCost,
		}
		d.noted = now.Counts
		if err := t.writer.OriginReads(d.number, fresh); err != nil {
			return err
		}
	}
	return nil
}
