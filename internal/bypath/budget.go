package bypath

import (
	"fmt"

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
	room, cure := b.room(device, pinned), "raise the cache"
	limit := fmt.Sprintf("%d%% of a cache of %s", pinnablePercent, size.Format(b.memory))
	if d := b.config.Device(device); d != nil && d.Max > 0 && room == int64(d.Max)/100*pinnablePercent {
		limit, cure = fmt.Sprintf("%d%% of its max of %s", pinnablePercent, d.Max), "raise its max"
	} else if room < b.memory/100*pinnablePercent {
		limit += ", less the other devices' pins and mins"
	}
	return fmt.Errorf("the pins of %s would need %s, and only %s can fit (%s): pin less, or %s", device, size.Format(pinned[device]), size.Format(room), limit, cure)
}
