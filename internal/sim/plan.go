package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// CacheSize is a number of bytes, or else a fraction of the working set.
type CacheSize struct {
	Bytes    int64
	Fraction float64
}

// ParseCacheSize reads a size such as 64MiB, or a percentage such as 10%.
func ParseCacheSize(text string) (CacheSize, error) {
	number, relative := strings.CutSuffix(strings.TrimSpace(text), "%")
	if !relative {
		bytes, err := size.Parse(text)
		return CacheSize{Bytes: bytes}, err
	}
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err == nil && percent > 0 && percent <= 1000 {
		return CacheSize{Fraction: percent / 100}, nil
	}
	return CacheSize{}, fmt.Errorf("%q is no share of the working set: give one above 0%% and up to 1000%%", text)
}

// For returns the size in bytes for a trace.
func (s CacheSize) For(t Summary) int64 {
	if s.Fraction == 0 {
		return s.Bytes
	}
	return max(int64(s.Fraction*float64(t.WorkingSetPages)), 1) * t.PageBytes
}

// Plan asks for each policy at each size, on one trace.
type Plan struct {
	// Config holds the settings that the runs share: all but Policy, CacheBytes, Devices
	// and Spare. Its faults number the devices in the natural order of their names.
	Config
	Policies []string
	Sizes    []CacheSize
	// Models are striped over, or else dealt to the trace's devices by Assign.
	Models []model.Model
	// ModelsAssumed says that the user named no models, so the trace's own costs come first.
	ModelsAssumed bool
	// Curves asks for runs at sizes around those given, for miss curves.
	Curves bool
}

// Outcome is what a Plan found.
type Outcome struct {
	Trace Summary `json:"trace"`
	// Results is ordered by size, and within each size by policy.
	Results []Result `json:"results"`
	// Curves holds the runs that Plan.Curves added.
	Curves []Result `json:"-"`
}

// Check reports a mistake that can be seen before the trace is read.
func (p Plan) Check() error {
	if len(p.Policies) == 0 || len(p.Sizes) == 0 || len(p.Models) == 0 {
		return errors.New("give at least one policy, one cache size and one device")
	}
	if p.StripeBytes > 0 {
		p.Devices = DevicesOf(p.Models)
	} else {
		p.Spare, p.Faults = &p.Models[0], nil
	}
	for _, cfg := range p.configs(p.bytesFor(Summary{PageBytes: p.withDefaults().PageBytes})) {
		if err := cfg.Check(); err != nil {
			return err
		}
	}
	return nil
}

func (p Plan) bytesFor(t Summary) (sizes []int64) {
	for _, s := range p.Sizes {
		sizes = append(sizes, s.For(t))
	}
	return sizes
}

func (p Plan) configs(sizes []int64) (configs []Config) {
	for _, p.CacheBytes = range sizes {
		for _, p.Policy = range p.Policies {
			configs = append(configs, p.Config)
		}
	}
	return configs
}

// Assign gives models to the named devices in the natural order of their names,
// and repeats the list if it is too short. The result is in the order of names.
func Assign(names []string, models []model.Model) []Device {
	devices := make([]Device, len(names))
	for rank, id := range trace.NaturalOrder(names) {
		devices[id] = Device{Name: names[id], Model: models[rank%len(models)]}
	}
	return devices
}

// DevicesFor models a trace's devices. If the user named no models, each device
// that the trace timed gets that speed.
func (p Plan) DevicesFor(t Summary) (devices []Device, err error) {
	devices = Assign(t.Devices, p.Models)
	for id := range devices {
		if speed, ok := t.speedOf(id); ok && p.ModelsAssumed {
			if devices[id].Model, err = speed.Model(); err != nil {
				return nil, err
			}
		}
	}
	return devices, nil
}

// PlanError is a mistake in a Plan, which may show only once the trace is known.
type PlanError struct{ error }

