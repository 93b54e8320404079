package tomlfile

import (
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/text/size"
)

type document struct {
	Version int        `toml:"version"`
	Cache   size.Bytes `toml:"cache"`
	Devices []struct {
		Name     string `toml:"name"`
		ReadOnly bool   `toml:"ro"`
	} `toml:"device"`
	Faults []struct {
		Devices []string `toml:"devices"`
		Slow    float64  `toml:"slow"`
	} `toml:"fault"`
}

func TestMistakesNameTheLineAndTheCure(t *testing.T) {
	for text, want := range map[string]string{
		"\ncahce = 1":                      `f:2: unknown key "cahce": did you mean "cache"?`,
		"[[device]]\nnaem = 'a'":           `f:2: unknown key "naem": did you mean "name"?`,
		"[[devices]]\nname = 'a'":          `f:1: unknown key "devices": did you mean "device"?`,
		"[[fault]]\ndevice = 'a'":          `f:2: unknown key "device": did you mean "devices"?`,
		"[[device]]\ncache = 1":            `f:2: "cache" is not a device's key: move it above the first [[device]]`,
		"[[device]]\nslow = 2":             `f:2: "slow" is a fault's key: put it under a line [[fault]]`,
		"name = 'a'":                       `f:1: "name" is a device's key`,
		"[[device]]\nro = 'yes'":           "f:2: ro cannot be a TOML string: write true or false",
		"[[fault]]\ndevices = 'a'":         "f:2: devices cannot be a TOML string: write a list",
		"device = 3":                       "start each device with a line [[device]]",
		"\n\ncache = 'lots'":               `f:3: "lots" is not a size`,
		"\ncache = 1.5\nfault = [\n{},\n]": `f:2: "1.5" is not a whole number`,
		"cache 4GiB":                       "write each line as key = value",
		"version = 2\nnovelty = 'many'":    "f: this is format version 2, and this release reads up to 1",
	} {
		err := Decode([]byte(text), new(document), 1)
		if err == nil || !strings.Contains(In("f", err).Error(), want) {
			t.Errorf("%q gives %v, want %s", text, err, want)
		}
	}
}

func TestPlacesAreFound(t *testing.T) {
	text := []byte("# note\ncache = 1\n[[device]]\nname = 'a'\n[[fault]]\nslow = 2\n[[Device]]\n\n\"NAME\" = 'b'\n")
	for place, want := range map[Place]int{
		{Key: "cache"}:        2,
		{Key: "name"}:         0,
		{"device", 0, "name"}: 4,
		{"device", 0, "slow"}: 3,
		{"device", 1, "name"}: 9,
		{"device", 2, "name"}: 0,
	} {
		if got := place.Line(text); got != want {
			t.Errorf("%+v is on line %d, want %d", place, got, want)
		}
	}
}
