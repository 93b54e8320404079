package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"
)

var (
	errNotNumber = errors.New("is not a number")
	errNotWhole  = errors.New("is not a whole number")
	errNegative  = errors.New("is negative")
	errTooLarge  = errors.New("is too large")
	errGrouped   = errors.New("seems to have thousands separators; save numbers without them")
	errRounded   = errors.New("was rounded by a spreadsheet; export the column with all its digits")
)

func (f *field) errorAbout(what string, problem error) error {
	if len(f.text) == 0 {
		return fmt.Errorf("the %s is missing", what)
	}
	return fmt.Errorf("the %s %s %w", what, quote(f.text), problem)
}

// integer returns the field as an integer. what names the field in an error.
func (f *field) integer(what string) (uint64, error) {
	if f.plain {
		return f.value, nil
	}
	return f.parseInteger(what)
}

func (f *field) parseInteger(what string) (uint64, error) {
	value, problem := parseWhole(f.text)
	if problem != nil {
		return 0, f.errorAbout(what, problem)
	}
	return value, nil
}

// parseWhole parses an integer. It also accepts 0x1000, 4096.0 and 4.096e3,
// without rounding.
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
	// A spreadsheet rounds numbers of twelve digits or more to six digits.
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

// parseDecimal accepts a point or a comma before the fraction.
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

// duration returns the field as a count of unit, which is a power of ten.
// Windows times, which count from 1601, overflow, but their differences stay
// right.
func (f *field) duration(what string, unit time.Duration) (time.Duration, error) {
	if f.plain {
		return time.Duration(f.value) * unit, nil
	}
	if f.decimals > 0 && int(f.decimals) < len(powersOfTen) && uint64(unit) >= powersOfTen[f.decimals] {
		return time.Duration(f.value * (uint64(unit) / powersOfTen[f.decimals])), nil
	}
	d, problem := parseDecimal(f.text)
	if problem != nil {
		return 0, f.errorAbout(what, problem)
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

var clockLayouts = []string{
	time.RFC3339, time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04:05Z07:00", "2006-01-02 15:04",
	"2006/1/2 15:04:05", "2.1.2006 15:04:05", "2 Jan 2006 15:04:05", time.TimeOnly,
}

// A clock reads times that are numbers, unambiguous dates or times of day.
type clock struct {
	layout int
	// slashed is the layout of dates such as 13/02/2024 or 2/13/2024, once one of them
	// has shown the order.
	slashed string
}

func (c *clock) read(f *field, unit time.Duration) (time.Duration, error) {
	if f.plain || f.decimals > 0 || bytes.IndexByte(f.text, ':') < 0 {
		return f.duration("time", unit)
	}
	if slash := bytes.IndexByte(f.text, '/'); slash == 1 || slash == 2 {
		return c.readSlashed(f.text)
	}
	for range clockLayouts {
		if t, err := time.Parse(clockLayouts[c.layout], string(f.text)); err == nil {
			return sinceEpoch(t), nil
		}
		c.layout = (c.layout + 1) % len(clockLayouts)
	}
	return 0, fmt.Errorf("the time %s is neither a number nor a date like 2024-12-31 23:59:59", quote(f.text))
}

// readSlashed reads a date as spreadsheets save it. The first date must show
// whether the day or the month comes first, and the rest must agree.
func (c *clock) readSlashed(text []byte) (time.Duration, error) {
	if c.slashed == "" {
		_, dayFirst := parseSlashed("2/1/2006", text)
		_, monthFirst := parseSlashed("1/2/2006", text)
		switch {
		case dayFirst && monthFirst:
			return 0, fmt.Errorf("the time %s could start with the day or the month; write a date like 2024-12-31 23:59:59", quote(text))
		case dayFirst:
			c.slashed = "2/1/2006"
		case monthFirst:
			c.slashed = "1/2/2006"
		}
	}
	t, ok := parseSlashed(c.slashed, text)
	if !ok {
		return 0, fmt.Errorf("the time %s is no date, or swaps day and month; write a date like 2024-12-31 23:59:59", quote(text))
	}
	return sinceEpoch(t), nil
}

func parseSlashed(date string, text []byte) (time.Time, bool) {
	for _, timeOfDay := range []string{" 15:04:05", " 15:04", " 3:04:05 PM", " 3:04 PM"} {
		if t, err := time.Parse(date+timeOfDay, string(text)); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

func sinceEpoch(t time.Time) time.Duration {
	return time.Duration(t.Unix())*time.Second + time.Duration(t.Nanosecond())
}
