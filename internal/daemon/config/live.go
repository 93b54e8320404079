package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/ballastcache/ballast/internal/text/tomlfile"
)

// These keys can change while the daemon runs.
var (
	liveKeys       = []string{"version", "cache", "window", "threshold", "increment", "log-level", "key", "pin", "device"}
	liveDeviceKeys = []string{"min", "max", "weight", "writeback", "noreadahead", "optional"}
)

// CheckChange returns an error if only a restart can turn c into next.
func (c Config) CheckChange(next Config) error {
	if key := changedKey(c, next, liveKeys); key != "" {
		return fmt.Errorf("%s cannot change while the daemon runs: restart it", key)
	}
	for _, d := range next.Devices {
		old := c.Device(d.Name)
		if old == nil {
			continue
		}
		if key := changedKey(*old, d, liveDeviceKeys); key != "" {
			return fmt.Errorf("%s: %s cannot change while the device is served: remove it first, or restart the daemon", d.Name, key)
		}
	}
	return nil
}

// These keys can also change in a restart.
var (
	restartKeys       = []string{"page", "policy", "latency", "socket-mode", "insecure", "log-format", "tier-size", "tier-writes", "join", "coop"}
	restartDeviceKeys = []string{"model", "nokernelcache"}
)

// CheckRestart returns an error unless a process with next can take over from one with c.
func (c Config) CheckRestart(next Config) error {
	// A socket can be added, and certificates replaced.
	c.NBD, c.Metrics = cmp.Or(c.NBD, next.NBD), cmp.Or(c.Metrics, next.Metrics)
	if c.TLSCertificates != "" {
		c.TLSCertificates = next.TLSCertificates
	}
	if c.PeerListen != "" && c.Page != next.Page {
		return errors.New("page cannot change in a restart of a node, since its peers must have the same: stop them all first")
	}
	if key := changedKey(c, next, slices.Concat(liveKeys, restartKeys)); key != "" {
		return fmt.Errorf("%s cannot change in a restart: stop the daemon and start it again", key)
	}
	for _, d := range next.Devices {
		if old := c.Device(d.Name); old != nil {
			if key := changedKey(*old, d, slices.Concat(liveDeviceKeys, restartDeviceKeys)); key != "" {
				return fmt.Errorf("%s: %s cannot change while the device is served: remove it first", d.Name, key)
			}
		}
	}
	return nil
}

func changedKey[T any](old, next T, except []string) string {
	for i, key := range tomlfile.Keys[T]() {
		// Compare as text, so that a nil list equals an empty one.
		before, after := fmt.Sprint(reflect.ValueOf(old).Field(i)), fmt.Sprint(reflect.ValueOf(next).Field(i))
		if before != after && !slices.Contains(except, key) {
			return key
		}
	}
	return ""
}

// DevicesBeyond returns the devices whose names other lacks.
func (c Config) DevicesBeyond(other Config) []Device {
	return slices.DeleteFunc(slices.Clone(c.Devices), func(d Device) bool { return other.Device(d.Name) != nil })
}

// With returns c and those of the devices whose names it lacks.
func (c Config) With(devices []Device) Config {
	c = c.Clone()
	c.Devices = append(c.Devices, Config{Devices: devices}.DevicesBeyond(c)...)
	return c
}

// PinsBeyond returns the pins that other lacks.
func (c Config) PinsBeyond(other Config) []string {
	return slices.DeleteFunc(slices.Clone(c.Pins), func(pin string) bool { return slices.Contains(other.Pins, pin) })
}

// WithPins returns c and those of the pins that it lacks.
func (c Config) WithPins(pins []string) Config {
	c.Pins = slices.Concat(c.Pins, Config{Pins: pins}.PinsBeyond(c))
	return c
}
