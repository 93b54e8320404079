package scenario

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/text/textfile"
	"github.com/ballastcache/ballast/internal/text/tomlfile"
)

// version is the newest format. A file with none has format 1.
const version = 1

// file is a scenario as it is written. A nil pointer is a key left out.
type file struct {
	Version  int       `toml:"version"`
	Title    string    `toml:"title"`
	Duration duration  `toml:"duration"`
	Sample   *duration `toml:"sample"`
	Clients  int       `toml:"clients"`
	Seed     uint64    `toml:"seed"`

	Cache     size.Memory `toml:"cache"`
	Page      size.Memory `toml:"page"`
	Policy    string      `toml:"policy"`
	Window    int         `toml:"window"`
	Threshold float64     `toml:"threshold"`
	Increment int         `toml:"increment"`

	Devices []deviceTable `toml:"device"`
	Loads   []loadTable   `toml:"load"`
	Faults  []faultTable  `toml:"fault"`
}

type deviceTable struct {
	Name   string      `toml:"name"`
	Count  *int        `toml:"count"`
	Model  string      `toml:"model"`
	Min    size.Memory `toml:"min"`
	Max    size.Memory `toml:"max"`
	Weight float64     `toml:"weight"`
}

type loadTable struct {
	Devices []string    `toml:"devices"`
	From    duration    `toml:"from"`
	Until   *duration   `toml:"until"`
	Pattern string      `toml:"pattern"`
	Size    size.Bytes  `toml:"size"`
	Start   size.Bytes  `toml:"start"`
	Request *size.Bytes `toml:"request"`
	Share   *float64    `toml:"share"`
	Writes  fraction    `toml:"writes"`
	Skew    *float64    `toml:"skew"`
	Hot     *fraction   `toml:"hot"`
	Heat    *fraction   `toml:"heat"`
}

type faultTable struct {
	Devices   []string  `toml:"devices"`
	From      duration  `toml:"from"`
	Until     *duration `toml:"until"`
	Slow      *word     `toml:"slow"`
	Delay     *word     `toml:"delay"`
	Jitter    *word     `toml:"jitter"`
	Bandwidth *word     `toml:"bandwidth"`
	Errors    *word     `toml:"errors"`
	Errno     *word     `toml:"errno"`
	Stall     bool      `toml:"stall"`
	Only      any       `toml:"only"` // a string, or a list of them
	Path      any       `toml:"path"` // the same
	Range     *word     `toml:"range"`
	Share     *word     `toml:"share"`
	Flap      *word     `toml:"flap"`
	Ramp      *word     `toml:"ramp"`
}

// settings lists the keys that the table gives.
func (t faultTable) settings() (settings []model.Setting) {
	given := map[string]any{
		"slow": t.Slow, "delay": t.Delay, "jitter": t.Jitter, "bandwidth": t.Bandwidth, "errors": t.Errors, "errno": t.Errno,
		"stall": t.Stall, "only": t.Only, "path": t.Path, "range": t.Range, "share": t.Share, "flap": t.Flap, "ramp": t.Ramp,
	}
	for _, key := range model.SettingKeys() {
		values := []any{given[key]}
		switch value := given[key].(type) {
		case nil:
			continue
		case *word:
			if value == nil {
				continue
			}
			values[0] = value.value
		case []any:
			values = value
		}
		for _, value := range values {
			settings = append(settings, model.Setting{Key: key, Value: fmt.Sprint(value)})
		}
	}
	return settings
}

// The value types are structs so that bare numbers reach UnmarshalText too.
type (
	duration struct{ value time.Duration }
	fraction struct{ value float64 }
	word     struct{ value string }
)

func (d *duration) UnmarshalText(text []byte) (err error) {
	d.value, err = time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(string(text)), "")))
	if err != nil || d.value < 0 {
		return fmt.Errorf(`%q is not a time: write it with its unit, like "500ms", "30s" or "1m30s"`, text)
	}
	return nil
}

func (f *fraction) UnmarshalText(text []byte) (err error) {
	number, percent := strings.CutSuffix(strings.TrimSpace(string(text)), "%")
	if f.value, err = strconv.ParseFloat(strings.TrimSpace(number), 64); percent {
		f.value /= 100
	}
	if inRange := f.value >= 0 && f.value <= 1; err != nil || !inRange {
		return fmt.Errorf(`%q is not a share from 0 to 1: write it like "20%%" or 0.2`, text)
	}
	return nil
}

func (w *word) UnmarshalText(text []byte) error {
	w.value = strings.Join(strings.Fields(string(text)), "")
	return nil
}

// Read loads and checks a scenario. A profile's path starts from its directory.
func Read(path string) (*Scenario, error) { return read(path, false) }

// ReadSchedule loads a scenario for its faults alone, which one program is to
// run under. The file may leave out its one device, and its duration.
func ReadSchedule(path string) (*Scenario, error) {
	s, err := read(path, true)
	switch {
	case err != nil:
		return nil, err
	case len(s.Faults) == 0:
		return nil, fmt.Errorf("%s has no [[fault]], so there is nothing to play", path)
	case slices.ContainsFunc(s.Faults, func(f Fault) bool { return f.Device != s.Faults[0].Device }):
		return nil, fmt.Errorf("%s gives faults to several devices, and a drill has one directory: tell its parts apart with path", path)
	}
	return s, nil
}

func read(path string, scheduleOnly bool) (*Scenario, error) {
	text, err := textfile.ReadFile(path, tomlfile.MaxBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no scenario at %s: check the path", path)
	} else if err != nil {
		return nil, err
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	s, err := builder{text: text, dir: dir, loadModel: model.Parse, scheduleOnly: scheduleOnly}.parse()
	if err != nil {
		return nil, tomlfile.In(path, err)
	}
	return s, nil
}

func (b builder) parse() (*Scenario, error) {
	c := config.Default()
	f := file{Clients: 1, Seed: 1, Cache: c.Cache, Page: c.Page, Policy: c.Policy}
	if err := tomlfile.Decode(b.text, &f, version); err != nil {
		return nil, err
	}
	if b.scheduleOnly && len(f.Devices) == 0 {
		f.Devices = []deviceTable{{Name: "directory"}}
	}
	return &b.Scenario, b.build(f)
}
