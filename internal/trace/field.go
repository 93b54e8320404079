package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"
)

// A field is one cell of a line. Splitting reads plain numbers on the way, since
// most cells are.
type field struct {
	text  []byte
	value uint64
	plain bool // text is 1 to 19 digits, which cannot overflow value
}

const maxPlainDigits = 19

// blanks stands for a separator that is any run of spaces and tabs.
const blanks = ' '

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

// split cuts line into fields, reusing the array behind fields.
func split(fields []field, line []byte, separator byte) []field {
	if separator == blanks {
		return splitBlanks(fields, line)
	}
	fields = fields[:0]
	for i := 0; ; i++ {
		start, value := i, uint64(0)
		for ; i < len(line) && isDigit(line[i]); i++ {
			value = value*10 + uint64(line[i]-'0')
		}
		fields = extend(fields)
		f := &fields[len(fields)-1]
		if i == len(line) || line[i] == separator {
			f.text, f.value, f.plain = line[start:i], value, i > start && i-start <= maxPlainDigits
		} else {
			for i < len(line) && line[i] != separator {
				i++
			}
			f.text, f.plain = line[start:i], false
			if line[start] <= '"' || line[i-1] <= ' ' {
				i = f.unwrap(line, start, i, separator)
			}
		}
		if i == len(line) {
			return fields
		}
	}
}

func splitBlanks(fields []field, line []byte) []field {
	fields = fields[:0]
	for i := 0; i < len(line); i++ {
		if isBlank(line[i]) {
			continue
		}
		start, value := i, uint64(0)
		for ; i < len(line) && isDigit(line[i]); i++ {
			value = value*10 + uint64(line[i]-'0')
		}
		digits := i
		for i < len(line) && !isBlank(line[i]) {
			i++
		}
		fields = extend(fields)
		f := &fields[len(fields)-1]
		f.text, f.value, f.plain = line[start:i], value, i == digits && i-start <= maxPlainDigits
		if line[start] == '"' && i-start > 2 && line[i-1] == '"' {
			f.set(line[start+1 : i-1])
		}
	}
	return fields
}

// extend adds a field without clearing it, which append would.
func extend(fields []field) []field {
	if len(fields) < cap(fields) {
		return fields[:len(fields)+1]
	}
	return append(fields, field{})
}

// unwrap takes the padding and quotes from the field at line[start:end]. It
// returns the field's true end, which is later if the quotes hold a separator.
func (f *field) unwrap(line []byte, start, end int, separator byte) int {
	for start < end && isBlank(line[start]) {
		start++
	}
	if start < end && line[start] == '"' {
		quoted := false
		for end = start; end < len(line) && (quoted || line[end] != separator); end++ {
			quoted = quoted != (line[end] == '"')
		}
	}
	text := bytes.TrimRight(line[start:end], " \t\x00")
	if len(text) > 1 && text[0] == '"' && text[len(text)-1] == '"' {
		text = bytes.TrimSpace(text[1 : len(text)-1])
	}
	f.set(text)
	return end
}

func (f *field) set(text []byte) {
	f.text, f.value, f.plain = text, 0, len(text) > 0 && len(text) <= maxPlainDigits
	for _, c := range text {
		f.value, f.plain = f.value*10+uint64(c-'0'), f.plain && isDigit(c)
	}
}

// filled returns fields without the empty ones at the end.
func filled(fields []field) []field {
	for len(fields) > 0 && len(fields[len(fields)-1].text) == 0 {
		fields = fields[:len(fields)-1]
	}
	return fields
}

func (f *field) is(word string) bool {
	return len(f.text) == len(word) && bytes.EqualFold(f.text, []byte(word))
}

// quote shows a user's text in a message.
func quote(text []byte) string {
	if len(text) > 60 {
		return strconv.Quote(string(text[:60])) + "..."
	}
	return strconv.Quote(string(text))
}

var (
	errNotNumber = errors.New("is not a number")
	errNotWhole  = errors.New("is not a whole number")
	errNegative  = errors.New("is negative")
	errTooLarge  = errors.New("is too large")
	errGrouped   = errors.New("seems to have thousands separators; save numbers without them")
	errRounded   = errors.New("was rounded by a spreadsheet; export the column with all its digits")
)

func (f *field) complain(what string, problem error) error {
	if len(f.text) == 0 {
		return fmt.Errorf("the %s is missing", what)
	}
	return fmt.Errorf("the %s %s %w", what, quote(f.text), problem)
}

// whole returns the field as an integer. what names it in an error.
func (f *field) whole(what string) (uint64, error) {
	if f.plain {
		return f.value, nil
	}
	return f.spelledWhole(what)
}

