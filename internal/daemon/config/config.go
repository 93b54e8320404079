// Package config holds the daemon's settings, as flags, a TOML file and the
// admin routes give them, and checks all that can be checked without I/O.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/text/size"
)

// MaxDevices is the most devices that one daemon serves.
const MaxDevices = 1024

// The values of [Config.Latency].
const (
	LatencyAuto = "auto"
	LatencyEBPF = "ebpf"
	LatencySelf = "self"
)

// Config is everything that `ballast serve` can be told. Each key is the name
// of a flag.
type Config struct {
	Version int `toml:"version"`

	Cache     size.Memory `toml:"cache"`
	Page      size.Memory `toml:"page"`
	Policy    string      `toml:"policy"`
	Window    int         `toml:"window"`
	Threshold float64     `toml:"threshold"`
	Increment int         `toml:"increment"`
	Latency   string      `toml:"latency"`

	Tier       string     `toml:"tier"`
	TierSize   size.Bytes `toml:"tier-size"`
	TierWrites size.Bytes `toml:"tier-writes"`

	NBD        listen.Address `toml:"nbd"`
	Mount      string         `toml:"mount"`
	AllowOther bool           `toml:"allow-other"`
	Admin      listen.Address `toml:"admin"`
	Metrics    listen.Address `toml:"metrics"`

	SocketMode      Mode   `toml:"socket-mode"`
	TLSCertificates string `toml:"tls-certificates"`
	Insecure        bool   `toml:"insecure"`

	PeerListen string   `toml:"peer-listen"`
	Join       []string `toml:"join"`
	Key        string   `toml:"key"`
	Coop       string   `toml:"coop"`

	// Pins are the files and folders that are kept in memory.
	Pins []string `toml:"pin"`
	// State is the directory in which `steer` remembers what was worth keeping.
	State string `toml:"state"`

	LogFormat string     `toml:"log-format"`
	LogLevel  slog.Level `toml:"log-level"`

	Devices []Device `toml:"device"`
}

// Default returns the settings that apply when no flag or key is given.
func Default() Config {
	return Config{
		Version:    version,
		Cache:      1 * size.GiB,
		Page:       4 * size.KiB,
		Policy:     policy.Default,
		Latency:    LatencyAuto,
		SocketMode: Mode{0o600},
		Coop:       "auto",
		LogFormat:  "text",
	}
}

// Clone returns a copy that shares nothing with c.
func (c Config) Clone() Config {
	c.Join, c.Pins, c.Devices = slices.Clone(c.Join), slices.Clone(c.Pins), slices.Clone(c.Devices)
	return c
}

// Device returns the device with a name, or nil.
func (c *Config) Device(name string) *Device {
	for i := range c.Devices {
		if c.Devices[i].Name == name {
			return &c.Devices[i]
		}
	}
	return nil
}

// ErrNoDevice is the answer to a name that no open device has.
func (c Config) ErrNoDevice(name string) error {
	var names []string
	for _, d := range c.Devices {
		names = append(names, d.Name)
	}
	if slices.Contains(names, name) {
		return fmt.Errorf("the source of %s is absent: `ballast status` says why", name)
	}
	if len(names) == 0 {
		return fmt.Errorf("there is no device named %q: the daemon has none", name)
	}
	return fmt.Errorf("there is no device named %q: choose one of %s", name, strings.Join(names, ", "))
}

// FoldNames puts the settings that name a choice in lower case, as Check wants them.
func (c *Config) FoldNames() {
	for _, name := range []*string{&c.Policy, &c.Coop, &c.Latency, &c.LogFormat} {
		*name = strings.ToLower(strings.TrimSpace(*name))
	}
}

// Check returns the first mistake in c.
func (c Config) Check() error {
	for _, err := range []error{
		oneOf("policy", c.Policy, policy.Names()...),
		oneOf("latency", c.Latency, LatencyAuto, LatencyEBPF, LatencySelf),
		oneOf("log-format", c.LogFormat, "text", "json"),
		c.checkSizes(),
		c.checkTier(),
		c.checkDevices(),
		policy.Tuning{Window: c.Window, Threshold: c.Threshold, Increment: c.Increment}.Check(len(c.Devices)),
		c.checkAddresses(),
		c.checkPeers(),
		c.checkPaths(),
	} {
		if err != nil {
			return err
		}
	}
	return nil
}

