package workload

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	maxCount = 1e12
	maxBytes = 1024 * size.TiB
)

// args holds one term's KEY=VALUE pairs. A getter that meets a bad value keeps
// the error for finish and returns its default, so generators need no checks.
type args struct {
	Options
	name string
	rand *rand.Rand
	// serial numbers the description's terms from 1.
	serial uint64

	values map[string]string
	known  []string
	err    error
}

func newArgs(text string, options Options, r *rand.Rand, serial uint64) *args {
	fields := strings.Split(strings.ToLower(text), ",")
	a := &args{Options: options, name: strings.TrimSpace(fields[0]), rand: r, serial: serial, values: map[string]string{}}
	for _, field := range fields[1:] {
		key, value, ok := strings.Cut(field, "=")
		key = strings.TrimSpace(key)
		if _, twice := a.values[key]; twice || !ok {
			a.failf("write each option once, as KEY=VALUE, not %q", field)
		}
		a.values[key] = strings.TrimSpace(value)
	}
	return a
}

func (a *args) failf(format string, values ...any) {
	if a.err == nil {
		a.err = fmt.Errorf(format, values...)
	}
}

func (a *args) take(key string) (string, bool) {
	a.known = append(a.known, key)
	value, ok := a.values[key]
	return value, ok
}

// finish returns an error for the first bad value, or for an option that the
// generator does not take.
func (a *args) finish() error {
	slices.Sort(a.known)
	for _, key := range slices.Sorted(maps.Keys(a.values)) {
		if !slices.Contains(a.known, key) {
			a.failf("%s has no option %q: it takes %s", a.name, key, strings.Join(slices.Compact(a.known), ", "))
		}
	}
	return a.err
}

// number reads a decimal, which may end in k, M, G or %.
func (a *args) number(key string, fallback, low, high float64) float64 {
	text, ok := a.take(key)
	if !ok {
		return fallback
	}
	n, err := strconv.ParseFloat(strings.NewReplacer("k", "e3", "m", "e6", "g", "e9", "%", "e-2").Replace(text), 64)
	if err == nil && n >= low && n <= high {
		return n
	}
	a.failf("%s=%s must be a number from %g to %g", key, text, low, high)
	return fallback
}

func (a *args) fraction(key string, fallback float64) float64 { return a.number(key, fallback, 0, 1) }

func (a *args) integer(key string, fallback, low, high int64) int64 {
	n := a.number(key, float64(fallback), float64(low), float64(high))
	if n != math.Trunc(n) {
		a.failf("%s=%g must be a whole number", key, n)
	}
	return int64(n)
}

// count reads a whole number of at least 1.
func (a *args) count(key string, fallback int64) int64 { return a.integer(key, fallback, 1, maxCount) }

// size reads a SIZE of at least 1 byte.
func (a *args) size(key string, fallback int64) int64 { return a.bytes(key, fallback, 1) }

func (a *args) bytes(key string, fallback, low int64) int64 {
	text, ok := a.take(key)
	if !ok {
		return fallback
	}
	n, err := size.Parse(text)
	if err == nil && n >= low && n <= maxBytes {
		return n
	}
	a.failf("%s=%s must be a size from %d to %s, such as 64KiB", key, text, low, size.Format(maxBytes))
	return fallback
}
