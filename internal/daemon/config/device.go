package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/text/spelling"
)

// maxName is the longest name that a file under the mount can have.
const maxName = 255

// Device is one NAME=SOURCE[,OPTION…].
type Device struct {
	Name          string      `toml:"name" json:"name"`
	Source        string      `toml:"source" json:"source"`
	ReadOnly      bool        `toml:"ro" json:"ro,omitempty"`
	WriteBack     bool        `toml:"writeback" json:"writeback,omitempty"`
	Shared        bool        `toml:"shared" json:"shared,omitempty"`
	Exclusive     bool        `toml:"exclusive" json:"exclusive,omitempty"`
	NoReadAhead   bool        `toml:"noreadahead" json:"noreadahead,omitempty"`
	NoKernelCache bool        `toml:"nokernelcache" json:"nokernelcache,omitempty"`
	InPlace       bool        `toml:"inplace" json:"inplace,omitempty"`
	At            string      `toml:"at" json:"at,omitempty"`
	Optional      bool        `toml:"optional" json:"optional,omitempty"`
	Min           size.Memory `toml:"min" json:"min,omitempty"`
	Max           size.Memory `toml:"max" json:"max,omitempty"`
	Weight        float64     `toml:"weight" json:"weight,omitempty"`
	Model         string      `toml:"model" json:"model,omitempty"`
}

var (
	optionNames = []string{"ro", "writeback", "shared", "exclusive", "noreadahead", "nokernelcache", "inplace", "at", "optional", "min", "max", "weight", "model"}
	extension   = regexp.MustCompile(`\.[a-zA-Z]+$`)
	uriScheme   = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*://`)
)

// ParseDevice reads NAME=SOURCE[,OPTION…]. Two commas stand for one.
func ParseDevice(text string) (Device, error) {
	name, rest, found := strings.Cut(text, "=")
	if !found || strings.Contains(name, "/") {
		return Device{}, fmt.Errorf("%q has no name: write a device as NAME=SOURCE, such as disk=/dev/sdb", text)
	}
	fields := splitAtSingleCommas(rest)
	d := Device{Name: name, Source: fields[0]}
	seen := map[string]bool{}
	for _, option := range fields[1:] {
		key, value, hasValue := strings.Cut(strings.TrimSpace(option), "=")
		key = strings.ToLower(key)
		if seen[key] {
			return Device{}, fmt.Errorf("%s: the option %s is given twice: keep one", name, key)
		}
		seen[key] = true
		if err := d.setOption(key, value, hasValue); err != nil {
			return Device{}, fmt.Errorf("%s: %w", name, err)
		}
	}
	return d, d.Check()
}

func splitAtSingleCommas(text string) []string {
	const escaped = "\x00" // A command-line argument cannot contain NUL.
	fields := strings.Split(strings.ReplaceAll(text, ",,", escaped), ",")
	for i := range fields {
		fields[i] = strings.ReplaceAll(fields[i], escaped, ",")
	}
	return fields
}

func (d *Device) setOption(key, value string, hasValue bool) (err error) {
	switches := map[string]*bool{"ro": &d.ReadOnly, "writeback": &d.WriteBack, "shared": &d.Shared, "exclusive": &d.Exclusive, "noreadahead": &d.NoReadAhead, "nokernelcache": &d.NoKernelCache, "inplace": &d.InPlace, "optional": &d.Optional}
	if on := switches[key]; on != nil {
		if *on = true; hasValue {
			return fmt.Errorf("the option %s takes no value: give it alone, or leave it out", key)
		}
		return nil
	}
	switch key {
	case "":
		return errors.New("an option is empty: remove the stray comma")
	case "min":
		err = d.Min.Set(value)
	case "max":
		err = d.Max.Set(value)
	case "weight":
		if d.Weight, err = strconv.ParseFloat(value, 64); err != nil || d.Weight == 0 {
			err = fmt.Errorf("%q is not a number above 0: write it like weight=2.5", value)
		}
	case "at":
		if d.At = value; value == "" {
			err = errors.New("it is empty: write it like at=/mnt/fast")
		}
	case "model":
		if d.Model = value; value == "" {
			err = errors.New("it is empty: write it like model=hdd")
		}
	default:
		return fmt.Errorf("unknown option %q: did you mean %s? (write a comma in a path as two)", key, spelling.Nearest(key, optionNames))
	}
	if err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

// Check returns the first mistake in d.
func (d Device) Check() error {
	switch {
	case d.Name == "":
		return fmt.Errorf("the device for %q has no name: give it one", d.Source)
	case len(d.Name) > maxName || d.Name == "." || d.Name == ".." || strings.Contains(d.Name, "/") || printable.Line(d.Name) != d.Name:
		return fmt.Errorf("%q cannot name a device: use up to %d bytes of printable text that could name a file", d.Name, maxName)
	case d.Source == "":
		return fmt.Errorf("%s has no source: give a file, a block device, a directory or a URI", d.Name)
	case d.ReadOnly && d.WriteBack:
		return fmt.Errorf("%s is both ro and writeback: keep one", d.Name)
	case d.At != "" && (d.InPlace || d.IsURI()):
		return fmt.Errorf("%s: at gives a directory a mount point other than its own: leave out at or inplace", d.Name)
	case d.InPlace && d.IsURI():
		return fmt.Errorf("%s: only a directory can be served in place: leave out inplace", d.Name)
	case d.Exclusive && strings.HasPrefix(d.Source, "peer://"):
		return fmt.Errorf("%s cannot be exclusive, since its home and other nodes write it: remove the option", d.Name)
	case d.Min < 0 || d.Max < 0:
		return fmt.Errorf("%s: min and max cannot be negative", d.Name)
	case d.Max > 0 && d.Min > d.Max:
		return fmt.Errorf("%s: min (%s) is above max (%s): lower the one or raise the other", d.Name, d.Min, d.Max)
	case !(d.Weight >= 0) || math.IsInf(d.Weight, 0):
		return fmt.Errorf("%s: a weight cannot be %g: give a number above 0", d.Name, d.Weight)
	}
	return nil
}

// IsURI reports whether the source is a URI, and not a path.
func (d Device) IsURI() bool { return uriScheme.MatchString(d.Source) }

// OwnMount returns where a directory is mounted by itself, if it is.
func (d Device) OwnMount() string {
	if d.InPlace {
		return d.Source
	}
	return d.At
}

// HasMount reports whether any device is shown through a mount.
func (c Config) HasMount() bool {
	return c.Mount != "" || slices.ContainsFunc(c.Devices, func(d Device) bool { return d.OwnMount() != "" })
}

// ResolvePaths makes the device's relative paths start from dir.
func (d *Device) ResolvePaths(dir string) {
	if !d.IsURI() {
		resolvePath(&d.Source, dir)
	}
	resolvePath(&d.At, dir)
	// A model with a slash or an extension is the path of a profile.
	if strings.Contains(d.Model, "/") || extension.MatchString(d.Model) {
		resolvePath(&d.Model, dir)
	}
}

// IsDeviceOption reports whether a device has an option of that name.
func IsDeviceOption(name string) bool { return slices.Contains(optionNames, name) }