func (f *field) spelledWhole(what string) (uint64, error) {
	value, problem := parseWhole(f.text)
	if problem != nil {
		return 0, f.complain(what, problem)
	}
	return value, nil
}

// parseWhole also takes 0x1000, 4096.0 and 4.096e3, exactly.
func parseWhole(text []byte) (uint64, error) {
	if len(text) > 2 && text[0] == '0' && text[1]|0x20 == 'x' {
		value, err := strconv.ParseUint(string(text[2:]), 16, 64)
		if err != nil {
			return 0, errNotNumber
		}
		return value, nil
	}
	// 512.000 is either 512 or 512000.
	if n := len(text); n > 4 && n <= 7 && text[0] != '0' && (text[n-4] == '.' || text[n-4] == ',') && !bytes.ContainsAny(text, "eE") {
		return 0, errGrouped
	}
	d, problem := parseDecimal(text)
	if problem != nil {
		return 0, problem
	}
	// Spreadsheets show numbers of twelve digits or more with six.
	rounded := d.exponent >= 6 && d.digits < 1e6
	for ; d.exponent < 0 && d.digits%10 == 0; d.exponent++ {
		d.digits /= 10
	}
	for ; d.exponent > 0 && d.digits <= math.MaxUint64/10; d.exponent-- {
		d.digits *= 10
	}
	switch {
	case d.exponent > 0, d.inexact && d.exponent == 0 && d.digits >= math.MaxUint64/10:
		return 0, errTooLarge
	case d.exponent < 0, d.inexact:
		return 0, errNotWhole
	case rounded && d.digits >= 1e11:
		return 0, errRounded
	}
	return d.digits, nil
}

// A decimal is digits × 10^exponent.
type decimal struct {
	digits   uint64
	exponent int
	inexact  bool // digits beyond 64 bits were dropped
}

// parseDecimal takes a point or a comma before the fraction.
func parseDecimal(text []byte) (d decimal, problem error) {
	point, seen := 0, false
	for i, c := range text {
		switch {
		case isDigit(c):
			seen = true
			if digit := uint64(c - '0'); !d.inexact && (d.digits < 1e18 || d.digits <= (math.MaxUint64-digit)/10) {
				d.digits = d.digits*10 + digit
				d.exponent -= point
			} else {
				d.exponent += 1 - point
				d.inexact = d.inexact || digit != 0
			}
		case (c == '.' || c == ',') && point == 0:
			point = 1
		case c == '+' && i == 0:
		case c == '-' && i == 0 && len(text) > 1 && isDigit(text[1]):
			return d, errNegative
		case c|0x20 == 'e' && seen:
			power, err := strconv.ParseInt(string(text[i+1:]), 10, 8)
			if err != nil {
				return d, errNotNumber
			}
			d.exponent += int(power)
			return d, nil
		case seen && len(text)-i > 3 && isDigit(text[len(text)-1]) && bytes.IndexByte([]byte(".,' _\xc2\xe2"), c) >= 0:
			return d, errGrouped
		default:
			return d, errNotNumber
		}
	}
	if !seen {
		return d, errNotNumber
	}
	return d, nil
}

// duration returns the field as a count of unit, which is a power of ten. Times
// since 1601 wrap around, which leaves their differences right.
func (f *field) duration(what string, unit time.Duration) (time.Duration, error) {
	if f.plain {
		return time.Duration(f.value) * unit, nil
	}
	d, problem := parseDecimal(f.text)
	if problem != nil {
		return 0, f.complain(what, problem)
	}
	for ; d.exponent < 0 && unit > 1; d.exponent++ {
		unit /= 10
	}
	for ; d.exponent < 0; d.exponent++ {
		d.digits /= 10
	}
	for ; d.exponent > 0; d.exponent-- {
		unit *= 10
	}
	return time.Duration(d.digits) * unit, nil
}

var clockLayouts = []string{time.RFC3339, time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04:05Z07:00", time.TimeOnly}

// A clock reads times that are numbers, ISO 8601 dates or times of day.
type clock struct{ layout int }

func (c *clock) read(f *field, unit time.Duration) (time.Duration, error) {
	if f.plain || bytes.IndexByte(f.text, ':') < 0 {
		return f.duration("time", unit)
	}
	for range clockLayouts {
		if t, err := time.Parse(clockLayouts[c.layout], string(f.text)); err == nil {
			return time.Duration(t.Unix())*time.Second + time.Duration(t.Nanosecond()), nil
		}
		c.layout = (c.layout + 1) % len(clockLayouts)
	}
	return 0, fmt.Errorf("the time %s is neither a number nor a date like 2024-12-31 23:59:59", quote(f.text))
}
