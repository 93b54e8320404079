package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ballastcache/ballast/internal/text/size"
)

// The keys that `ballast steer` takes. The others are about serving data.
var (
	steerKeys = []string{
		"version", "cache", "policy", "window", "threshold", "increment", "admin", "metrics",
		"socket-mode", "tls-certificates", "insecure", "log-format", "log-level", "pin", "state", "device",
	}
	steerDeviceKeys = []string{"name", "source", "min", "max", "weight"}
)

// IsSteerKey reports whether `ballast steer` takes a key, and so its flag.
func IsSteerKey(key string) bool { return slices.Contains(steerKeys, key) }

// DefaultForSteer is like [Default]. Its Cache is 0, which means all the memory
// that programs leave.
func DefaultForSteer() Config {
	c := Default()
	c.Cache = 0
	return c
}

// CheckForSteer returns the first mistake in settings for `ballast steer`.
func (c Config) CheckForSteer() error {
	const least = size.MiB
	if key := changedKey(c, DefaultForSteer(), steerKeys); key != "" {
		return fmt.Errorf("%s is a setting of ballast serve, and means nothing to steer: remove it", key)
	}
	for _, d := range c.Devices {
		if key := changedKey(d, Device{}, steerDeviceKeys); key != "" {
			return fmt.Errorf("%s: %s is an option of ballast serve: steer takes min, max and weight", d.Name, key)
		}
		if d.IsURI() {
			return fmt.Errorf("%s: steer works on mounted file systems: give a path, not %s", d.Name, d.Source)
		}
	}
	limit, holder := size.MemoryLimit()
	switch {
	case c.Policy == "none":
		return errors.New("the policy none would empty the kernel's cache: to change nothing, give --dry-run")
	case c.Cache == 0:
		c.Cache = size.Memory(limit)
	case c.Cache < least:
		return fmt.Errorf("a cache of %s is too small to steer: give a size with its unit, such as 1GiB, or leave it out", c.Cache)
	case int64(c.Cache) > limit:
		return fmt.Errorf("a cache of %s does not fit in %s of %s: lower --cache, or leave it out", c.Cache, holder, size.Format(limit))
	}
	c.State = ""
	return c.Check()
}
