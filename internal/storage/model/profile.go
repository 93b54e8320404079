package model

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/text/textfile"
)

const (
	profileVersion  = 1
	maxProfileBytes = size.MiB
)

// Profile is a device's measured service times, stored as JSON.
type Profile struct {
	// Version is the file format's; Save sets it.
	Version int    `json:"version"`
	Device  string `json:"device"`
	// Channels is how many requests the device serves at once; 0 means 1.
	Channels int `json:"channels"`
	// BytesPerSecond, if known, adds time to requests longer than those measured.
	BytesPerSecond float64 `json:"bytes_per_second,omitempty"`
	// Where one of Reads and Writes is empty, the other stands for both.
	Reads  Histogram `json:"reads,omitzero"`
	Writes Histogram `json:"writes,omitzero"`
}

// Histogram counts requests by service time, queueing left out.
type Histogram struct {
	// MeanUS, if known, is the exact mean. Drawn times are scaled to it, since
	// wide buckets alone can be a third off.
	MeanUS float64 `json:"mean_us,omitempty"`
	// RequestBytes is the mean length of the requests.
	RequestBytes int64    `json:"request_bytes,omitempty"`
	Buckets      []Bucket `json:"buckets"`
}

// Bucket counts the requests that took from LowUS to HighUS microseconds.
type Bucket struct {
	LowUS  float64 `json:"low_us"`
	HighUS float64 `json:"high_us"`
	Count  uint64  `json:"count"`
}

// LoadProfile reads and checks a profile.
func LoadProfile(path string) (Profile, error) {
	data, err := textfile.ReadFile(path, maxProfileBytes)
	if err != nil {
		return Profile{}, err
	}
	p, err := decodeProfile(data)
	if p.Version > profileVersion {
		return Profile{}, fmt.Errorf("%s is a version %d device profile, and this build reads version %d: upgrade Ballast", path, p.Version, profileVersion)
	}
	if err == nil && p.Version != profileVersion {
		err = errors.New("it has no version")
	}
	if err == nil {
		_, err = p.Model()
	}
	if err != nil {
		return Profile{}, fmt.Errorf("%s is not a device profile as 'ballast watch' writes them: %w", path, err)
	}
	return p, nil
}

// decodeProfile points at the mistakes of a profile that was edited by hand.
func decodeProfile(data []byte) (p Profile, err error) {
	lineAt := func(offset int64) int { return 1 + bytes.Count(data[:max(offset-1, 0)], []byte("\n")) }
	if len(bytes.TrimSpace(data)) == 0 {
		return p, errors.New("it is empty")
	}
	err = json.Unmarshal(data, &p)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return p, fmt.Errorf("line %d is not JSON: %w", lineAt(syntax.Offset), err)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return p, fmt.Errorf("line %d: %s must be of type %s, not a JSON %s", lineAt(wrong.Offset), cmp.Or(wrong.Field, "the file"), wrong.Type.Kind(), wrong.Value)
	}
	// A misspelt key would leave its default in force.
	strict := json.NewDecoder(bytes.NewReader(data))
	strict.DisallowUnknownFields()
	return p, strict.Decode(new(Profile))
}

// Save writes the profile, if a model can be made of it.
func (p Profile) Save(path string) error {
	if _, err := p.Model(); err != nil {
		return err
	}
	p.Version = profileVersion
	data, err := json.MarshalIndent(p, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(data, '\n'), 0o666)
}

// Model returns a device that draws its service times from the profile.
func (p Profile) Model() (Model, error) {
	if p.Channels < 0 || p.Channels > MaxChannels {
		return Model{}, fmt.Errorf("channels must be from 1 to %d", MaxChannels)
	}
	if p.BytesPerSecond != 0 && p.BytesPerSecond < size.KiB {
		return Model{}, errors.New("bytes_per_second must be at least 1024")
	}
	reads, readErr := p.Reads.distribution()
	writes, writeErr := p.Writes.distribution()
	if err := cmp.Or(readErr, writeErr); err != nil {
		return Model{}, err
	}
	if reads == nil && writes == nil {
		return Model{}, errors.New("the profile holds no requests: measure the device while it is in use")
	}
	return Model{
		Name:      cmp.Or(p.Device, "profile"),
		Channels:  max(p.Channels, 1),
		bandwidth: p.BytesPerSecond,
		reads:     cmp.Or(reads, writes),
		writes:    cmp.Or(writes, reads),
	}, nil
}

// distribution draws times from a histogram, uniformly within a bucket.
type distribution struct {
	buckets      []Bucket
	cumulative   []float64
	scale        float64 // from a bucket's microseconds to a Duration
	mean         time.Duration
	requestBytes int64
}

// distribution returns nil for an empty histogram.
func (h Histogram) distribution() (*distribution, error) {
	const maxUS = float64(maxLatency / time.Microsecond)
	if h.MeanUS < 0 || h.MeanUS > maxUS || h.RequestBytes < 0 {
		return nil, fmt.Errorf("mean_us must be from 0 to %v, and request_bytes at least 0", maxLatency)
	}
	d := &distribution{requestBytes: h.RequestBytes}
	var count, sum float64
	for _, b := range h.Buckets {
		if b.Count == 0 {
			continue
		}
		if b.LowUS < 0 || b.HighUS < b.LowUS || b.HighUS < 0.001 || b.HighUS > maxUS {
			return nil, fmt.Errorf("the bucket from %g to %g µs must rise, and lie between 0 and %v", b.LowUS, b.HighUS, maxLatency)
		}
		count += float64(b.Count)
		sum += float64(b.Count) * (b.LowUS + b.HighUS) / 2
		d.buckets = append(d.buckets, b)
		d.cumulative = append(d.cumulative, count)
	}
	if count == 0 {
		return nil, nil
	}
	mean := cmp.Or(h.MeanUS, sum/count) * float64(time.Microsecond)
	d.mean, d.scale = time.Duration(mean), mean/(sum/count)
	return d, nil
}

func (d *distribution) draw(r *rand.Rand) time.Duration {
	i, _ := slices.BinarySearch(d.cumulative, r.Float64()*d.cumulative[len(d.cumulative)-1])
	b := d.buckets[i]
	return time.Duration((b.LowUS + r.Float64()*(b.HighUS-b.LowUS)) * d.scale)
}
