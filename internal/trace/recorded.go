package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/klauspost/compress/zstd"
)

// A recordedDecoder reads what a Writer wrote. It never waits for more input
// while it has requests to return, so it can follow a live stream.
type recordedDecoder struct {
	in      *input
	ledger  *ledger
	zstd    *zstd.Decoder
	packed  []byte
	block   []byte
	rest    varints
	blocks  int
	ended   bool
	start   time.Duration
	devices []recordedDevice
	last    Request // the previous request, with the file's own numbers
	client  int64   // this trace's number for last.Client, or -1 if not looked up yet
}

// A recordedDevice gets its number at its first request, so that Info leaves out
// idle devices.
type recordedDevice struct {
	name   []byte
	number uint32
	used   bool
}

var errBadRecord = errors.New("a record is malformed")

func openRecorded(in *input, l *ledger) (decoder, error) {
	head, err := in.Peek(len(recordedMagic) + 2)
	if err != nil {
		in.cut = true
		return nil, errNoRequests
	}
	if !in.startsWith(recordedMagic) {
		return nil, fmt.Errorf("%s: this is not a trace that Ballast recorded", in.name)
	}
	if version := binary.LittleEndian.Uint16(head[len(recordedMagic):]); version != recordedVersion {
		return nil, fmt.Errorf("%s: the trace has format version %d and this ballast reads version %d; upgrade ballast", in.name, version, recordedVersion)
	}
	in.skip(len(head))
	d := &recordedDecoder{in: in, ledger: l}
	if d.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxBlockBytes)); err != nil {
		return nil, err
	}
	in.closers = append(in.closers, d.zstd.Close)
	// The first record gives the layer, which Info reports from the start.
	if err := d.nextBlock(); errors.Is(err, io.EOF) {
		return nil, errNoRequests
	} else if err != nil {
		return nil, err
	}
	if len(d.rest.data) == 0 || d.rest.tag() != tagStart || d.readMetadata(tagStart) != nil {
		return nil, d.damaged(errBadRecord)
	}
	return d, nil
}

func (d *recordedDecoder) damaged(err error) error {
	return fmt.Errorf("%s: block %d is damaged: %w", d.in.name, d.blocks, err)
}

func (d *recordedDecoder) read(batch []Request) (int, error) {
	if d.ended {
		return 0, d.end()
	}
	if len(d.rest.data) == 0 {
		return 0, d.nextBlock()
	}
	n := 0
	for n < len(batch) && len(d.rest.data) > 0 && !d.ended {
		if tag := d.rest.tag(); tag&tagRequest == 0 {
			if err := d.readMetadata(tag); err != nil {
				return n, d.damaged(err)
			}
		} else if err := d.request(tag, &batch[n]); err != nil {
			return n, d.damaged(err)
		} else {
			n++
		}
	}
	return n, nil
}

func (d *recordedDecoder) end() error {
	// A socket may stay open after the end, so a stream is not read further.
	if d.in.size >= 0 || d.in.Buffered() > 0 {
		if more, _ := d.in.Peek(1); len(more) > 0 {
			d.ledger.warn("%s: data after the end of the recording was ignored; name each recording as a file of its own", d.in.name)
		}
	}
	return io.EOF
}

func (d *recordedDecoder) nextBlock() error {
	d.blocks++
	head, err := d.in.Peek(4)
	if err != nil {
		return d.cutShort(err)
	}
	size := binary.LittleEndian.Uint32(head)
	if size == 0 { // A crash can leave zeros at the end of a file.
		return d.cutShort(io.EOF)
	}
	if size > maxBlockBytes {
		return d.damaged(errors.New("its length is over 1 MiB"))
	}
	d.in.skip(len(head))
	d.packed = slices.Grow(d.packed[:0], int(size))[:size]
	if _, err := io.ReadFull(d.in, d.packed); err != nil {
		return d.cutShort(err)
	}
	if d.block, err = d.zstd.DecodeAll(d.packed, d.block[:0]); err != nil {
		return d.damaged(err)
	}
	d.rest, d.last, d.client = varints{data: d.block}, Request{}, -1
	return nil
}

func (d *recordedDecoder) cutShort(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		d.in.cut = true
		return io.EOF
	}
	return d.in.wrap(err)
}

func (d *recordedDecoder) request(tag byte, r *Request) error {
	v, last := &d.rest, &d.last
	device := v.unsigned()
	last.Time += time.Duration(v.signed())
	last.Offset += last.Length + v.signed()
	last.Length = int64(v.unsigned())
	last.Latency = time.Duration(v.unsigned())
	if tag&flagObject != 0 {
		last.Object = v.unsigned()
	}
	if tag&flagClient != 0 {
		client := v.unsigned()
		last.Client, d.client, v.broken = uint32(client), -1, v.broken || client > math.MaxUint32
	}
	if v.broken || tag&^(tagRequest|flagWrite|flagObject|flagClient) != 0 ||
		device >= uint64(len(d.devices)) || last.Length == 0 || last.Latency < 0 {
		return errBadRecord
	}
	if err := checkExtent(uint64(last.Offset), uint64(last.Length)); err != nil {
		return err
	}
	if d.client < 0 {
		var name [4]byte
		binary.LittleEndian.PutUint32(name[:], last.Client)
		d.client = int64(d.ledger.clients.number(name[:]))
	}
	known := &d.devices[device]
	if !known.used {
		var err error
		if known.number, err = d.ledger.device(known.name); err != nil {
			return err
		}
		known.used = true
	}
	r.Time, r.Latency, r.Offset, r.Length, r.Object = d.start+last.Time, last.Latency, last.Offset, last.Length, last.Object
	r.Device, r.Client, r.Write = known.number, uint32(d.client), tag&flagWrite != 0
	return nil
}

// readMetadata reads a record that is not a request. It skips unknown tags.
func (d *recordedDecoder) readMetadata(tag byte) error {
	size := d.rest.unsigned()
	if d.rest.broken || size > uint64(len(d.rest.data)) {
		return errBadRecord
	}
	body := varints{data: d.rest.data[:size]}
	d.rest.data = d.rest.data[size:]
	switch tag {
	case tagStart:
		if layer := body.unsigned(); layer <= uint64(LayerPageCache) {
			d.ledger.layer = Layer(layer)
		}
		d.start = time.Duration(body.signed())
	case tagDevice:
		if len(d.devices) == MaxDevices {
			return errTooManyDevices
		}
		if size > maxNameBytes {
			return errBadRecord
		}
		d.devices = append(d.devices, recordedDevice{name: slices.Clone(body.data)})
	case tagLost:
		d.ledger.lost += body.unsigned()
	case tagOrigin:
		d.noteOriginReads(&body)
	case tagFileSystem:
		d.noteFileSystem(&body)
	case tagCosts:
		d.noteCosts(&body)
	case tagEnd:
		d.ended = true
	}
	if body.broken {
		return errBadRecord
	}
	return nil
}

// varints reads varints from data, and remembers whether the data ran out.
type varints struct {
	data   []byte
	broken bool
}

func (v *varints) tag() byte {
	tag := v.data[0]
	v.data = v.data[1:]
	return tag
}

func (v *varints) unsigned() uint64 {
	value, n := binary.Uvarint(v.data)
	if n <= 0 {
		v.broken = true
		return 0
	}
	v.data = v.data[n:]
	return value
}

func (v *varints) signed() int64 {
	value := v.unsigned()
	return int64(value>>1) ^ -int64(value&1)
}
