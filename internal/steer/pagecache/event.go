package pagecache

import (
	"errors"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"
)

// Kind says what happened to a run of pages.
type Kind uint8

// These mirror the kinds in probe.c.
const (
	Missed    Kind = iota // a read or a fault brought them in, or read-ahead did
	Written               // a write brought them in
	Used                  // a program read or mapped them, for the first time or again
	Reclaimed             // the kernel evicted them to make room
	Discarded             // they went for another reason, such as a deletion or a program's advice
	Dropped               // they went on this process's advice
	saturated             // a CPU has had its reads for this tick
)

// Inode is the kernel's address of a file's inode. It identifies the file for
// as long as that has pages in the cache.
type Inode uint64

// Event describes a run of adjacent pages. Its layout is that of struct event.
type Event struct {
	Inode Inode
	// File stays the same when the inode leaves memory and comes back.
	File  uint64
	First uint64
	// Time is on the monotonic clock, and set only with [Options.EveryRead].
	Time       time.Duration
	Pages      uint32
	FileSystem uint32
	// Weight is how many uses a sampled one stands for. It is 0 for a use that
	// is sent only because of [Pace.ShadowMask].
	Weight uint32
	Kind   Kind
	// Order is the logarithm of the pages in the run's largest folio.
	Order uint8
	// Mapped is set if some program has mapped the file.
	Mapped bool
	// Sequential is set for a use that begins where the last one ended.
	Sequential bool
}

// Wait returns at the deadline, or sooner if events need attention. It waits in
// Go's own poller: a blocking system call would keep the runtime's monitor
// thread awake, which costs more than all the rest.
func (p *Probe) Wait(deadline time.Time) error {
	if err := p.bell.SetReadDeadline(deadline); err != nil {
		return err
	}
	conn, err := p.bell.SyscallConn()
	if err != nil {
		return err
	}
	woken := p.reader.AvailableBytes() > p.reader.BufferSize()/2
	err = conn.Read(func(uintptr) (done bool) {
		done, woken = woken, true
		return done
	})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}

// Drain calls handle for each event that is waiting. It never blocks, and ends
// even if events keep coming. The event is valid only during the call.
func (p *Probe) Drain(handle func(*Event)) {
	for left := p.reader.BufferSize() / int(unsafe.Sizeof(Event{})); left > 0 && p.reader.AvailableBytes() > 0; left-- {
		// An error is the deadline, which has always passed, or the probe's closing.
		if p.reader.ReadInto(&p.record) != nil {
			continue
		}
		if event := (*Event)(unsafe.Pointer(unsafe.SliceData(p.record.RawSample))); event.Kind == saturated {
			notify(p.throttle.saturated)
		} else {
			handle(event)
		}
	}
}

// openEvents prepares to wait for events and to read them.
func (p *Probe) openEvents() error {
	events := p.objects.Maps[probeMapEvents]
	descriptor, err := unix.FcntlInt(uintptr(events.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	err = unix.SetNonblock(descriptor, true)
	p.bell = os.NewFile(uintptr(descriptor), "page cache events")
	if err != nil {
		return err
	}
	if p.reader, err = ringbuf.NewReader(events); err == nil {
		p.reader.SetDeadline(time.Now())
	}
	return err
}
