package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/text/textfile"
	"github.com/ballastcache/ballast/internal/text/tomlfile"
)

// version is the format that this release writes. A file with none has format 1.
const version = 1

// Load reads a config file over the defaults. Its relative paths start from its
// own directory. The result still needs [Config.Check].
func Load(path string) (Config, error) { return Default().Load(path) }

// Load is like the function of that name, with c for the defaults.
func (c Config) Load(path string) (Config, error) {
	text, err := textfile.ReadFile(path, tomlfile.MaxBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return Config{}, fmt.Errorf("there is no config file at %s: check the path", path)
	} else if err != nil {
		return Config{}, err
	}
	// A reload may catch a file that an editor has only just truncated.
	if len(bytes.TrimSpace(text)) == 0 {
		return Config{}, fmt.Errorf("%s is empty: for the defaults, write the line version = %d", path, version)
	}
	if err := tomlfile.Decode(text, &c, version); err != nil {
		return Config{}, tomlfile.In(path, err)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	c.ResolvePaths(dir)
	return c, err
}

// Parse reads a config file's text over the defaults.
func Parse(text []byte) (Config, error) {
	c := Default()
	err := tomlfile.Decode(text, &c, version)
	return c, err
}

// ResolvePaths makes the config's relative paths start from dir.
func (c *Config) ResolvePaths(dir string) {
	for _, path := range []*string{&c.Mount, &c.Tier, &c.State, &c.TLSCertificates, &c.Key} {
		resolvePath(path, dir)
	}
	for _, address := range []*listen.Address{&c.NBD, &c.Admin, &c.Metrics} {
		if path, ok := address.Path(); ok {
			resolvePath(&path, dir)
			*address = listen.Unix(path)
		}
	}
	c.ResolvePins(dir)
	for i := range c.Devices {
		c.Devices[i].ResolvePaths(dir)
	}
}

// ResolvePins makes the relative pins start from dir.
func (c *Config) ResolvePins(dir string) {
	for i := range c.Pins {
		resolvePath(&c.Pins[i], dir)
	}
}

// resolvePath joins dir and a relative path. It does not clean the result,
// because removing ".." after a symbolic link would change its meaning.
func resolvePath(path *string, dir string) {
	if *path != "" && !filepath.IsAbs(*path) {
		*path = strings.TrimSuffix(dir, "/") + "/" + strings.TrimPrefix(*path, "./")
	}
}
