// Package sim replays a trace against the cache's own policy code and modelled
// devices, in virtual time. Equal inputs and seeds give equal results.
//
// Clients form a closed loop: each takes the trace's next request as soon as
// its last one is done. A request updates the cache when it is issued, so pages
// are always accessed in trace order. As in the real cache, a read fetches one
// span from each device, from its first missing page to its last; a hit on a
// page still being fetched waits for it; and writes go through.
package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// Belady names the offline policy with the fewest misses. It holds the whole
// trace in memory.
const Belady = "belady"

// Limits on a Config.
const (
	MaxClients = 1 << 16
	// MaxPages keeps a simulated cache's own bookkeeping to a few GiB.
	MaxPages = 1 << 27
)

// DefaultWarmup is the part of a trace that throughput and latency leave out.
const DefaultWarmup = 0.2

// Policies lists what Config.Policy accepts.
func Policies() []string { return append(policy.Names(), Belady) }

// Config describes one simulated host.
type Config struct {
	// Policy is one of Policies; "" is the default.
	Policy         string
	Tuning         policy.Tuning
	LiteralLottery bool

	CacheBytes int64
	PageBytes  int64 // 0 means 4096
	Clients    int   // 0 means 1
	Seed       uint64

	// Devices are indexed by Request.Device, or striped over if StripeBytes is set.
	Devices []Device
	// Spare, if set, is the model for any devices in the trace that Devices does not list.
	Spare       *model.Model
	StripeBytes int64
	// Tier, if set, takes the reads that miss the cache. It uses the same policy.
	Tier *Tier
	// Network, if set, lies between the cache and its devices.
	Network *Network
	Faults  []Fault
	// Overhead is added to every request, to model the front end's time.
	Overhead time.Duration

	// Warmup is the fraction of the requests that throughput and latency leave
	// out. 0 means DefaultWarmup, and a negative value none.
	Warmup float64
	// Timeline asks for 100 to 200 samples over the run, or for one each
	// SampleEvery if that is set.
	Timeline    bool
	SampleEvery time.Duration
}

// Device is a device and its partition.
type Device struct {
	Name  string
	Model model.Model
	// MinBytes and MaxBytes bound the partition; equal values fix its size.
	// A MaxBytes of 0 is no limit.
	MinBytes, MaxBytes int64
	// Weight multiplies the cost of a miss; 0 means 1.
	Weight float64
}

// DevicesOf returns a device of each model, named by its position.
func DevicesOf(models []model.Model) []Device {
	devices := make([]Device, len(models))
	for i, m := range models {
		devices[i] = Device{Name: fmt.Sprint(i), Model: m}
	}
	return devices
}

// Fault applies to the requests that a device starts between From and Until. An
// Until of 0 is the end of the run.
type Fault struct {
	Device      int
	From, Until time.Duration
	model.Rule
}

func (c Config) withDefaults() Config {
	c.Policy = cmp.Or(c.Policy, policy.Default)
	c.PageBytes = cmp.Or(c.PageBytes, 4*size.KiB)
	c.Clients = cmp.Or(c.Clients, 1)
	c.Warmup = max(cmp.Or(c.Warmup, DefaultWarmup), 0)
	return c
}

// Check reports the first setting that cannot be simulated.
func (c Config) Check() error {
	c = c.withDefaults()
	switch {
	case !slices.Contains(Policies(), c.Policy):
		return fmt.Errorf("unknown policy %q: choose from %s", c.Policy, strings.Join(Policies(), ", "))
	case c.PageBytes < 512 || c.PageBytes > 16*size.MiB || bits.OnesCount64(uint64(c.PageBytes)) != 1:
		return fmt.Errorf("a page of %d bytes cannot be used: give a power of two from 512 to 16MiB", c.PageBytes)
	case c.CacheBytes < c.PageBytes:
		return fmt.Errorf("a cache of %s holds no page of %s: give a size such as 64MiB", size.Format(c.CacheBytes), size.Format(c.PageBytes))
	case c.CacheBytes/c.PageBytes > MaxPages:
		return fmt.Errorf("a cache of %s is over the limit of %d simulated pages: use larger pages", size.Format(c.CacheBytes), MaxPages)
	case c.Clients < 1 || c.Clients > MaxClients:
		return fmt.Errorf("there must be from 1 to %d clients", MaxClients)
	case c.StripeBytes < 0 || c.StripeBytes%c.PageBytes != 0:
		return fmt.Errorf("a stripe of %s would split pages of %s: make it a multiple of the page", size.Format(c.StripeBytes), size.Format(c.PageBytes))
	case len(c.Devices) == 0 && (c.Spare == nil || c.StripeBytes > 0):
		return errors.New("there are no devices: list some, such as 4xhdd")
	case c.Overhead < 0 || c.Overhead > time.Hour:
		return errors.New("the overhead must be from 0 to 1h")
	case !(c.Warmup < 1):
		return errors.New("the warm-up must be less than the whole trace")
	}
	if err := c.Tier.check(); err != nil {
		return err
	}
	for _, f := range c.Faults {
		if err := f.check(len(c.Devices)); err != nil {
			return err
		}
	}
	if c.Spare != nil {
		return c.Tuning.Check(0)
	}
	return c.Tuning.Check(len(c.Devices))
}

func (f Fault) check(devices int) error {
	switch {
	case f.Device < 0 || f.Device >= devices:
		return fmt.Errorf("a fault names device %d, but the devices run from 0 to %d", f.Device, devices-1)
	case f.From < 0 || f.Until != 0 && f.Until <= f.From:
		return fmt.Errorf("a fault from %v until %v never happens: let it end after it starts", f.From, f.Until)
	case len(f.Paths) > 0 || !f.Reach().Has(model.Read) && !f.Reach().Has(model.Write):
		return errors.New("a simulated device has only reads and writes, and no paths: try this fault with `ballast drill`")
	case f.Stall && f.Until == 0 && f.Period == 0:
		return errors.New("a stall without an end would never finish: say until when it lasts")
	}
	return f.Check()
}

// ParseFault parses a device's number and its fault, as in
// 3:slow=2x,from=10s,until=1m. See model.SettingKinds for the other keys.
func ParseFault(text string) (f Fault, err error) {
	device, settings, _ := strings.Cut(text, ":")
	if f.Device, err = strconv.Atoi(strings.TrimSpace(device)); err != nil || settings == "" {
		return f, fmt.Errorf("fault %q: give a device's number and what befalls it, as in 0:slow=2x,from=10s", text)
	}
	var others []model.Setting
	for setting := range strings.SplitSeq(strings.ToLower(settings), ",") {
		switch key, value, _ := strings.Cut(strings.TrimSpace(setting), "="); key {
		case "from":
			f.From, err = time.ParseDuration(value)
		case "until":
			f.Until, err = time.ParseDuration(value)
		default:
			others = append(others, model.Setting{Key: key, Value: value})
			f.Rule, err = model.ParseRule(others)
		}
		if err != nil {
			return f, fmt.Errorf("fault %q: %w", text, err)
		}
	}
	return f, f.check(trace.MaxDevices)
}
