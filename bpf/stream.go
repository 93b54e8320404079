package bpf

import (
	"errors"
	"fmt"
	"io"
	"math/bits"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"
)

const (
	sectorBytes    = 512
	maxBufferBytes = 1 << 30
	// pollInterval is how often the reader looks for events. The kernel wakes it only
	// for a large backlog, because a wake-up for each request would cost more than the
	// rest of the probe.
	pollInterval = 50 * time.Millisecond
)

// Request is one finished read or write.
type Request struct {
	Disk           string
	Start          time.Time
	Queue, Service time.Duration // as in [Totals]
	Offset, Length int64         // in bytes, on the whole disk
	Write, Failed  bool
}

// Stream is a probe that also hands over each request as it finishes.
type Stream struct {
	*Probe
	reader  *ringbuf.Reader
	record  ringbuf.Record
	boot    time.Time // when the kernel's monotonic clock read zero
	stopped bool
}

// OpenStream is like [Open], with a buffer of at least bufferBytes between the
// kernel and the reader. A request takes 56 bytes there; one that finds no room
// is counted in [Stats.Dropped].
func OpenStream(bufferBytes int) (*Stream, error) {
	if bufferBytes < 1 || bufferBytes > maxBufferBytes {
		return nil, fmt.Errorf("a buffer of %d bytes is out of range: give up to 1 GiB", bufferBytes)
	}
	size := uint32(max(1<<bits.Len(uint(bufferBytes-1)), os.Getpagesize()))
	probe, err := open(func(spec *ebpf.CollectionSpec) error {
		spec.Maps["events"].MaxEntries = size
		return spec.Variables["wake_bytes"].Set(uint64(size / 4))
	})
	if err != nil {
		return nil, err
	}
	var uptime unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &uptime); err != nil {
		return nil, errors.Join(err, probe.Close())
	}
	boot := time.Now().Add(-time.Duration(uptime.Nano()))
	reader, err := ringbuf.NewReader(probe.objects.Maps["events"])
	if err != nil {
		return nil, errors.Join(err, probe.Close())
	}
	reader.SetDeadline(time.Now())
	return &Stream{Probe: probe, reader: reader, boot: boot}, nil
}

// Next waits for a request to finish. After Stop it returns those that are
// still buffered, and then [io.EOF]. Only one goroutine may call it at a time.
func (s *Stream) Next() (Request, error) {
	for !s.stopped {
		switch err := s.reader.ReadInto(&s.record); {
		case err == nil:
			return s.decode(s.record.RawSample), nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			s.reader.SetDeadline(time.Now().Add(pollInterval))
		case errors.Is(err, ringbuf.ErrFlushed):
			s.stopped = true
		default:
			return Request{}, err
		}
	}
	return Request{}, io.EOF
}

func (s *Stream) decode(sample []byte) Request {
	var event probeEvent
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&event)), unsafe.Sizeof(event)), sample)
	s.mu.RLock()
	defer s.mu.RUnlock()
	return Request{
		Disk:    s.names[event.Id],
		Start:   s.boot.Add(time.Duration(event.StartNs)),
		Queue:   time.Duration(event.QueueNs),
		Service: time.Duration(event.ServiceNs),
		Offset:  int64(event.Sector) * sectorBytes,
		Length:  int64(event.Bytes),
		Write:   event.Write != 0,
		Failed:  event.Failed != 0,
	}
}

// Stop ends the measurement. The statistics can be read until Close.
func (s *Stream) Stop() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for disk := range s.disks {
		_, _ = s.stats(disk) // This runs a last audit. Stats will report any error.
	}
	return errors.Join(s.detach(), s.reader.Flush())
}

// Close takes the probe out of the kernel, and interrupts Next.
func (s *Stream) Close() error { return errors.Join(s.reader.Close(), s.Probe.Close()) }
