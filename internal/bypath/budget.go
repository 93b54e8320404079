package bypath

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/size"
)

// pinnablePercent leaves the rest of the cache, and of a device's max, to other
// reads and to read-ahead.
const pinnablePercent = 90

// budget says how much may be pinned.
type budget struct {
	memory int64
	config config.Config
}

func (s *Service) budget(c config.Config) budget { return budget{s.host.Memory(c), c} }

// room returns how much a device may pin beside what the others have pinned.
func (b budget) room(device string, pinned map[string]int64) int64 {
	pinnable, unpromised := b.memory/100*pinnablePercent, b.memory
	for _, d := range b.config.Devices {
		if d.Name != device {
			pinnable -= pinned[d.Name]
			unpromised -= max(pinned[d.Name], int64(d.Min))
		}
	}
	if d := b.config.Device(device); d != nil && d.Max > 0 {
		pinnable = min(pinnable, int64(d.Max)/100*pinnablePercent)
	}
	return max(0, min(pinnable, unpromised))
}

// refusal explains why a device's pins do not fit.
func (b budget) refusal(device string, pinned map[string]int64) error {
	if b.memory == 0 {
		return fmt.Errorf("the pins of %s need %s, and the policy none caches nothing: choose another policy", device, size.Format(pinned[device]))
	}
	var total int64
	for _, bytes := range pinned {
		total += bytes
	}
	if most := b.memory / 100 * pinnablePercent; total > most {
		return fmt.Errorf("the pins would need %s in all, and only %s can fit (%d%% of a cache of %s): pin less, or raise the cache",
			size.Format(total), size.Format(most), pinnablePercent, size.Format(b.memory))
	}
	room, cure := b.room(device, pinned), "raise the cache"
	limit := fmt.Sprintf("a cache of %s, less the other devices' pins and mins", size.Format(b.memory))
	if d := b.config.Device(device); d != nil && d.Max > 0 && room == int64(d.Max)/100*pinnablePercent {
		limit, cure = fmt.Sprintf("%d%% of its max of %s", pinnablePercent, d.Max), "raise its max"
	}
	return fmt.Errorf("the pins of %s would need %s, and only %s can fit (%s): pin less, or %s", device, size.Format(pinned[device]), size.Format(room), limit, cure)
}

// Check refuses a change of the settings after which the pins would not fit. It
// walks the devices whose pins change, and so may wait for them.
func (s *Service) Check(ctx context.Context, before, next config.Config) error {
	if len(next.Pins) == 0 {
		return nil
	}
	trees := s.host.Trees()
	old, _ := pinsByDevice(trees, before.Pins)
	byDevice, strays := pinsByDevice(trees, next.Pins)
	for _, pin := range strays {
		if !slices.Contains(before.Pins, pin) && len(next.DevicesBeyond(before)) == 0 {
			return errNoDevice(trees, pin)
		}
	}
	s.mu.Lock()
	pinned := s.pinnedLocked(nil)
	s.mu.Unlock()
	needed, grown, padded := map[string]int64{}, map[string]bool{}, map[string]int64{}
	for device, places := range byDevice {
		if name := device.Name(); slices.Equal(places, old[device]) {
			needed[name] += s.costOf(device)
		} else {
			cost, bytes := measure(ctx, places)
			if needed[name] += cost; cost > 2*bytes {
				padded[name] = device.Cost(1)
			}
			grown[name] = grown[name] || slices.ContainsFunc(places, func(p place) bool {
				return !slices.ContainsFunc(old[device], func(other place) bool { return other.contains(p) })
			})
		}
	}
	was, is := s.budget(before), s.budget(next)
	names := slices.Sorted(maps.Keys(needed))
	// The device that is being pinned is the one to name.
	for _, name := range append(slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !grown[name] }), names...) {
		// Pins that have outgrown the cache must not block a change that does them no harm.
		if room := is.room(name, needed); next.Device(name) != nil && needed[name] > room && (grown[name] || room < was.room(name, pinned) && !sameLimits(before, next)) {
			if least := padded[name]; least > 0 {
				return fmt.Errorf("%w; a small file counts as %s", is.refusal(name, needed), size.Format(least))
			}
			return is.refusal(name, needed)
		}
	}
	return context.Cause(ctx)
}

func sameLimits(a, b config.Config) bool {
	return a.Cache == b.Cache && slices.Equal(a.Devices, b.Devices)
}

func (s *Service) costOf(device Device) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if k := s.keepers[device]; k != nil {
		return k.cost
	}
	return 0
}

// measure returns what the files of some places would count as, and their size.
func measure(ctx context.Context, places []place) (cost, bytes int64) {
	seen := links{}
	for _, p := range places {
		// The keeper reports what cannot be read.
		_ = p.Walk(ctx, p.path, func(e *Entry) {
			if seen.isFirst(e) {
				cost, bytes = cost+p.Cost(e.Size()), bytes+e.Size()
			}
		})
	}
	return cost, bytes
}
