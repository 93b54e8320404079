package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ballastcache/ballast/internal/sim/workload"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// Generated is the Summary.Format of a synthetic workload.
const Generated = "generated"

// InputOptions name a trace as the command line does.
type InputOptions struct {
	// Traces are either files and "-", or generators. Generators run one after another.
	Traces []string
	trace.Options
	// Seed and Nodes are for generators.
	Seed  uint64
	Nodes int
}

// Check reports a mistake that can be seen without opening a file.
func (o InputOptions) Check() error {
	generators := 0
	for _, name := range o.Traces {
		if strings.HasPrefix(name, workload.Prefix) {
			generators++
		}
	}
	switch format := strings.ToLower(o.Format); {
	case format != "" && format != "auto" && !slices.Contains(trace.Formats(), format):
		return fmt.Errorf("unknown trace format %q: choose from %s", o.Format, strings.Join(trace.Formats(), ", "))
	case generators == 0:
		return nil
	case generators < len(o.Traces):
		return errors.New("generators and files cannot be mixed: simulate them separately")
	}
	_, err := o.generator()
	return err
}

func (o InputOptions) generator() (*workload.Workload, error) {
	phases := strings.ReplaceAll(strings.Join(o.Traces, "/"), "/"+workload.Prefix, "/")
	return workload.New(phases, workload.Options{PageSize: o.PageSize, Seed: o.Seed, Nodes: o.Nodes})
}

// Summary holds the facts about a trace that do not depend on any cache.
type Summary struct {
	Names        []string `json:"names"`
	Format       string   `json:"format"`
	PageBytes    int64    `json:"page_bytes"`
	Requests     int64    `json:"requests"`
	Writes       int64    `json:"writes"`
	PageAccesses int64    `json:"page_accesses"`
	// WorkingSetPages is the number of distinct pages: an estimate, to about 1%,
	// unless WorkingSetExact is set.
	WorkingSetPages int64 `json:"working_set_pages"`
	WorkingSetBytes int64 `json:"working_set_bytes"`
	WorkingSetExact bool  `json:"working_set_exact"`
	// ColdMissRatio is the miss ratio of a cache without limit.
	ColdMissRatio float64  `json:"cold_miss_ratio"`
	SkippedLines  int64    `json:"skipped_lines"`
	Warnings      []string `json:"warnings,omitempty"`

	// Devices names each Request.Device, and Clients is 0 if the format has none.
	Devices []string `json:"-"`
	Clients int      `json:"-"`
	// Timings is indexed by Request.Device.
	Timings []Timings `json:"-"`
	// The rest are as in trace.Info.
	Layer       trace.Layer                  `json:"-"`
	Origins     map[string]trace.OriginReads `json:"-"`
	FileSystems map[string]trace.FileSystem  `json:"-"`
	Costs       trace.Costs                  `json:"-"`
	LostEvents  uint64                       `json:"-"`
}

// Input is a trace that can be replayed several times. Only Progress may be
// called during a Replay.
type Input struct {
	options InputOptions
	// next is the source for the coming pass. If it reads files, reader is the same source.
	next   trace.Source
	reader *trace.Reader
	spool  *spool
	// peeked is the start of the first pass, if recordsCosts has read it.
	peeked trace.List
	// devicesFixed means that summary.Devices was complete before any request was read.
	devicesFixed, surveyed bool
	summary                Summary

	passes, read atomic.Int64
	fraction     atomic.Uint64 // a float64's bits
}

// OpenInput recognises a trace. The caller closes it.
func OpenInput(options InputOptions) (*Input, error) {
	options.PageSize = cmp.Or(options.PageSize, 4*size.KiB)
	if err := options.Check(); err != nil {
		return nil, err
	}
	in := &Input{options: options, summary: Summary{Names: options.Traces, PageBytes: options.PageSize}}
	if err := in.open(); err != nil {
		return nil, err
	}
	if w, ok := in.next.(*workload.Workload); ok {
		in.summary.Format, in.devicesFixed = Generated, true
		for device := range w.Devices() {
			in.summary.Devices = append(in.summary.Devices, fmt.Sprint(device))
		}
	} else {
		info := in.reader.Info()
		in.summary.Format, in.summary.Devices, in.devicesFixed = info.Format, info.Devices, info.OneDevice
	}
	return in, nil
}

func (in *Input) open() (err error) {
	switch {
	case in.spool != nil:
		in.next = in.spool.source()
	case len(in.options.Traces) > 0 && strings.HasPrefix(in.options.Traces[0], workload.Prefix):
		in.next, err = in.options.generator()
	default:
		in.reader, err = trace.Open(in.options.Traces, in.options.Options)
		in.next = in.reader
	}
	return err
}

func (in *Input) closeFiles() {
	if in.reader != nil {
		in.reader.Close()
	}
	in.next, in.reader = nil, nil
}

// Close releases the files.
func (in *Input) Close() {
	in.closeFiles()
	if in.spool != nil {
		in.spool.file.Close()
	}
}

// PageBytes is the size of the pages that the summary counts.
func (in *Input) PageBytes() int64 { return in.options.PageSize }

