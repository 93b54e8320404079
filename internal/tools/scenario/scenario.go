// Package scenario runs one schedule of loads and faults, in the simulator or
// on a live daemon, and reports both in the same form.
package scenario

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/model"
)

// Scenario is a checked scenario file.
type Scenario struct {
	Title            string
	Duration, Sample time.Duration
	// Clients each send a request as soon as their last one is done.
	Clients int
	Seed    uint64
	// Cache describes the daemon, all but the devices' sources.
	Cache config.Config
	// models follows Cache.Devices.
	models []model.Model
	Loads  []Load
	Faults []Fault
}

// Span is a part of a run, from its start.
type Span struct{ From, Until time.Duration }

func (s Span) covers(at time.Duration) bool { return s.From <= at && at < s.Until }

// Load is a stream of requests for one device.
type Load struct {
	Span
	Device int
	// Share weighs it against the other loads of the moment.
	Share  float64
	Writes bool
	// End is the offset below which its requests lie, and Request their length.
	End, Request int64
	// generator is a description for package workload.
	generator string
}

// Fault afflicts one device.
type Fault struct {
	Span
	Device int
	model.Rule
}

func (s *Scenario) samples() int { return int(s.Duration / s.Sample) }

func (s *Scenario) name(device int) string { return s.Cache.Devices[device].Name }

// overlapped reports whether another fault holds on f's device when f starts.
func (s *Scenario) overlapped(f Fault) bool {
	inForce := 0
	for _, other := range s.Faults {
		if other.Device == f.Device && other.covers(f.From) {
			inForce++
		}
	}
	return inForce > 1
}

// extent is how large a device must be for its loads.
func (s *Scenario) extent(device int) (end int64) {
	for _, l := range s.Loads {
		if l.Device == device {
			end = max(end, l.End)
		}
	}
	return end
}

// phases cuts the run wherever a load or a fault starts or ends.
func (s *Scenario) phases() (spans []Span) {
	cuts := []time.Duration{0, s.Duration}
	for _, l := range s.Loads {
		cuts = append(cuts, l.From, l.Until)
	}
	for _, f := range s.Faults {
		cuts = append(cuts, f.From, f.Until)
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)
	for i := range cuts[1:] {
		spans = append(spans, Span{cuts[i], cuts[i+1]})
	}
	return spans
}

// describe names the faults in force at a time, and the loads that start or end then.
func (s *Scenario) describe(at time.Duration) string {
	var happenings []string
	devices := map[string][]string{}
	note := func(applies bool, what string, device int) {
		if !applies || slices.Contains(devices[what], s.name(device)) {
			return
		}
		if devices[what] == nil {
			happenings = append(happenings, what)
		}
		devices[what] = append(devices[what], s.name(device))
	}
	for _, f := range s.Faults {
		note(f.covers(at), f.String(), f.Device)
	}
	for _, l := range s.Loads {
		note(at > 0 && l.From == at, "load starts", l.Device)
		note(l.Until == at, "load ends", l.Device)
	}
	for i, what := range happenings {
		const mostNames = 3
		who := strings.Join(devices[what], ", ")
		if len(devices[what]) > mostNames {
			who = fmt.Sprintf("%d devices", len(devices[what]))
		}
		happenings[i] = who + ": " + what
	}
	if len(happenings) == 0 {
		return "no fault"
	}
	return strings.Join(happenings, "; ")
}

// checkSelfContained refuses a scenario that only a running daemon could play.
func (s *Scenario) checkSelfContained() error {
	if len(s.Loads) == 0 {
		return errors.New("the scenario has no [[load]]: add one, or give --daemon to run it under a daemon's own clients")
	}
	for _, f := range s.Faults {
		if len(f.Paths) > 0 || f.Reach()&model.DataOps == 0 {
			return fmt.Errorf("the fault %q needs files, and the scenario's own devices are disks: give --daemon, or play it with `ballast drill --scenario`", f.Rule)
		}
	}
	for _, d := range s.Cache.Devices {
		if d.Model == "" {
			return fmt.Errorf(`%s has no model: give it one, such as model = "hdd", or give --daemon to use a daemon's own device`, d.Name)
		}
	}
	return nil
}
