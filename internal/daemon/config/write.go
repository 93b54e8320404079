package config

import (
	"bytes"
	"fmt"
	"reflect"

	"github.com/pelletier/go-toml/v2"

	"github.com/ballastcache/ballast/internal/text/tomlfile"
)

// Text returns c as a file that [Parse] reads back. Beside the version, the
// cache and the policy, it has only the keys that differ from the defaults.
func (c Config) Text() (string, error) {
	implied := Default()
	implied.Version, implied.Cache, implied.Policy, implied.Devices = 0, 0, "", c.Devices
	if len(c.Pins) == 0 {
		c.Pins = nil
	}
	var text bytes.Buffer
	if err := writeKeys(&text, c, implied); err != nil {
		return "", err
	}
	for _, d := range c.Devices {
		text.WriteString("\n[[device]]\n")
		if err := writeKeys(&text, d, Device{}); err != nil {
			return "", err
		}
	}
	return text.String(), nil
}

func writeKeys[T any](text *bytes.Buffer, section, implied T) error {
	for i, key := range tomlfile.Keys[T]() {
		value := reflect.ValueOf(section).Field(i).Interface()
		if reflect.DeepEqual(value, reflect.ValueOf(implied).Field(i).Interface()) {
			continue
		}
		if named, ok := value.(fmt.Stringer); ok {
			value = named.String()
		}
		if err := toml.NewEncoder(text).Encode(map[string]any{key: value}); err != nil {
			return fmt.Errorf("cannot write %s: %w", key, err)
		}
	}
	return nil
}
