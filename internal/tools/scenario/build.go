package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/text/spelling"
	"github.com/ballastcache/ballast/internal/text/tomlfile"
)

// Limits that bound a run's memory.
const (
	maxDuration = 24 * time.Hour
	minSample   = 10 * time.Millisecond
	maxSamples  = 3600
	maxClients  = 256
	maxDevices  = 64
	// maxEntries is for loads and for faults, each counted once for each device.
	maxEntries = 1024
	maxRequest = 4 * size.MiB
	maxExtent  = 1024 * size.TiB

	defaultSamples = 100
)

var patterns = []string{"uniform", "zipf", "hotcold", "loop"}

// A builder turns a file into a Scenario, and stops at the first mistake.
type builder struct {
	Scenario
	text      []byte
	dir       string
	loadModel func(string) (model.Model, error)
	// scheduleOnly lets a file leave out its one device, and its duration.
	scheduleOnly bool
	// table is the one in hand.
	table tomlfile.Place
}

// mistake blames a key of the table in hand.
func (b *builder) mistake(key, format string, args ...any) error {
	place := b.table
	place.Key = key
	return &tomlfile.Error{Line: place.Line(b.text), Cause: fmt.Errorf(format, args...)}
}

func (b *builder) build(f file) error {
	if err := b.setRun(f); err != nil {
		return err
	}
	if err := addEach(b, "device", f.Devices, b.addDevices); err != nil {
		return err
	}
	if err := b.setCache(f); err != nil {
		return err
	}
	if err := addEach(b, "load", f.Loads, b.addLoads); err != nil {
		return err
	}
	return addEach(b, "fault", f.Faults, b.addFaults)
}

func addEach[T any](b *builder, name string, tables []T, add func(T) error) error {
	defer func() { b.table = tomlfile.Place{} }()
	for i, table := range tables {
		b.table = tomlfile.Place{Table: name, Index: i}
		if err := add(table); err != nil {
			return err
		}
	}
	return nil
}

func valueOr[T any](given *T, fallback T) T {
	if given == nil {
		return fallback
	}
	return *given
}

func (b *builder) setRun(f file) error {
	b.Title, b.Duration, b.Clients, b.Seed = f.Title, f.Duration.value.Truncate(time.Millisecond), f.Clients, f.Seed
	b.Sample = valueOr(f.Sample, duration{b.Duration / defaultSamples}).value
	openEnded := b.scheduleOnly && f.Duration.value == 0
	if openEnded {
		b.Duration, b.Sample = maxDuration, valueOr(f.Sample, duration{time.Second / 2}).value
	}
	switch {
	case b.Duration < time.Second || b.Duration > maxDuration:
		return b.mistake("duration", `a scenario lasts from 1s to 24h: write it like duration = "60s"`)
	case b.Sample < minSample || !openEnded && (b.Duration%b.Sample != 0 || b.samples() > maxSamples):
		return b.mistake("sample", "a sample of %v must be at least %v, and divide the %v into at most %d equal parts", b.Sample, minSample, b.Duration, maxSamples)
	case b.Clients < 1 || b.Clients > maxClients:
		return b.mistake("clients", "there must be from 1 to %d clients", maxClients)
	case len(f.Devices) == 0:
		return b.mistake("device", "there is no device: start one with a line [[device]]")
	}
	return nil
}

func (b *builder) addDevices(t deviceTable) error {
	// The source stands in for one that each run chooses.
	d := config.Device{Name: t.Name, Source: "scenario://", Model: t.Model, Min: t.Min, Max: t.Max, Weight: t.Weight}
	d.ResolvePaths(b.dir)
	count := valueOr(t.Count, 1)
	switch err := d.Check(); {
	case t.Name == "":
		return b.mistake("name", `the device has no name: give it one, like name = "disk"`)
	case err != nil:
		return b.mistake("", "%w", err)
	case count < 1 || count > maxDevices-len(b.models):
		return b.mistake("count", "a count is at least 1, and a scenario has at most %d devices", maxDevices)
	}
	var kind model.Model
	if d.Model != "" {
		var err error
		if kind, err = b.loadModel(d.Model); err != nil {
			return b.mistake("model", "%w", err)
		}
	}
	for i := range count {
		if t.Count != nil {
			d.Name = fmt.Sprint(t.Name, i)
		}
		if b.Cache.Device(d.Name) != nil {
			return b.mistake("name", "two devices are named %q: give each its own name", d.Name)
		}
		b.Cache.Devices, b.models = append(b.Cache.Devices, d), append(b.models, kind)
	}
	return nil
}

// setCache sets one key at a time, to learn which is at fault.
func (b *builder) setCache(f file) error {
	c := config.Default()
	c.Latency = config.LatencySelf
	c.Policy = f.Policy
	if c.FoldNames(); !slices.Contains(policy.Names(), c.Policy) {
		return b.mistake("policy", "unknown policy %q: choose one of %s", f.Policy, strings.Join(policy.Names(), ", "))
	}
	for _, step := range []struct {
		key string
		set func()
	}{
		{"page", func() { c.Page = f.Page }},
		{"cache", func() { c.Cache, c.Devices = f.Cache, b.Cache.Devices }},
		{"window", func() { c.Window = f.Window }},
		{"threshold", func() { c.Threshold = f.Threshold }},
		{"increment", func() { c.Increment = f.Increment }},
	} {
		step.set()
		if err := c.Check(); err != nil {
			return b.mistake(step.key, "%w", err)
		}
	}
	b.Cache = c
	return nil
}

