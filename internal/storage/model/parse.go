package model

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Limits on what [Parse] and [ParseList] accept.
const (
	MaxDevices  = 65536
	MaxChannels = 4096
	maxLatency  = time.Hour
)

// Parse reads a MODEL: ssd, hdd, nas, ibm9lzx, ibm9lzx@AGE, a latency with
// optional channels such as 5ms or 200us:8, or the path of a [Profile].
func Parse(text string) (Model, error) {
	text = strings.TrimSpace(text)
	name := strings.ToLower(text)
	switch name {
	case "ssd":
		return SSD(), nil
	case "hdd":
		return HDD(), nil
	case "nas":
		return NAS(), nil
	case "ibm9lzx":
		return IBM9LZX(0), nil
	}
	if years, ok := strings.CutPrefix(name, "ibm9lzx@"); ok {
		age, err := strconv.ParseFloat(years, 64)
		if err == nil && age >= 0 && age <= MaxAge {
			return IBM9LZX(age), nil
		}
		return Model{}, fmt.Errorf("device model %q: the age must be from 0 to %d years, as in ibm9lzx@10", text, MaxAge)
	}
	duration, channels, _ := strings.Cut(name, ":")
	if latency, err := time.ParseDuration(duration); err == nil {
		return parseFixed(name, latency, channels)
	}
	profile, err := LoadProfile(text)
	if errors.Is(err, fs.ErrNotExist) {
		return Model{}, fmt.Errorf("%q is no device model: use ssd, hdd, nas, ibm9lzx, ibm9lzx@AGE, a latency such as 5ms, or the path of a profile", text)
	}
	if err != nil {
		return Model{}, err
	}
	return profile.Model()
}

func parseFixed(name string, latency time.Duration, channels string) (Model, error) {
	m := Fixed(latency, 1)
	m.Name = name
	if latency <= 0 || latency > maxLatency {
		return Model{}, fmt.Errorf("device model %q: the latency must be above 0 and at most %v", name, maxLatency)
	}
	if channels != "" {
		n, err := strconv.Atoi(channels)
		if err != nil || n < 1 || n > MaxChannels {
			return Model{}, fmt.Errorf("device model %q: the channels must be from 1 to %d, as in 200us:8", name, MaxChannels)
		}
		m.Channels = n
	}
	return m, nil
}

var repeated = regexp.MustCompile(`^\s*(\d+)[xX×](.+)$`)

// ParseList reads models separated by commas, each with an optional count, as
// in 15xibm9lzx,ibm9lzx@10.
func ParseList(text string) ([]Model, error) {
	var models []Model
	for item := range strings.SplitSeq(text, ",") {
		count := 1
		if match := repeated.FindStringSubmatch(item); match != nil {
			count, _ = strconv.Atoi(match[1]) // digits only; too many give the largest int
			item = match[2]
		}
		if count < 1 || count > MaxDevices-len(models) {
			return nil, fmt.Errorf("device list %q: each count must be at least 1, and their sum at most %d", text, MaxDevices)
		}
		m, err := Parse(item)
		if err != nil {
			return nil, err
		}
		for range count {
			models = append(models, m)
		}
	}
	return models, nil
}
