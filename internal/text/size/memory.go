package size

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// MemoryLimit returns the memory that this process may use, and what sets that limit.
func MemoryLimit() (bytes int64, holder string) {
	bytes = math.MaxInt64
	if ram, err := memlimit.FromSystem(); err == nil {
		bytes, holder = int64(ram), "this host's memory"
	}
	if granted, err := memlimit.FromCgroup(); err == nil && granted < uint64(bytes) {
		bytes, holder = int64(granted), "this cgroup's memory limit"
	}
	return bytes, holder
}

// ParseShare is like [Parse], and also reads a share of whole, such as 25%.
// It calls whole only for a share.
func ParseShare(text string, whole func() (int64, error)) (int64, error) {
	number, isShare := strings.CutSuffix(strings.TrimSpace(text), "%")
	if !isShare {
		return Parse(text)
	}
	percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil || !(percent >= 0 && percent <= 100) {
		return 0, fmt.Errorf("%q is not a share of memory: write it like 25%%, from 0 to 100", text)
	}
	bytes, err := whole()
	return int64(float64(bytes)*percent/100) / KiB * KiB, err
}

// Memory is like [Bytes], and may also be written as a share of [MemoryLimit].
type Memory int64

func (m Memory) String() string { return Bytes(m).String() }

// Set parses a flag's value.
func (m *Memory) Set(text string) error {
	n, err := ParseShare(text, func() (int64, error) {
		limit, _ := MemoryLimit()
		return limit, nil
	})
	if err == nil {
		*m = Memory(n)
	}
	return err
}

// Type names the value in a command's help.
func (*Memory) Type() string { return "SIZE" }

// UnmarshalText parses a config value.
func (m *Memory) UnmarshalText(text []byte) error { return m.Set(string(text)) }

// UnmarshalJSON takes a number of bytes, or a size in a string.
func (m *Memory) UnmarshalJSON(text []byte) error { return m.Set(strings.Trim(string(text), `"`)) }