// scope finds a table's devices, which are all if it names none, and its span.
func (b *builder) scope(names []string, from duration, until *duration) (devices []int, span Span, err error) {
	span = Span{from.value, valueOr(until, duration{b.Duration}).value}
	switch {
	case span.From >= b.Duration:
		return nil, span, b.mistake("from", "from is %v, but the scenario ends at %v: start sooner, or raise duration", span.From, b.Duration)
	case span.Until <= span.From || span.Until > b.Duration:
		return nil, span, b.mistake("until", "until is %v, and must be after from (%v) and within the duration (%v)", span.Until, span.From, b.Duration)
	}
	var known []string
	for _, d := range b.Cache.Devices {
		known = append(known, d.Name)
	}
	if len(names) == 0 {
		names = known
	}
	for _, name := range names {
		device := slices.Index(known, name)
		switch {
		case device < 0:
			return nil, span, b.mistake("devices", "no device is named %q: did you mean %q?", name, spelling.Nearest(name, known))
		case slices.Contains(devices, device):
			return nil, span, b.mistake("devices", "%q is listed twice: keep one", name)
		}
		devices = append(devices, device)
	}
	return devices, span, nil
}

func (b *builder) addLoads(t loadTable) error {
	devices, span, err := b.scope(t.Devices, t.From, t.Until)
	if err != nil {
		return err
	}
	load := Load{Span: span, Share: valueOr(t.Share, 1), Writes: t.Writes.value > 0, End: int64(t.Start + t.Size), Request: int64(valueOr(t.Request, size.Bytes(b.Cache.Page)))}
	switch shareInRange := load.Share >= 1e-6 && load.Share <= 1e6; {
	case load.Request < 1 || load.Request > maxRequest:
		return b.mistake("request", "a request is from 1 byte to %s long", size.Format(maxRequest))
	case int64(t.Size) < load.Request || t.Size > maxExtent:
		return b.mistake("size", `a load needs the size of its data, from one request (%s) to 1PiB: write it like size = "64MiB"`, size.Format(load.Request))
	case t.Start > maxExtent:
		return b.mistake("start", "start is at most 1PiB")
	case !shareInRange:
		return b.mistake("share", "a share is a number from 0.000001 to 1000000")
	case len(b.Loads)+len(devices) > maxEntries:
		return b.mistake("", "a scenario has at most %d loads, counting each device's", maxEntries)
	}
	pattern, err := b.pattern(t)
	if err != nil {
		return err
	}
	load.generator = fmt.Sprintf("%s,size=%d,start=%d,request=%d,writes=%f,requests=1e12", pattern, t.Size, t.Start, load.Request, t.Writes.value)
	for _, load.Device = range devices {
		b.Loads = append(b.Loads, load)
	}
	return nil
}

func (b *builder) pattern(t loadTable) (string, error) {
	name, skew := cmp.Or(strings.ToLower(strings.TrimSpace(t.Pattern)), "uniform"), valueOr(t.Skew, 1)
	switch skewInRange := skew >= 0 && skew <= 10; {
	case !slices.Contains(patterns, name):
		return "", b.mistake("pattern", "unknown pattern %q: choose one of %s", t.Pattern, strings.Join(patterns, ", "))
	case t.Skew != nil && name != "zipf":
		return "", b.mistake("skew", `skew belongs to pattern = "zipf"`)
	case (t.Hot != nil || t.Heat != nil) && name != "hotcold":
		return "", b.mistake("pattern", `hot and heat belong to pattern = "hotcold"`)
	case !skewInRange:
		return "", b.mistake("skew", "skew is a number from 0 to 10")
	case name == "zipf":
		return fmt.Sprintf("zipf,s=%f", skew), nil
	case name == "hotcold":
		return fmt.Sprintf("hotcold,hot=%f,heat=%f", valueOr(t.Hot, fraction{0.2}).value, valueOr(t.Heat, fraction{0.8}).value), nil
	}
	return name, nil
}

func (b *builder) addFaults(t faultTable) error {
	devices, span, err := b.scope(t.Devices, t.From, t.Until)
	if err != nil {
		return err
	}
	rule, err := model.ParseRule(t.settings())
	if wrong, ok := errors.AsType[model.SettingError](err); ok {
		return b.mistake(wrong.Key, "%w", err)
	}
	switch {
	case len(t.Devices) == 0 && !b.scheduleOnly:
		return b.mistake("devices", `name the devices that have the fault, like devices = [%q]`, b.name(0))
	case rule.Harmless():
		return b.mistake("", "the fault does nothing: give slow, delay, jitter, bandwidth, errors or stall")
	case len(b.Faults)+len(devices) > maxEntries:
		return b.mistake("", "a scenario has at most %d faults, counting each device's", maxEntries)
	}
	for _, device := range devices {
		b.Faults = append(b.Faults, Fault{span, device, rule})
	}
	return nil
}
