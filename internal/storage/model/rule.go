package model

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/bmatcuk/doublestar/v4"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	minFlap     = time.Millisecond
	maxSchedule = 24 * time.Hour
	maxPaths    = 64
)

// Rule is a fault, with the requests that it applies to and how it varies in
// time. A Rule with nothing but its Fault applies to every request, always.
type Rule struct {
	Fault
	Scope
	// Errno is what a failed request returns; 0 means EIO.
	Errno syscall.Errno
	// Spared is the fraction of the scope's requests that escape, chosen at random.
	Spared float64
	// With a Period, the fault is on only for the first On of each.
	On, Period time.Duration
	// Ramp is how long the fault takes to grow from nothing to its full strength.
	Ramp time.Duration
}

// Scope selects requests. Each field that is set narrows it.
type Scope struct {
	Ops Ops
	// Paths are globs, of which one must match. See [matchPath].
	Paths []string
	// Start and End bound the bytes that a read or a write must touch. An End of
	// 0 means that there is no range.
	Start, End int64
}

// Equal reports whether two scopes are written alike.
func (s Scope) Equal(o Scope) bool {
	return s.Ops == o.Ops && s.Start == o.Start && s.End == o.End && slices.Equal(s.Paths, o.Paths)
}

// Reach returns the operations that the scope can select.
func (s *Scope) Reach() Ops {
	if s.End > 0 {
		return cmp.Or(s.Ops, AllOps) & (1<<Read | 1<<Write)
	}
	return cmp.Or(s.Ops, AllOps)
}

// Covers reports whether r is in the scope.
func (s *Scope) Covers(r *Request) bool {
	switch {
	case !s.Reach().Has(r.Op) || r.Cached && s.Ops == 0:
		return false
	case s.End > 0 && (r.Offset >= s.End || r.Offset+r.Length <= s.Start):
		return false
	}
	for _, glob := range s.Paths {
		if matchPath(glob, r.Path) || matchPath(glob, r.NewPath) {
			return true
		}
	}
	return len(s.Paths) == 0
}

// matchPath follows .gitignore: a glob with no slash matches a name at any
// depth, one with a slash matches from the top, and a match on a directory
// covers everything in it.
func matchPath(glob, path string) bool {
	glob = strings.TrimSuffix(glob, "/")
	anyDepth := !strings.Contains(glob, "/")
	glob = strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
	for path != "" {
		slash := strings.LastIndexByte(path, '/')
		candidate := path
		if anyDepth {
			candidate = path[slash+1:]
		}
		if doublestar.MatchUnvalidated(glob, candidate) {
			return true
		}
		path = path[:max(slash, 0)]
	}
	return false
}

// Harmless reports whether the rule changes nothing.
func (r Rule) Harmless() bool { return r.Fault == Fault{} }

// Strength returns how much of the fault applies, from 0 to 1, once it has
// lasted for age.
func (r *Rule) Strength(age time.Duration) float64 {
	switch {
	case r.Period > 0 && age%r.Period >= r.On:
		return 0
	case age < r.Ramp:
		return float64(age) / float64(r.Ramp)
	}
	return 1
}

// NextPause returns the age at which a flapping fault that is on at age goes
// off, or 0 if it does not flap.
func (r *Rule) NextPause(age time.Duration) time.Duration {
	if r.Period == 0 {
		return 0
	}
	return age - age%r.Period + r.On
}

// Check refuses values out of range, and settings that contradict each other.
func (r Rule) Check() error {
	for _, glob := range r.Paths {
		if strings.Trim(glob, "./") == "" || slices.Contains(strings.Split(glob, "/"), "..") || !doublestar.ValidatePattern(glob) {
			return fmt.Errorf("path is %q: give a glob inside the directory, like 'pg_wal/*' or '*.db'", glob)
		}
	}
	switch sparedInRange := r.Spared >= 0 && r.Spared <= 1; {
	case len(r.Paths) > maxPaths:
		return fmt.Errorf("a fault has at most %d paths: use a wider glob", maxPaths)
	case r.Start < 0 || r.End <= r.Start && (r.Start != 0 || r.End != 0):
		return errors.New("the range holds no bytes: let it end after it starts, like 1GiB-2GiB")
	case r.Reach() == 0:
		return errors.New("a range selects reads and writes, and only leaves out both: drop one of the two")
	case r.Errno == unix.ENOSYS:
		return errors.New("ENOSYS would make the kernel give up the operation for good: choose another errno, such as EOPNOTSUPP")
	case !sparedInRange:
		return fmt.Errorf("share is %g%%, and must be from 0%% to 100%%", 100*(1-r.Spared))
	case (r.Period != 0 || r.On != 0) && (r.On < minFlap || r.On >= r.Period || r.Period > maxSchedule):
		return fmt.Errorf("flap is %v/%v: the time on must be at least %v and less than the period, which is at most 24h", r.On, r.Period, minFlap)
	case r.Ramp < 0 || r.Ramp > maxSchedule:
		return fmt.Errorf("ramp is %v, and must be from 0 to 24h", r.Ramp)
	case r.Ramp > 0 && r.Stall:
		return errors.New("a stall has no strength to ramp up: ramp a delay instead")
	}
	return r.Fault.Check()
}

// String describes the rule, as in "delay 5ms, only fsync, path pg_wal/*".
func (r Rule) String() string {
	parts := []string{r.Fault.String()}
	add := func(set bool, name string, value any) {
		if set {
			parts = append(parts, fmt.Sprint(name, " ", value))
		}
	}
	add(r.Errno != 0, "errno", unix.ErrnoName(r.Errno))
	add(r.Ops != 0, "only", strings.Join(r.Ops.Names(), "+"))
	add(len(r.Paths) > 0, "path", strings.Join(r.Paths, " or "))
	if r.End == math.MaxInt64 {
		add(true, "range", size.Format(r.Start)+"-")
	} else {
		add(r.End > 0, "range", size.Format(r.Start)+"-"+size.Format(r.End))
	}
	add(r.Spared > 0, "share", fmt.Sprintf("%.6g%%", 100*(1-r.Spared)))
	add(r.Period > 0, "flap", fmt.Sprint(r.On, "/", r.Period))
	add(r.Ramp > 0, "ramp", r.Ramp)
	return strings.Join(parts, ", ")
}