// Simulate carries out a plan. It reads the trace once, unless the sizes or the
// devices' models depend on what the whole trace holds.
func Simulate(ctx context.Context, p Plan, in *Input) (Outcome, error) {
	if err := p.Check(); err != nil {
		return Outcome{}, PlanError{err}
	}
	if slices.ContainsFunc(p.Sizes, func(s CacheSize) bool { return s.Fraction > 0 }) {
		if _, err := in.Survey(ctx); err != nil {
			return Outcome{}, err
		}
	}
	if err := p.placeDevices(ctx, in); err != nil {
		return Outcome{}, err
	}
	sizes := p.bytesFor(in.summary)
	results, err := p.run(ctx, in, sizes)
	if err != nil {
		return Outcome{}, err
	}
	o := Outcome{Trace: in.summary, Results: results}
	if warning := p.DeviceWarning(len(o.Trace.Devices)); warning != "" {
		o.Trace.Warnings = append(slices.Clip(o.Trace.Warnings), warning)
	}
	if more := curveSizes(sizes, o.Trace); p.Curves && len(more) > 0 {
		p.Timeline, p.SampleEvery = false, 0
		o.Curves, err = p.run(ctx, in, more)
	}
	return o, err
}

// placeDevices fills in Devices or Spare.
func (p *Plan) placeDevices(ctx context.Context, in *Input) (err error) {
	if p.StripeBytes > 0 {
		p.Devices = DevicesOf(p.Models)
		return nil
	}
	recorded := false
	if p.ModelsAssumed {
		if recorded, err = in.recordsCosts(); err != nil {
			return err
		}
	}
	alike := !slices.ContainsFunc(p.Models, func(m model.Model) bool { return m != p.Models[0] })
	switch {
	case in.devicesFixed && !recorded:
	case alike && !recorded && len(p.Faults) == 0 && p.Tuning.Threshold == 0:
		p.Spare = &p.Models[0]
		return nil
	default:
		if _, err := in.Survey(ctx); err != nil {
			return err
		}
	}
	if p.Devices, err = p.DevicesFor(in.summary); err != nil {
		return err
	}
	p.Faults = slices.Clone(p.Faults)
	order := trace.NaturalOrder(in.summary.Devices)
	for i, f := range p.Faults {
		if err := f.check(len(order)); err != nil {
			return PlanError{err}
		}
		p.Faults[i].Device = order[f.Device]
	}
	if err := p.Tuning.Check(len(order)); err != nil {
		return PlanError{err}
	}
	return nil
}

// DeviceWarning returns a warning if the number of models does not match the
// trace's number of devices, and otherwise "".
func (p Plan) DeviceWarning(named int) string {
	switch listed := len(p.Models); {
	case p.StripeBytes > 0 || listed == 1 || listed == named:
		return ""
	case listed < named:
		return fmt.Sprintf("the trace has %d devices, so the list of %d was repeated", named, listed)
	default:
		return fmt.Sprintf("the trace uses only the first %d of the %d devices listed; --stripe spreads it over all", named, listed)
	}
}

func (p Plan) run(ctx context.Context, in *Input, sizes []int64) (results []Result, err error) {
	err = in.Replay(p.Curves, func(source trace.Source) error {
		results, err = RunAll(ctx, p.configs(sizes), source)
		return err
	})
	for i := range results {
		r := &results[i]
		r.HotMisses = max(r.PageMisses-in.summary.WorkingSetPages, 0)
		if p.StripeBytes == 0 {
			r.nameDevices(in.summary.Devices)
		}
	}
	return results, err
}

// nameDevices gives the devices the trace's names, and puts them in natural order.
func (r *Result) nameDevices(names []string) {
	order := trace.NaturalOrder(names[:len(r.Devices)])
	for id := range r.Devices {
		r.Devices[id].Name = names[id]
	}
	r.Devices = permuted(r.Devices, order)
	for i := range r.Timeline {
		r.Timeline[i].Partitions = permuted(r.Timeline[i].Partitions, order)
	}
}

func permuted[T any](items []T, order []int) []T {
	result := make([]T, len(order))
	for i, from := range order {
		result[i] = items[from]
	}
	return result
}

// curveSizes returns the sizes that a miss curve needs besides those given:
// doublings from a sixteenth of the largest to eight times it, or to the working set.
func curveSizes(given []int64, t Summary) (more []int64) {
	const enough = 5
	if len(given) >= enough {
		return nil
	}
	largest := min(slices.Max(given)/t.PageBytes, t.WorkingSetPages)
	for doublings := range 8 {
		pages := cmp.Or(min(largest<<doublings>>4, t.WorkingSetPages), 1)
		// The runs are in memory together, so limit the size of each.
		if bytes := pages * t.PageBytes; pages <= MaxPages/32 && !slices.Contains(given, bytes) && !slices.Contains(more, bytes) {
			more = append(more, bytes)
		}
	}
	return more
}
