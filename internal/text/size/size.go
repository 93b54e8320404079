// Package size reads and prints byte counts as people write them.
package size

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Binary units.
const (
	KiB = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

const prefixes = "kmgtp"

var syntax = regexp.MustCompile(`^(\d{1,24}(?:\.\d{1,24})?|\.\d{1,24})\s*(?:([kmgtp])(i?b?)|b)?$`)

// Parse reads sizes such as 4096, 4k, 4KiB, 1.5G and 200MB, in any letter
// case. kB, MB, GB, TB and PB are decimal; every other unit is binary.
func Parse(text string) (int64, error) {
	match := syntax.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if match == nil {
		return 0, fmt.Errorf("%q is not a size: write it like 4096, 4KiB, 1.5G or 200MB", text)
	}
	number, prefix, suffix := match[1], match[2], match[3]
	value, _ := new(big.Rat).SetString(number) // the pattern admits only decimals
	if prefix == "" && !value.IsInt() {
		return 0, fmt.Errorf("%q is not a whole number of bytes: add a unit, as in 1.5G", text)
	}
	if prefix != "" {
		base := big.NewRat(1024, 1)
		if suffix == "b" {
			base = big.NewRat(1000, 1)
		}
		for range strings.Index(prefixes, prefix) + 1 {
			value.Mul(value, base)
		}
	}
	bytes := new(big.Int).Quo(value.Num(), value.Denom())
	if !bytes.IsInt64() {
		return 0, fmt.Errorf("%q is too large: a size must be under 8192PiB", text)
	}
	return bytes.Int64(), nil
}

// Format prints n for people, in binary units with at most one decimal.
func Format(n int64) string {
	value, unit := float64(n), "B"
	for _, prefix := range strings.ToUpper(prefixes) {
		if value > -1024 && value < 1024 {
			break
		}
		value, unit = value/1024, string(prefix)+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + unit
}

// Bytes is a size that serves as a command-line flag and as a config value.
type Bytes int64

// String prints b so that [Parse] gives it back exactly.
func (b Bytes) String() string {
	text := Format(int64(b))
	if parsed, err := Parse(text); err == nil && parsed == int64(b) && b != 0 {
		return text
	}
	return strconv.FormatInt(int64(b), 10)
}

// Set parses a flag's value.
func (b *Bytes) Set(text string) error {
	n, err := Parse(text)
	if err != nil {
		return err
	}
	*b = Bytes(n)
	return nil
}

// Type names the value in a command's help.
func (*Bytes) Type() string { return "SIZE" }

// UnmarshalText parses a config value.
func (b *Bytes) UnmarshalText(text []byte) error { return b.Set(string(text)) }

// UnmarshalJSON takes a number of bytes, or a size in a string.
func (b *Bytes) UnmarshalJSON(text []byte) error { return b.Set(strings.Trim(string(text), `"`)) }