// piped reports whether some file can be read only once.
func (in *Input) piped() bool {
	return slices.ContainsFunc(in.options.Traces, func(path string) bool {
		stat, err := os.Stat(path)
		return path == "-" || err == nil && !stat.Mode().IsRegular()
	})
}

// Replay passes the whole trace to use, which must read it to its end. Set again
// if another Replay may follow; a pipe is then copied to a temporary file.
func (in *Input) Replay(again bool, use func(trace.Source) error) (err error) {
	defer in.closeFiles()
	p := &pass{in: in}
	switch {
	case in.passes.Add(1) == 1:
		p.survey = new(workingSet)
		if again && in.piped() {
			in.spool, err = newSpool()
		}
	case in.spool == nil && in.piped():
		err = errors.New("a pipe can be read only once")
	default:
		err = in.open()
	}
	if err != nil {
		return err
	}
	in.read.Store(0)
	return use(p)
}

// Survey returns the trace's summary. It reads the trace if no Replay has yet.
func (in *Input) Survey(ctx context.Context) (Summary, error) {
	if in.surveyed {
		return in.summary, nil
	}
	err := in.Replay(true, func(source trace.Source) error {
		return eachBatch(ctx, source, func([]trace.Request) error { return nil })
	})
	return in.summary, err
}

// recordsCosts reports whether the trace may say how fast its devices were. It
// looks only at the first requests, so that other traces need no extra pass.
func (in *Input) recordsCosts() (bool, error) {
	if in.surveyed || in.reader == nil {
		return in.surveyed, nil
	}
	batch := make([]trace.Request, batchRequests)
	n, err := in.reader.Read(batch)
	in.peeked = batch[:n]
	timed := slices.ContainsFunc(in.peeked, func(r trace.Request) bool { return r.Latency > 0 })
	return timed || in.reader.Info().Layer != trace.LayerUnknown, err
}

// Progress reports how far the current pass is, in the form that
// report.ShowProgress takes.
func (in *Input) Progress() (fraction float64, label string) {
	label = fmt.Sprintf("%.1f M requests", float64(in.read.Load())/1e6)
	if passes := in.passes.Load(); passes > 1 {
		label += fmt.Sprintf(", pass %d", passes)
	}
	return math.Float64frombits(in.fraction.Load()), label
}

// A pass is one reading of an Input. The first fills in its summary.
type pass struct {
	in     *Input
	survey *workingSet
}

func (p *pass) Read(batch []trace.Request) (int, error) {
	in := p.in
	source := in.next
	if len(in.peeked) > 0 {
		source = &in.peeked
	}
	n, err := source.Read(batch)
	in.fraction.Store(math.Float64bits(in.fractionAt(in.read.Add(int64(n)))))
	switch {
	case p.survey == nil:
	case err == nil:
		p.count(batch[:n])
		if in.spool != nil {
			if err := in.spool.write(batch[:n]); err != nil {
				return 0, err
			}
		}
	case errors.Is(err, io.EOF):
		p.finish()
	}
	return n, err
}

// fractionAt returns how far into the trace a request is, or -1 if that is unknown.
func (in *Input) fractionAt(request int64) float64 {
	if in.surveyed {
		return float64(request) / float64(in.summary.Requests)
	}
	if w, ok := in.next.(*workload.Workload); ok {
		return float64(request) / float64(w.Requests())
	}
	if read, total := in.reader.Progress(); total > 0 {
		return float64(read) / float64(total)
	}
	return -1
}

func (p *pass) count(batch []trace.Request) {
	s := &p.in.summary
	s.Requests += int64(len(batch))
	var buffer [lookAhead]uint64
	for requests := range slices.Chunk(batch, lookAhead) {
		keys := firstPageKeys(buffer[:0], requests, shiftOf(s.PageBytes))
		p.survey.prefetch(keys)
		for i, key := range keys {
			first, last := pagesOf(&requests[i], shiftOf(s.PageBytes))
			s.PageAccesses += last - first + 1
			p.survey.add(key, last-first+1)
			if requests[i].Write {
				s.Writes++
			}
			for int(requests[i].Device) >= len(s.Timings) {
				s.Timings = append(s.Timings, Timings{})
			}
			s.Timings[requests[i].Device].Add(&requests[i])
		}
	}
}

func (p *pass) finish() {
	in, s := p.in, &p.in.summary
	s.WorkingSetPages, s.WorkingSetExact = p.survey.count()
	s.WorkingSetPages = min(s.WorkingSetPages, s.PageAccesses)
	s.WorkingSetBytes = s.WorkingSetPages * s.PageBytes
	s.ColdMissRatio = float64(s.WorkingSetPages) / float64(s.PageAccesses)
	if in.reader != nil {
		info := in.reader.Info()
		s.Devices, s.Clients, s.SkippedLines, s.Warnings = info.Devices, info.Clients, info.SkippedLines, info.Warnings
		s.Layer, s.Origins, s.FileSystems = info.Layer, info.Origins, info.FileSystems
		s.Costs, s.LostEvents = info.Costs, info.LostEvents
	}
	in.surveyed, p.survey = true, nil
}
