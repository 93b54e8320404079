package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"
)

// The recorded format, which the package comment specifies.
const (
	recordedMagic   = "\x89BALLAST\r\n"
	recordedVersion = 1

	maxBlockBytes = 1 << 20
	maxNameBytes  = 4096

	tagStart      = 0x01
	tagDevice     = 0x02
	tagLost       = 0x03
	tagEnd        = 0x04
	tagOrigin     = 0x05
	tagFileSystem = 0x06
	tagCosts      = 0x07
	tagRequest    = 0x80

	flagWrite  = 0x01
	flagObject = 0x02
	flagClient = 0x04
)

const (
	blockBytes    = 128 << 10
	flushInterval = time.Second
)

// A Layer says where a trace was recorded.
type Layer uint8

const (
	// LayerUnknown is the layer of every format that does not say.
	LayerUnknown Layer = iota
	// LayerBlock lies below the kernel's page cache: the trace holds its misses only.
	LayerBlock
	// LayerDaemon is Ballast's front end: the trace holds its hits and misses.
	LayerDaemon
	// LayerPageCache is the kernel's page cache: the trace holds its hits and misses.
	LayerPageCache
)

// A Header describes a recording.
type Header struct {
	Layer Layer
	// Start is the moment from which the requests' times count.
	Start time.Time
}

// A Writer records a trace to a file or a stream. Whatever it is given goes
// out within a second, so a recording that is cut short still opens. It is safe
// for concurrent use. Once the output has failed, every call returns that error.
type Writer struct {
	mu      sync.Mutex
	out     io.Writer
	encoder *zstd.Encoder
	timer   *time.Timer
	devices names
	block   []byte
	packed  []byte
	last    Request // the previous request of the block, which the next is encoded relative to
	err     error
}

var errWriterClosed = errors.New("the trace is closed")

// NewWriter starts a recording on out.
func NewWriter(out io.Writer, header Header) (*Writer, error) {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(blockBytes), zstd.WithAllLitEntropyCompression(true))
	if err != nil {
		return nil, err
	}
	if _, err := out.Write(binary.LittleEndian.AppendUint16([]byte(recordedMagic), recordedVersion)); err != nil {
		return nil, err
	}
	var start int64
	if !header.Start.IsZero() {
		start = header.Start.UnixNano()
	}
	w := &Writer{out: out, encoder: encoder}
	w.timer = time.AfterFunc(flushInterval, func() { _ = w.Flush() }) // The next call reports a failure.
	w.mu.Lock()
	defer w.mu.Unlock()
	w.appendMetadata(tagStart, binary.AppendVarint([]byte{byte(header.Layer)}, start))
	if err := w.flush(); err != nil {
		return nil, err
	}
	return w, nil
}

// Device returns the number by which requests refer to the named device,
// adding it if it is new. Devices may be added at any time.
func (w *Writer) Device(name string) (uint32, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if number, ok := w.devices.numbers[name]; ok || w.err != nil {
		return number, w.err
	}
	if len(name) > maxNameBytes {
		return 0, fmt.Errorf("a device's name is %d bytes long; a trace allows %d", len(name), maxNameBytes)
	}
	if len(w.devices.list) == MaxDevices {
		return 0, errTooManyDevices
	}
	w.appendMetadata(tagDevice, []byte(name))
	return w.devices.number([]byte(name)), w.flushIfFull()
}

// Write records a request, whose Time counts from the header's Start. Times
// need not rise, and Client and Object may be any number. A request without
// data, such as a flush, is left out.
func (w *Writer) Write(r Request) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil || r.Length == 0 {
		return w.err
	}
	if int(r.Device) >= len(w.devices.list) {
		return fmt.Errorf("device %d was not added to the trace", r.Device)
	}
	if err := checkExtent(uint64(r.Offset), uint64(r.Length)); err != nil {
		return err
	}
	tag := byte(tagRequest)
	if r.Write {
		tag |= flagWrite
	}
	if r.Object != w.last.Object {
		tag |= flagObject
	}
	if r.Client != w.last.Client {
		tag |= flagClient
	}
	w.begin(tag)
	b := binary.AppendUvarint(w.block, uint64(r.Device))
	b = binary.AppendVarint(b, int64(r.Time-w.last.Time))
	b = binary.AppendVarint(b, r.Offset-(w.last.Offset+w.last.Length))
	b = binary.AppendUvarint(b, uint64(r.Length))
	b = binary.AppendUvarint(b, uint64(max(r.Latency, 0)))
	if tag&flagObject != 0 {
		b = binary.AppendUvarint(b, r.Object)
	}
	if tag&flagClient != 0 {
		b = binary.AppendUvarint(b, uint64(r.Client))
	}
	w.block, w.last = b, r
	return w.flushIfFull()
}

// Lost records that count more requests happened here but were not captured.
func (w *Writer) Lost(count uint64) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil || count == 0 {
		return w.err
	}
	w.appendMetadata(tagLost, binary.AppendUvarint(nil, count))
	return w.flushIfFull()
}

// Flush sends what is buffered.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.flush()
}

// Close marks the recording as complete. It does not close the output.
func (w *Writer) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if errors.Is(w.err, errWriterClosed) {
		return nil
	}
	w.appendMetadata(tagEnd, nil)
	w.timer.Stop()
	if err := w.flush(); err != nil {
		return err
	}
	w.err = errWriterClosed
	return nil
}

func (w *Writer) begin(tag byte) {
	if len(w.block) == 0 {
		w.timer.Reset(flushInterval)
	}
	w.block = append(w.block, tag)
}

// appendMetadata appends a record that is not a request.
func (w *Writer) appendMetadata(tag byte, body []byte) {
	w.begin(tag)
	w.block = append(binary.AppendUvarint(w.block, uint64(len(body))), body...)
}

func (w *Writer) flushIfFull() error {
	if len(w.block) < blockBytes {
		return nil
	}
	return w.flush()
}

func (w *Writer) flush() error {
	if w.err != nil || len(w.block) == 0 {
		return w.err
	}
	w.packed = w.encoder.EncodeAll(w.block, append(w.packed[:0], 0, 0, 0, 0))
	binary.LittleEndian.PutUint32(w.packed, uint32(len(w.packed)-4))
	_, w.err = w.out.Write(w.packed)
	w.block, w.last = w.block[:0], Request{}
	return w.err
}
