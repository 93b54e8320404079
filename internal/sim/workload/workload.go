// Package workload generates synthetic traces from a short description:
//
//	gen:NAME[,KEY=VALUE…][+NAME…][/NAME…]
//
// Terms joined by + are mixed at random, each on the next device. Groups
// joined by / are phases, which run one after another.
package workload

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// Prefix marks a trace argument as a generator.
const Prefix = "gen:"

const defaultRequests = 1_000_000

// Options are the settings that a description does not carry.
type Options struct {
	// PageSize is the default request length. Zero means 4096.
	PageSize int64
	Seed     uint64
	// Nodes is the number of hosts that share the workload, or zero.
	Nodes int
}

// A pattern is one term of a description.
type pattern struct {
	// next fills in a zeroed request. A pattern never runs out.
	next func(*trace.Request)
	// requests is the pattern's own length, if it has one.
	requests int64
	// extent is how many bytes the pattern covers from offset 0.
	extent int64
	// devices is how many devices next names; 0 means 1.
	devices int
}

type generator struct {
	summary string
	build   func(*args) pattern
}

var generators = map[string]generator{}

// register adds a generator. Call it from an init function.
func register(name, summary string, build func(*args) pattern) {
	generators[name] = generator{summary, build}
}

// Help lists the generators, one a line.
func Help() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(generators)) {
		fmt.Fprintf(&text, "  %-10s %s\n", name, generators[name].summary)
	}
	return text.String()
}

// A term is a pattern placed in a phase.
type term struct {
	pattern
	device uint32
	start  int64
	writes float64
	// upTo is the sum of the shares of this term and those before it.
	upTo float64
}

type phase struct {
	terms []term
	left  int64
}

// A Workload is a [trace.Source] that gives equal requests for equal seeds.
type Workload struct {
	phases   []phase
	rand     *rand.Rand
	requests int64
	devices  int
	terms    uint64
}

// New reads a description, with or without its [Prefix].
func New(description string, options Options) (*Workload, error) {
	options.PageSize = cmp.Or(options.PageSize, 4*size.KiB)
	w := &Workload{rand: rand.New(rand.NewPCG(options.Seed, 0x776f726b))}
	for text := range strings.SplitSeq(strings.TrimPrefix(description, Prefix), "/") {
		if err := w.addPhase(text, options); err != nil {
			return nil, fmt.Errorf("%s: %w", description, err)
		}
	}
	return w, nil
}

func (w *Workload) addPhase(text string, options Options) error {
	var p phase
	var shares float64
	var ownLengths, nextDevice int64
	ends := map[int64]int64{}
	for text := range strings.SplitSeq(text, "+") {
		w.terms++
		a := newArgs(text, options, w.rand, w.terms)
		g, ok := generators[a.name]
		if !ok {
			return fmt.Errorf("%q is no generator: use one of %s", a.name, strings.Join(slices.Sorted(maps.Keys(generators)), ", "))
		}
		t := term{pattern: g.build(a)}
		devices := int64(max(t.devices, 1))
		device := a.integer("dev", nextDevice, 0, trace.MaxDevices-devices)
		t.device, nextDevice = uint32(device), device+devices
		t.start = a.bytes("start", ends[device], 0)
		ends[device] = t.start + t.extent
		t.writes = a.fraction("writes", 0)
		shares += a.number("share", 1, 1e-9, 1e9)
		t.upTo = shares
		p.left += a.integer("requests", 0, 1, maxCount)
		if err := a.finish(); err != nil {
			return err
		}
		if nextDevice > trace.MaxDevices {
			return fmt.Errorf("there are more than %d devices", trace.MaxDevices)
		}
		ownLengths += t.requests
		w.devices = max(w.devices, int(nextDevice))
		p.terms = append(p.terms, t)
	}
	p.left = cmp.Or(p.left, ownLengths, defaultRequests)
	w.requests += p.left
	w.phases = append(w.phases, p)
	return nil
}

// Requests returns the workload's whole length.
func (w *Workload) Requests() int64 { return w.requests }

// Devices returns how many devices the workload names.
func (w *Workload) Devices() int { return w.devices }

// Read implements [trace.Source].
func (w *Workload) Read(batch []trace.Request) (int, error) {
	if len(w.phases) == 0 {
		return 0, io.EOF
	}
	p := &w.phases[0]
	batch = batch[:min(int64(len(batch)), p.left)]
	clear(batch)
	for i := range batch {
		t, r := p.pick(w.rand), &batch[i]
		t.next(r)
		r.Device += t.device
		r.Offset += t.start
		r.Write = r.Write || t.writes > 0 && w.rand.Float64() < t.writes
	}
	if p.left -= int64(len(batch)); p.left == 0 {
		w.phases = w.phases[1:]
	}
	return len(batch), nil
}

func (p *phase) pick(r *rand.Rand) *term {
	i, last := 0, len(p.terms)-1
	if last > 0 {
		for ticket := r.Float64() * p.terms[last].upTo; i < last && ticket >= p.terms[i].upTo; {
			i++
		}
	}
	return &p.terms[i]
}
