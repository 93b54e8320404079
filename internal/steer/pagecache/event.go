package pagecache

import (
	"errors"
	"os"
	"time"
	"unsafe"
)

// Kind says what happened to a run of pages.
type Kind uint8

// These mirror the kinds in probe.c.
const (
	Missed    Kind = iota // a read or a fault brought them in, or read-ahead did
	Written               // a write brought them in
	Used                  // a program read or mapped them, for the first time or again
	Reclaimed             // the kernel evicted them to make room
	Discarded             // they went for another reason, such as a deletion or advice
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
	// Weight is how many uses a sampled one stands for.
	Weight uint32
	Kind   Kind
	// Order is the logarithm of the pages in the run's largest folio.
	Order uint8
	// Mapped is set if some program has mapped the file.
	Mapped bool
}

// Wait returns at the deadline, or sooner if events need attention. The next
// call of [Probe.Drain] hands them over.
func (p *Probe) Wait(deadline time.Time) error {
	p.reader.SetDeadline(deadline)
	err := p.reader.ReadInto(&p.record)
	p.holding = err == nil
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}

// Drain calls handle for each event that is waiting. It never blocks, and ends
// even if events keep coming. The event is valid only during the call.
func (p *Probe) Drain(handle func(*Event)) {
	for left := p.reader.BufferSize() / int(unsafe.Sizeof(Event{})); p.holding; left-- {
		handle((*Event)(unsafe.Pointer(unsafe.SliceData(p.record.RawSample))))
		p.holding = left > 0 && p.reader.AvailableBytes() > 0 && p.reader.ReadInto(&p.record) == nil
	}
}
