package trace

import (
	"encoding/binary"
	"time"
)

// OriginReads sums up a daemon's reads of one device's source. The requests in a
// daemon's trace have no latencies, because most never reach the source.
type OriginReads struct {
	Count, Bytes uint64
	Waited       time.Duration
	// Cost is the daemon's latest estimate of what a miss costs. It is known even if
	// nothing missed during the recording.
	Cost time.Duration
}

// OriginReads records the reads of a device since the last call for it.
func (w *Writer) OriginReads(device uint32, reads OriginReads) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return w.err
	}
	var body []byte
	for _, field := range []uint64{uint64(device), reads.Count, reads.Bytes, uint64(reads.Waited), uint64(reads.Cost)} {
		body = binary.AppendUvarint(body, field)
	}
	w.appendMetadata(tagOrigin, body)
	return w.flushIfFull()
}

func (d *recordedDecoder) noteOriginReads(body *varints) {
	device := body.unsigned()
	more := OriginReads{body.unsigned(), body.unsigned(), time.Duration(body.unsigned()), time.Duration(body.unsigned())}
	if device >= uint64(len(d.devices)) || more.Waited < 0 || more.Cost < 0 {
		body.broken = true
		return
	}
	if d.ledger.origins == nil {
		d.ledger.origins = map[string]OriginReads{}
	}
	name := string(d.devices[device].name)
	sum := d.ledger.origins[name]
	d.ledger.origins[name] = OriginReads{sum.Count + more.Count, sum.Bytes + more.Bytes, sum.Waited + more.Waited, more.Cost}
}
