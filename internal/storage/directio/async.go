package directio

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A goroutine that blocks in pread keeps its processor until the runtime
// notices, so with few processors only a few requests reach the device at a
// time. Requests therefore go through the kernel's asynchronous I/O, and wait
// as goroutines. A lone request to a fast device does block, which is quicker
// by a wake-up.

const (
	// queueDepth bounds the process's asynchronous requests. Any more block.
	queueDepth = 256
	// slowTransfer is too long to keep a processor from other work.
	slowTransfer = time.Millisecond
)

type operation uint16

const (
	opRead  operation = 0 // IOCB_CMD_PREAD
	opWrite operation = 1 // IOCB_CMD_PWRITE

	notifyEventfd = 1 // IOCB_FLAG_RESFD
)

// iocb mirrors the kernel's struct iocb.
type iocb struct {
	data           uint64
	_              [2]uint32
	opcode         operation
	_              int16
	fd             uint32
	buffer, length uint64
	offset         int64
	_              uint64
	flags, eventfd uint32
}

// ioEvent mirrors the kernel's struct io_event.
type ioEvent struct {
	data, _   uint64
	result, _ int64
}

type slot struct {
	index   uint64
	request iocb
	list    [1]*iocb
	buffer  []byte // keeps it alive, and off any stack, while the kernel has its address
	result  chan int64
}

type queue struct {
	context uintptr
	eventfd int
	slots   [queueDepth]slot

	mu   sync.Mutex
	free []*slot
}

var (
	transfers   atomic.Int64 // in flight
	sharedQueue = sync.OnceValue(newQueue)
)

// transfer is one pread or pwrite on a descriptor with O_DIRECT.
func (f *File) transfer(op operation, fd int, p []byte, off int64) (int, error) {
	start := time.Now()
	defer func() {
		transfers.Add(-1)
		f.slow.Store(time.Since(start) > slowTransfer)
	}()
	if transfers.Add(1) > 1 || f.slow.Load() {
		if n, err := sharedQueue().transfer(op, fd, p, off); !errors.Is(err, errNotQueued) {
			return n, err
		}
	}
	if op == opWrite {
		return unix.Pwrite(fd, p, off)
	}
	return unix.Pread(fd, p, off)
}

var errNotQueued = errors.New("not queued")

// newQueue returns a queue without free slots if the kernel refuses one.
func newQueue() *queue {
	q := new(queue)
	var err error
	if q.eventfd, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return q
	}
	signal := os.NewFile(uintptr(q.eventfd), "eventfd")
	raw, err := signal.SyscallConn()
	if err != nil || signal.SetReadDeadline(time.Time{}) != nil || !q.setUp() { // a deadline needs the poller
		signal.Close()
		return q
	}
	for i := range q.slots {
		q.slots[i] = slot{index: uint64(i), result: make(chan int64, 1)}
		q.free = append(q.free, &q.slots[i])
	}
	go func() {
		events := new([queueDepth]ioEvent)
		// The poller is edge-triggered, so the eventfd's count need not be read.
		_ = raw.Read(func(uintptr) bool { // for as long as the process runs
			q.collect(events)
			return false
		})
	}()
	return q
}

func (q *queue) setUp() bool {
	_, _, errno := unix.Syscall(unix.SYS_IO_SETUP, queueDepth, uintptr(unsafe.Pointer(&q.context)), 0)
	return errno == 0
}

func (q *queue) collect(events *[queueDepth]ioEvent) {
	var noWait unix.Timespec
	n, _, errno := unix.RawSyscall6(unix.SYS_IO_GETEVENTS, q.context, 0, queueDepth,
		uintptr(unsafe.Pointer(events)), uintptr(unsafe.Pointer(&noWait)), 0)
	if errno != 0 { // interrupted, with nothing to collect
		return
	}
	for _, event := range events[:n] {
		q.slots[event.data].result <- event.result
	}
}

func (q *queue) transfer(op operation, fd int, p []byte, off int64) (int, error) {
	s := q.takeSlot()
	if s == nil {
		return 0, errNotQueued
	}
	defer q.giveSlot(s)
	s.buffer, s.list[0] = p, &s.request
	s.request = iocb{
		data: s.index, opcode: op, fd: uint32(fd), offset: off, flags: notifyEventfd, eventfd: uint32(q.eventfd),
		buffer: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))), length: uint64(len(p)),
	}
	if n, _, _ := unix.Syscall(unix.SYS_IO_SUBMIT, q.context, 1, uintptr(unsafe.Pointer(&s.list))); n != 1 {
		return 0, errNotQueued
	}
	result := <-s.result
	if result < 0 {
		return 0, unix.Errno(-result)
	}
	return int(result), nil
}

func (q *queue) takeSlot() *slot {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.free) == 0 {
		return nil
	}
	s := q.free[len(q.free)-1]
	q.free = q.free[:len(q.free)-1]
	return s
}

func (q *queue) giveSlot(s *slot) {
	s.buffer = nil
	q.mu.Lock()
	defer q.mu.Unlock()
	q.free = append(q.free, s)
}
