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

// drainInterval is how often a tap's buffer is emptied. Polling saves waking a
// goroutine for each request.
const drainInterval = 10 * time.Millisecond

// ServedDevice is one of a daemon's devices.
type ServedDevice struct {
	Name      string
	Partition *cache.Partition
	// HasFiles is set for a directory device, whose requests must name their file.
	HasFiles bool
	// Ignored keeps the device out of the trace.
	Ignored bool
}

// Tap records a cache's own requests, hits included.
type Tap struct {
	start  time.Time
	events chan event
	lost   atomic.Uint64

	list    func() []ServedDevice
	tapped  map[*cache.Partition]*tapped
	writer  *trace.Writer
	summary trace.Summary
}

type event struct {
	cache.Access
	at time.Duration
}

type tapped struct {
	ServedDevice
	number uint32 // in the trace and in the summary
	noted  cache.Counts
}

// NewTap returns a tap that holds up to bufferBytes of requests. list returns
// the devices, which may come and go.
func NewTap(list func() []ServedDevice, bufferBytes int) *Tap {
	return &Tap{
		start:   time.Now(),
		events:  make(chan event, max(bufferBytes/int(unsafe.Sizeof(event{})), 1)),
		list:    list,
		tapped:  map[*cache.Partition]*tapped{},
		summary: trace.Summary{Devices: []trace.DeviceSummary{}},
	}
}

// Observe is the callback for [cache.Cache.Trace]. It never waits for the
// trace's reader: a request that finds the buffer full is counted as lost.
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
	// Close even after a failure, so that the writer's timer stops writing to out.
	if closeErr := t.writer.Close(); err == nil {
		err = closeErr
	}
	return t.summary, err
}

func (t *Tap) follow(ctx context.Context) error {
	drains, notes := time.Tick(drainInterval), time.Tick(lossInterval)
	err := t.addNewDevices()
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

func (t *Tap) addNewDevices() (err error) {
	for _, device := range t.list() {
		if t.tapped[device.Partition] != nil {
			continue
		}
		d := &tapped{ServedDevice: device, noted: device.Partition.Stats().Counts}
		if t.tapped[device.Partition] = d; d.Ignored {
			continue
		}
		if d.number, err = t.writer.Device(d.Name); err != nil {
			return err
		}
		if int(d.number) == len(t.summary.Devices) { // A name that is added again keeps its old number.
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
		if err := t.addNewDevices(); err != nil {
			return err
		}
	}
	d := t.tapped[e.Partition]
	switch {
	case d == nil: // The device was added and removed while its request waited.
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
