package model

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/text/size"
)

// Setting is one part of a [Rule] as users write it: a flag, a scenario's key or
// a step of a sweep.
type Setting struct{ Key, Value string }

// SettingKind describes one key. Help has its placeholder in backquotes.
type SettingKind struct{ Key, Example, Help string }

// SettingKinds lists every key of a [Setting].
var SettingKinds = []SettingKind{
	{"slow", "2x", "multiply each request's time by `FACTOR`"},
	{"delay", "5ms", "add `TIME` to each request"},
	{"jitter", "5ms", "add from nothing up to `TIME` to each request"},
	{"bandwidth", "10MiB", "move at most `SIZE` a second"},
	{"errors", "1%", "fail this `SHARE` of requests"},
	{"errno", "ENOSPC", "fail them with `ERRNO` in place of EIO"},
	{"stall", "true", "hold every request until the fault ends"},
	{"only", "write,fsync", "apply only to the operations `OP,...`"},
	{"path", "'pg_wal/*'", "apply only to the paths that match `GLOB`"},
	{"range", "1GiB-2GiB", "apply only to reads and writes that touch the bytes `START-END`"},
	{"share", "1%", "apply only to this `SHARE` of requests"},
	{"flap", "2s/10s", "come and go, being on for the first part of each period, `ON/PERIOD`"},
	{"ramp", "30s", "grow from nothing to full strength over `TIME`"},
}

// SettingKeys lists the keys of [SettingKinds].
func SettingKeys() (keys []string) {
	for _, kind := range SettingKinds {
		keys = append(keys, kind.Key)
	}
	return keys
}

// SettingError says which setting is wrong.
type SettingError struct {
	Key string
	error
}

// ParseRule builds a rule from its settings. The keys only and path add up if
// they are repeated. An errno without errors fails every request. Its errors are
// of type [SettingError].
func ParseRule(settings []Setting) (r Rule, err error) {
	for _, s := range settings {
		if err := r.set(s); err != nil {
			return r, SettingError{s.Key, err}
		}
	}
	if r.Errno != 0 && !slices.ContainsFunc(settings, func(s Setting) bool { return s.Key == "errors" }) {
		r.Errors = 1
	}
	return r, nil
}

func (r *Rule) set(s Setting) (err error) {
	kind := slices.Index(SettingKeys(), s.Key)
	text := strings.ToLower(strings.Join(strings.Fields(s.Value), ""))
	switch s.Key {
	case "slow":
		r.Slow, err = strconv.ParseFloat(strings.TrimSuffix(text, "x"), 64)
	case "delay":
		r.Delay, err = time.ParseDuration(text)
	case "jitter":
		r.Jitter, err = time.ParseDuration(text)
	case "bandwidth":
		r.Bandwidth, err = size.Parse(strings.TrimSuffix(text, "/s"))
	case "errors":
		r.Errors, err = parseShare(text)
	case "errno":
		r.Errno, err = ParseErrno(text)
	case "stall":
		r.Stall, err = strconv.ParseBool(cmp.Or(text, "true"))
	case "only":
		ops, err := ParseOps(s.Value)
		if err != nil {
			return err
		}
		r.Ops |= ops
	case "path":
		r.Paths = append(r.Paths, s.Value)
	case "range":
		r.Start, r.End, err = parseRange(text)
	case "share":
		var share float64
		share, err = parseShare(text)
		r.Spared = 1 - share
	case "flap":
		r.On, r.Period, err = parseFlap(text)
	case "ramp":
		r.Ramp, err = time.ParseDuration(text)
	default:
		return fmt.Errorf("%q is no fault setting: use %s", s.Key, strings.Join(SettingKeys(), ", "))
	}
	if err != nil {
		return fmt.Errorf("%s is %q: write it like %s", s.Key, s.Value, SettingKinds[kind].Example)
	}
	return r.Check()
}

// parseShare reads 1% or 0.01.
func parseShare(text string) (float64, error) {
	number, percent := strings.CutSuffix(text, "%")
	share, err := strconv.ParseFloat(number, 64)
	if percent {
		share /= 100
	}
	return share, err
}

// ParseErrno reads an error's name, such as ENOSPC, or its number.
func ParseErrno(text string) (syscall.Errno, error) {
	name := strings.ToUpper(text)
	name = cmp.Or(map[string]string{"EOPNOTSUPP": "ENOTSUP", "EWOULDBLOCK": "EAGAIN"}[name], name)
	for errno := syscall.Errno(1); errno <= unix.EHWPOISON; errno++ {
		if known := unix.ErrnoName(errno); known != "" && (name == known || name == strconv.Itoa(int(errno))) {
			return errno, nil
		}
	}
	return 0, fmt.Errorf("%q is no errno: give a name such as ENOSPC", text)
}

// parseRange reads START-END, or START- for all that follows.
func parseRange(text string) (start, end int64, err error) {
	from, to, found := strings.Cut(text, "-")
	if start, err = size.Parse(from); to == "" && found {
		return start, math.MaxInt64, err
	}
	end, endErr := size.Parse(to)
	if end == 0 { // which a Scope would take for no range at all
		endErr = strconv.ErrRange
	}
	return start, end, errors.Join(err, endErr)
}

// parseFlap reads ON/PERIOD, or a PERIOD of which half is on.
func parseFlap(text string) (on, period time.Duration, err error) {
	first, second, found := strings.Cut(text, "/")
	if on, err = time.ParseDuration(first); !found {
		return on / 2, on, err
	}
	period, periodErr := time.ParseDuration(second)
	return on, period, errors.Join(err, periodErr)
}
