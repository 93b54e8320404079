package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/ballastcache/ballast/internal/listen"
	"github.com/ballastcache/ballast/internal/spelling"
	"github.com/ballastcache/ballast/internal/textfile"
)

// version is the format that this release writes. A file with none has format 1.
const version = 1

// Load reads a config file over the defaults. Its relative paths start from its
// own directory. The result still needs [Config.Check].
func Load(path string) (Config, error) {
	text, err := textfile.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Config{}, fmt.Errorf("there is no config file at %s: check the path", path)
	} else if err != nil {
		return Config{}, err
	}
	c, err := parse(text)
	if err != nil {
		return Config{}, fmt.Errorf("%s:%w", path, err)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	c.anchor(dir)
	return c, err
}

// parse returns errors that start with a line number, or else a space.
func parse(text []byte) (Config, error) {
	// A later format may have keys that this one lacks, so its number comes first.
	var header struct{ Version int }
	if toml.Unmarshal(text, &header) == nil && (header.Version < 0 || header.Version > version) {
		return Config{}, fmt.Errorf(" this is format version %d, and this release reads up to %d: upgrade Ballast", header.Version, version)
	}
	c := Default()
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&c)
	var (
		unknown *toml.StrictMissingError
		broken  *toml.DecodeError
	)
	switch {
	case errors.As(err, &unknown):
		return c, explainUnknownKey(&unknown.Errors[0])
	case errors.As(err, &broken):
		return c, explainBrokenLine(broken)
	case err != nil:
		return c, fmt.Errorf(" %s", strings.TrimPrefix(err.Error(), "toml: "))
	}
	return c, nil
}

func explainUnknownKey(e *toml.DecodeError) error {
	line, _ := e.Position()
	top, device := keysOf[Config](), keysOf[Device]()
	path := e.Key()
	key, valid := path[0], top
	inDevice := len(path) > 1 && strings.EqualFold(key, "device")
	if inDevice {
		key, valid = path[1], device
	}
	switch {
	case inDevice && slices.Contains(top, key):
		return fmt.Errorf("%d: %q is not a device's key: move it above the first [[device]]", line, key)
	case !inDevice && slices.Contains(device, key):
		return fmt.Errorf("%d: %q is a device's key: put it under a line [[device]]", line, key)
	}
	return fmt.Errorf("%d: unknown key %q: did you mean %q?", line, key, spelling.Nearest(key, valid)) //nolint:revive,staticcheck // it is a question
}

var wrongType = regexp.MustCompile(`(?:cannot (?:decode|store)) (?:an? )?(?:TOML )?([a-z ]+?) in`)

func explainBrokenLine(e *toml.DecodeError) error {
	line, _ := e.Position()
	cause := strings.TrimPrefix(e.Error(), "toml: ")
	if match := wrongType.FindStringSubmatch(cause); match != nil && len(e.Key()) > 0 {
		key := e.Key()[len(e.Key())-1]
		return fmt.Errorf("%d: %s cannot be a TOML %s: %s", line, key, match[1], howToWrite(key))
	}
	if len(e.Key()) == 0 && !strings.Contains(cause, ": ") {
		cause += `; write each line as key = value, with text in quotes, such as cache = "4GiB"`
	}
	return fmt.Errorf("%d: %s", line, cause)
}

func howToWrite(key string) string {
	for _, field := range append(fieldsOf[Config](), fieldsOf[Device]()...) {
		if !strings.EqualFold(field.Tag.Get("toml"), key) {
			continue
		}
		switch field.Type {
		case reflect.TypeFor[bool]():
			return "write true or false, without quotes"
		case reflect.TypeFor[int]():
			return "write a whole number, without quotes"
		case reflect.TypeFor[float64]():
			return "write a number, without quotes"
		case reflect.TypeFor[[]string]():
			return `write a list, like ["a", "b"]`
		case reflect.TypeFor[[]Device]():
			return "start each device with a line [[device]]"
		}
	}
	return "write it in quotes"
}

func fieldsOf[T any]() []reflect.StructField { return reflect.VisibleFields(reflect.TypeFor[T]()) }

func keysOf[T any]() (keys []string) {
	for _, field := range fieldsOf[T]() {
		keys = append(keys, field.Tag.Get("toml"))
	}
	return keys
}

func (c *Config) anchor(dir string) {
	for _, path := range []*string{&c.Mount, &c.TLSCertificates, &c.Key} {
		anchor(path, dir)
	}
	for _, address := range []*listen.Address{&c.NBD, &c.Admin, &c.Metrics} {
		if path, ok := address.Path(); ok {
			anchor(&path, dir)
			*address = listen.Unix(path)
		}
	}
	for i := range c.Devices {
		c.Devices[i].Anchor(dir)
	}
}

// anchor does not clean the path, since ".." after a link is not what it seems.
func anchor(path *string, dir string) {
	if *path != "" && !filepath.IsAbs(*path) {
		*path = strings.TrimSuffix(dir, "/") + "/" + strings.TrimPrefix(*path, "./")
	}
}