func oneOf(key, value string, valid ...string) error {
	if slices.Contains(valid, value) {
		return nil
	}
	return fmt.Errorf("unknown %s %q: choose one of %s", key, value, strings.Join(valid, ", "))
}

func (c Config) checkSizes() error {
	switch {
	case c.Page < 512 || c.Page > size.MiB || bits.OnesCount64(uint64(c.Page)) != 1:
		return fmt.Errorf("a page cannot be %s: choose a power of two from 512 to 1MiB", c.Page)
	case c.Cache < c.Page:
		return fmt.Errorf("a cache of %s holds no page of %s: give a size with its unit, such as 1GiB", size.Format(int64(c.Cache)), c.Page)
	}
	return nil
}

func (c Config) checkTier() error {
	switch {
	case c.Tier != "" && c.TierSize == 0:
		return errors.New("the tier has no size: give --tier-size too, such as 200GiB")
	case c.Tier == "" && (c.TierSize != 0 || c.TierWrites != 0):
		return errors.New("tier-size and tier-writes apply to a tier: give --tier DIR too")
	case c.TierWrites != 0 && c.TierWrites < size.MiB:
		return fmt.Errorf("a tier cannot work with %s of writes a day: give a size with its unit, such as 300GiB", size.Format(int64(c.TierWrites)))
	}
	return nil
}

func (c Config) checkDevices() error {
	if len(c.Devices) > MaxDevices {
		return fmt.Errorf("%d devices are too many: one daemon fronts at most %d", len(c.Devices), MaxDevices)
	}
	names := map[string]bool{}
	unreserved := c.Cache
	for _, d := range c.Devices {
		if err := d.Check(); err != nil {
			return err
		}
		if names[d.Name] {
			return fmt.Errorf("two devices are named %q: give each its own name", d.Name)
		}
		names[d.Name] = true
		if d.Max > 0 && d.Max < c.Page {
			return fmt.Errorf("%s: a max of %s holds no page: make it at least %s", d.Name, size.Format(int64(d.Max)), c.Page)
		}
		if unreserved -= d.Min; unreserved < 0 {
			return fmt.Errorf("the devices' mins add up to more than the cache's %s: lower a min or raise the cache", c.Cache)
		}
	}
	return nil
}

func (c Config) checkPaths() error {
	if c.State != "" {
		return errors.New("state is a setting of ballast steer: to start warm, serve takes tier")
	}
	if slices.Contains(c.Pins, "") {
		return errors.New("a pin is empty: give the path of a file or a folder")
	}
	return nil
}

func (c Config) checkAddresses() error {
	if c.AllowOther && !c.HasMount() {
		return errors.New("allow-other applies to a mount: give --mount DIR too, or serve a directory inplace")
	}
	keys := map[listen.Address]string{}
	for _, use := range []struct {
		key     string
		address listen.Address
	}{{"nbd", c.NBD}, {"admin", c.Admin}, {"metrics", c.Metrics}} {
		if use.address == "" {
			continue
		}
		if err := use.address.Check(); err != nil {
			return fmt.Errorf("%s: %w", use.key, err)
		}
		if other, taken := keys[use.address]; taken && !use.address.AnyPort() {
			return fmt.Errorf("%s and %s are both %s: give each its own address", other, use.key, use.address)
		}
		keys[use.address] = use.key
		if use.address.Exposed() && c.TLSCertificates == "" && !c.Insecure {
			return fmt.Errorf("%s at %s could be reached from other hosts: give --tls-certificates DIR, listen on 127.0.0.1, or accept that with --insecure", use.key, use.address)
		}
	}
	return nil
}

// Mode is a socket's permission bits, written in octal. It is a struct, not an
// integer, so that the TOML decoder passes a bare 660 as text instead of reading
// it as a decimal number.
type Mode struct{ Bits fs.FileMode }

func (m Mode) String() string { return fmt.Sprintf("%04o", uint32(m.Bits)) }

// Set parses a flag's value.
func (m *Mode) Set(text string) error {
	bits, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 9)
	if err != nil {
		return fmt.Errorf("%q is not a mode: write it in octal, like 0660", text)
	}
	m.Bits = fs.FileMode(bits)
	return nil
}

// Type names the value in a command's help.
func (*Mode) Type() string { return "MODE" }

// UnmarshalText parses a config value.
func (m *Mode) UnmarshalText(text []byte) error { return m.Set(string(text)) }
