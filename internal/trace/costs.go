package trace

import (
	"encoding/binary"
	"time"
)

// Costs are what a recorder measured of its host. Each is 0 if it could not.
type Costs struct {
	// Probe is the time that recording added to each read.
	Probe time.Duration
	// RecorderBytes is the memory that the recorder took from the kernel's cache.
	RecorderBytes int64
	Mount         MountCosts
}

// MountCosts are the times that Ballast's mount adds to a program's calls.
type MountCosts struct {
	// Open is for opening a file, describing it and closing it.
	Open time.Duration
	// Read is for a page that the daemon has and the kernel lacks, and Write for any
	// page. Each further MiB of either takes CopyMiB.
	Read, Write, CopyMiB time.Duration
	// DaemonBytes is the memory that the daemon takes beside its cache.
	DaemonBytes int64
}

func (c *Costs) fields() []*int64 {
	m := &c.Mount
	return []*int64{(*int64)(&c.Probe), (*int64)(&m.Open), (*int64)(&m.Read), (*int64)(&m.Write), (*int64)(&m.CopyMiB), &m.DaemonBytes, &c.RecorderBytes}
}

// Costs records what was measured of the host. None may be negative.
func (w *Writer) Costs(c Costs) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.err != nil {
		return w.err
	}
	var body []byte
	for _, field := range c.fields() {
		body = binary.AppendUvarint(body, uint64(*field))
	}
	w.appendMetadata(tagCosts, body)
	return w.flushIfFull()
}

func (d *recordedDecoder) noteCosts(body *varints) {
	const most = 1 << 36 // over a minute, or 64 GiB
	for _, field := range d.ledger.costs.fields() {
		value := body.unsigned()
		*field, body.broken = int64(value), body.broken || value > most
	}
}
