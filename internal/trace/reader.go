package trace

import (
	"errors"
	"fmt"
	"io"
)

// Options adjust how a trace is read. The zero value suits most traces.
type Options struct {
	// Format is one of Formats. When empty, the content decides.
	Format string
	// PageSize is the size of a block in formats that carry ids only. Zero means 4096.
	PageSize int64
	// SkipBadLines counts broken lines instead of failing at the first.
	SkipBadLines bool
	// Stdin is read for the path "-", and may be a socket. Nil means os.Stdin.
	Stdin io.Reader
}

// Info describes what a Reader has read so far. It is complete after io.EOF.
type Info struct {
	Format string
	// Devices holds the name of each Request.Device. See also NaturalOrder.
	Devices []string
	// OneDevice is set from the start if the format cannot name a second device.
	OneDevice bool
	// Clients is the number of distinct clients, or zero if the format has none.
	Clients int
	Layer   Layer
	// SkippedLines counts the lines that Options.SkipBadLines passed over.
	SkippedLines int64
	// LostEvents counts the requests that the recorder failed to capture.
	LostEvents uint64
	// Warnings are single lines to show to the user. They cover the two counts above.
	Warnings []string
}

var errTooManyDevices = fmt.Errorf("the trace has more than %d devices, which is the limit", MaxDevices)

// A Reader is a Source that reads one or more files as one trace.
type Reader struct{ info Info }

// Formats lists the names that Options.Format accepts.
func Formats() []string { return nil }

// Open recognises the files at paths, where "-" is standard input.
func Open(paths []string, options Options) (*Reader, error) {
	return nil, errors.New("no trace format is registered")
}

// Read implements Source. A trace without requests is an error.
func (r *Reader) Read(batch []Request) (int, error) { return 0, io.EOF }

// Info must not be called during Read.
func (r *Reader) Info() Info { return r.info }

// Progress returns the bytes read from the files, as stored, and their total,
// which is zero if one is a stream. It may be called from any goroutine.
func (r *Reader) Progress() (read, total int64) { return 0, 0 }

// Close releases the files.
func (r *Reader) Close() error { return nil }
