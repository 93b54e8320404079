package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/internal/text/printable"
)

// Options adjust how a trace is read. The zero value suits most traces.
type Options struct {
	// Format is one of Formats. When empty, the content decides.
	Format string
	// PageSize is the size of a block in formats that carry ids only. Zero means 4096.
	PageSize int64
	// Units is the unit of a table's offsets and sizes: "bytes", "sectors", or one for
	// each, as in "sectors,bytes". When empty, the layout and the content decide.
	Units string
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
	// Origins holds, by device name, the daemon's reads of each source.
	Origins map[string]OriginReads
	// FileSystems holds, by device name, the file system that each device had mounted.
	FileSystems map[string]FileSystem
	// Costs holds what the recorder measured of its host.
	Costs Costs
	// SkippedLines counts the lines that Options.SkipBadLines passed over.
	SkippedLines int64
	// LostEvents counts the requests that the recorder failed to capture.
	LostEvents uint64
	// Warnings are single lines to show to the user. They cover the two counts above.
	Warnings []string
}

// A decoder is like a Source, with looser rules. It may return requests together
// with an error, or return neither, and its times need not start at zero.
type decoder interface {
	read(batch []Request) (int, error)
}

// A Reader is a Source that reads one or more files as one trace.
type Reader struct {
	ledger   *ledger
	inputs   []*input
	format   format
	decoder  decoder
	progress atomic.Int64
	started  bool
	origin   time.Duration
	err      error
}

// Open recognises the files at paths, where "-" is standard input. They must
// share a format. Files whose times come from a common clock are merged by
// time; others follow one another.
func Open(paths []string, options Options) (*Reader, error) {
	options.PageSize = cmp.Or(options.PageSize, 4096)
	options.Format = strings.ToLower(options.Format)
	if options.Format == "auto" {
		options.Format = ""
	}
	if options.Stdin == nil {
		options.Stdin = os.Stdin
	}
	switch dash := slices.Index(paths, "-"); {
	case len(paths) == 0:
		return nil, errors.New("no trace was named")
	case dash >= 0 && slices.Contains(paths[dash+1:], "-"):
		return nil, errors.New("standard input can be read only once")
	case options.PageSize < 0 || options.PageSize > MaxRequestBytes:
		return nil, fmt.Errorf("a page of %d bytes is not between 1 byte and 1 GiB", options.PageSize)
	case options.Format != "" && !slices.Contains(Formats(), options.Format):
		return nil, fmt.Errorf("unknown trace format %q; choose from %s", options.Format, strings.Join(Formats(), ", "))
	}
	if _, _, err := parseUnits(options.Units); err != nil {
		return nil, err
	}
	r := &Reader{ledger: &ledger{options: options}}
	if err := r.open(withPerCPUFiles(paths, r.ledger)); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Reader) open(paths []string) error {
	var decoders []decoder
	var first string
	for _, path := range paths {
		in, err := openInput(path, r.ledger.options.Stdin, &r.progress)
		if err != nil {
			return err
		}
		r.inputs = append(r.inputs, in)
		found, d, err := recognise(in, r.ledger)
		switch {
		case errors.Is(err, errNoRequests):
			if !perCPUFile.MatchString(path) { // An idle CPU leaves an empty file.
				r.ledger.warn("%s holds no requests", in.name)
			}
			continue
		case err != nil:
			return err
		case decoders == nil:
			r.format, first = found, in.name
		case found.name != r.format.name:
			return fmt.Errorf("%s is in the format %s but %s is in %s; read them separately", first, r.format.name, in.name, found.name)
		}
		if found.oneDevice {
			r.ledger.devices.number([]byte("0"))
		}
		r.format.oneDevice = r.format.oneDevice && found.oneDevice
		r.format.commonClock = r.format.commonClock && found.commonClock
		decoders = append(decoders, d)
	}
	repeated := len(slices.Compact(slices.Sorted(slices.Values(paths)))) < len(paths)
	if len(decoders) == 0 {
		return r.emptyError()
	}
	if r.ledger.options.Units != "" && !r.ledger.hasUnits {
		r.ledger.warn("--units was ignored, since the units of this %s trace are fixed", r.format.name)
	}
	if len(decoders) > 1 && r.format.commonClock && !repeated {
		decoders = []decoder{newMerge(decoders)}
	}
	if r.format.blockEvents {
		for i, d := range decoders {
			decoders[i] = &eventMatcher{events: d}
		}
	}
	r.decoder = &sequence{decoders: decoders}
	if len(decoders) == 1 {
		r.decoder = decoders[0]
	}
	return nil
}

var errNoRequests = errors.New("the trace holds no reads or writes")

func (r *Reader) emptyError() error {
	var names []string
	for _, in := range r.inputs {
		names = append(names, in.name)
	}
	var cause string
	if r.ledger.skipped > 0 {
		cause = "; " + r.ledger.skippedWarning()
	} else if slices.ContainsFunc(r.inputs, func(in *input) bool { return in.cut }) {
		cause = "; it is cut short before the first"
	}
	return fmt.Errorf("%s: %w%s", strings.Join(names, ", "), errNoRequests, cause)
}

// Read implements Source. A trace without requests is an error.
func (r *Reader) Read(batch []Request) (int, error) {
	n := 0
	for n == 0 && r.err == nil && len(batch) > 0 {
		n, r.err = r.decoder.read(batch)
	}
	if n == 0 {
		if !r.started && errors.Is(r.err, io.EOF) {
			r.err = r.emptyError()
		}
		return 0, r.err
	}
	if !r.started {
		r.started, r.origin = true, batch[0].Time
	}
	for i := range batch[:n] {
		batch[i].Time = max(batch[i].Time-r.origin, 0)
	}
	return n, nil
}

// Info describes what has been read so far. It must not be called during Read.
func (r *Reader) Info() Info {
	l := r.ledger
	warnings := slices.Clone(l.warnings)
	for _, in := range r.inputs {
		if in.cut {
			warnings = append(warnings, in.name+" is cut short; it was read as far as it goes")
		}
	}
	if name, found := l.strayDevice(); found && r.format.name != recordedFormat.name {
		warnings = append(warnings, quote([]byte(name))+" counts as a device, though the other devices are numbers")
	}
	if l.skipped > 0 {
		warnings = append(warnings, l.skippedWarning())
	}
	if l.unanswered > 0 {
		warnings = append(warnings, fmt.Sprintf("requests left out because their operation is blank: %d", l.unanswered))
	}
	if l.lost > 0 {
		warnings = append(warnings, fmt.Sprintf("events lost while recording: %d", l.lost))
	}
	for i := range warnings {
		warnings[i] = printable.Line(warnings[i])
	}
	return Info{
		Format:       r.format.name,
		Devices:      slices.Clip(l.devices.list),
		OneDevice:    r.format.oneDevice,
		Clients:      len(l.clients.list),
		Layer:        l.layer,
		Origins:      l.origins,
		FileSystems:  l.fileSystems,
		Costs:        l.costs,
		SkippedLines: l.skipped,
		LostEvents:   l.lost,
		Warnings:     warnings,
	}
}

// Progress returns the bytes read from the files, as stored, and their total,
// which is zero if one is a stream. It may be called from any goroutine.
func (r *Reader) Progress() (read, total int64) {
	for _, in := range r.inputs {
		if in.size < 0 {
			return r.progress.Load(), 0
		}
		total += in.size
	}
	return r.progress.Load(), total
}

// Close releases the files. It leaves standard input open.
func (r *Reader) Close() error {
	for _, in := range r.inputs {
		in.close()
	}
	r.err = os.ErrClosed
	return nil
}
