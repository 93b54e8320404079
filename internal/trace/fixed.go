package trace

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"
)

// These are the record sizes of the binary formats that have no magic number.
const (
	oracleBytes = 24
	vscsi1Bytes = 32
	vscsi2Bytes = 40

	sectorBytes = 512
)

var le = binary.LittleEndian

// allRecords reports whether head has a record, and every one is plausible.
func allRecords(head []byte, size int, plausible func(record []byte) bool) bool {
	for i := 0; i+size <= len(head); i += size {
		if !plausible(head[i : i+size]) {
			return false
		}
	}
	return len(head) >= size
}

// isOracle recognises oracleGeneral by each record's last field, which is the
// object's next use or a value for "never".
func isOracle(head []byte) bool {
	return allRecords(head, oracleBytes, func(record []byte) bool {
		next := int64(le.Uint64(record[16:]))
		return next == -1 || next == math.MaxInt64 || next > 0 && next < 1<<35 || next == 0 && le.Uint32(record[12:]) > 0
	})
}

// An oracleDecoder reads libCacheSim's oracleGeneral.
type oracleDecoder struct {
	in     *input
	ledger *ledger
}

func openOracle(in *input, l *ledger) (decoder, error) { return &oracleDecoder{in, l}, nil }

func (d *oracleDecoder) read(batch []Request) (int, error) {
	data, err := d.in.records(oracleBytes)
	n := min(len(batch), len(data)/oracleBytes)
	for i := range batch[:n] {
		record := data[i*oracleBytes:][:oracleBytes]
		batch[i] = Request{Time: time.Duration(le.Uint32(record)) * time.Second}
		d.ledger.setPages(&batch[i], le.Uint64(record[4:]), 1)
	}
	d.in.skip(n * oracleBytes)
	return n, err
}

// A vscsiLayout locates the fields that differ between VMware's two versions.
// The two-byte command is followed by two more bytes, of which the upper is the
// version.
type vscsiLayout struct {
	version               byte
	size, command, length int
}

var vscsiLayouts = []vscsiLayout{
	{version: 1, size: vscsi1Bytes, command: 12, length: 4},
	{version: 2, size: vscsi2Bytes, command: 0, length: 8},
}

func (v vscsiLayout) matches(record []byte) bool {
	return record[v.command+1] == 0 && record[v.command+3] == v.version
}

func isVscsi(head []byte) bool {
	v1, v2 := vscsiLayouts[0], vscsiLayouts[1]
	return allRecords(head, v1.size, v1.matches) || allRecords(head, v2.size, v2.matches)
}

type vscsiDecoder struct {
	vscsiLayout
	in     *input
	number int64
}

func openVscsi(in *input, _ *ledger) (decoder, error) {
	head, _ := in.Peek(4 * vscsi2Bytes)
	d := &vscsiDecoder{vscsiLayout: vscsiLayouts[0], in: in}
	if v2 := vscsiLayouts[1]; allRecords(head, v2.size, v2.matches) {
		d.vscsiLayout = v2
	}
	return d, nil
}

func (d *vscsiDecoder) read(batch []Request) (n int, err error) {
	data, err := d.in.records(d.size)
	used := 0
	for ; n < len(batch) && used+d.size <= len(data); used += d.size {
		record := data[used:][:d.size]
		d.number++
		if !d.matches(record) {
			return n, fmt.Errorf("%s: record %d is not a vscsi record of version %d", d.in.name, d.number, d.version)
		}
		op, length := scsiOp(record[d.command]), uint64(le.Uint32(record[d.length:]))
		if op == opOther || length == 0 {
			continue
		}
		r := &batch[n]
		*r = Request{Time: time.Duration(le.Uint64(record[24:])) * time.Microsecond, Write: op == opWrite}
		if d.version == 2 {
			r.Latency = max(time.Duration(le.Uint64(record[32:]))*time.Microsecond, 0)
		}
		if err := r.setExtent(scale(le.Uint64(record[16:]), sectorBytes), length); err != nil {
			return n, fmt.Errorf("%s: record %d: %w", d.in.name, d.number, err)
		}
		n++
	}
	d.in.skip(used)
	return n, err
}
