// Package health follows how one device's source is doing, for the log and for
// `ballast status`: what has failed, what to do about it, and whether the
// source has stopped answering.
package health

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// StallTime is how long a call waits before its source counts as stalled.
	StallTime = 5 * time.Second
	// logInterval is how often the log repeats that one operation fails.
	logInterval = time.Minute
)

// The values of [Report.State].
const (
	OK      = "ok"
	Failing = "failing"
	Stalled = "stalled"
	// Absent is the daemon's word for a device whose source it has yet to open.
	Absent = "absent"
)

// Monitor follows one source. Its methods are safe for concurrent use, and
// Begin, End, Fail and Recover do nothing on a nil Monitor.
//
// An operation is named by a verb that follows "cannot", such as "write" or
// "reach the source". It fails until the same operation succeeds.
type Monitor struct {
	log *slog.Logger

	// Calls in flight are counted in two groups. New calls join the current
	// one, and Tick swaps the groups once the other is empty. So whatever is in
	// the other group began before the last swap, and no call reads a clock.
	calls   [2]atomic.Int64
	current atomic.Uint32
	failing atomic.Int32 // len(problems), so that a success takes no lock

	mu       sync.Mutex
	swapped  time.Time
	stalled  bool
	problems []*problem // the latest comes last
	last     *problem
	logged   map[string]time.Time // by operation
}

type problem struct {
	operation, cause, cure string
	at                     time.Time
	logged                 bool
}

func (p *problem) String() string {
	return fmt.Sprintf("cannot %s: %s; %s", p.operation, p.cause, p.cure)
}

// New returns a monitor that writes to log, which should name the device.
func New(log *slog.Logger) *Monitor {
	return &Monitor{log: log, swapped: time.Now(), logged: map[string]time.Time{}}
}

// Call is a call to the source that is in flight.
type Call struct {
	monitor *Monitor
	group   uint32
}

// Begin marks the start of a call to the source. Leave out calls that may
// rightly wait for long, such as those for a lock.
func (m *Monitor) Begin() Call {
	if m == nil {
		return Call{}
	}
	group := m.current.Load()
	m.calls[group].Add(1)
	return Call{m, group}
}

// End marks the call's end. It ignores an error that is only the caller's own,
// such as ENOENT or EACCES.
func (c Call) End(operation string, err error) {
	c.Cancel()
	if err == nil {
		c.monitor.Recover(operation)
	} else if blamesSource(err) {
		c.monitor.Fail(operation, err)
	}
}

// Cancel marks the end of a call that says nothing of the source's health.
func (c Call) Cancel() {
	if c.monitor != nil {
		c.monitor.calls[c.group].Add(-1)
	}
}

// EndStrictly is End for a source that the caller cannot misuse, such as a disk:
// every error is the source's.
func (c Call) EndStrictly(operation string, err error) {
	if IsFailure(err) && !blamesSource(err) {
		err = WithCure(err, checkSource)
	}
	c.End(operation, err)
}

// Fail notes that an operation has failed. The cure is the one given to
// [WithCure], or else the usual one for the error's number.
func (m *Monitor) Fail(operation string, err error) {
	if m == nil {
		return
	}
	p := &problem{operation: operation, cause: err.Error(), cure: usualCure(err), at: time.Now()}
	if known, ok := errors.AsType[*curable](err); ok {
		p.cause, p.cure = strings.Replace(p.cause, "; "+known.cure, "", 1), known.cure
	}
	m.mu.Lock()
	earlier := m.remove(operation)
	due := time.Since(m.logged[operation]) >= logInterval
	if due {
		m.logged[operation] = p.at
	}
	p.logged = due || earlier != nil && earlier.logged
	m.problems, m.last = append(m.problems, p), p
	m.failing.Add(1)
	m.mu.Unlock()
	if due {
		m.log.Error("cannot "+operation, "cause", p.cause, "cure", p.cure)
	}
}

// Recover notes that an operation has succeeded.
func (m *Monitor) Recover(operation string) {
	if m == nil || m.failing.Load() == 0 {
		return
	}
	m.mu.Lock()
	ended := m.remove(operation)
	m.mu.Unlock()
	if ended != nil && ended.logged {
		m.log.Info("can " + operation + " again")
	}
}

func (m *Monitor) remove(operation string) *problem {
	i := slices.IndexFunc(m.problems, func(p *problem) bool { return p.operation == operation })
	if i < 0 {
		return nil
	}
	p := m.problems[i]
	m.problems = slices.Delete(m.problems, i, i+1)
	m.failing.Add(-1)
	return p
}

// Tick looks for a stall, and returns a time that the oldest call in flight has
// waited at least. Call it several times a second.
func (m *Monitor) Tick() (waited time.Duration) {
	m.mu.Lock()
	other := 1 - m.current.Load()
	if m.calls[other].Load() == 0 {
		m.current.Store(other)
		m.swapped = time.Now()
	} else {
		waited = time.Since(m.swapped)
	}
	was := m.stalled
	m.stalled = waited >= StallTime
	m.mu.Unlock()
	if waited >= StallTime && !was {
		m.log.Error("the source has stalled", "cause", stallCause(waited), "cure", stallCure)
	} else if waited < StallTime && was {
		m.log.Info("the source is no longer stalled")
	}
	return waited
}

const stallCure = "check the disk, server or network behind it, and `ballast fault`; `ballast remove --force` gives it up"

func stallCause(waited time.Duration) string {
	return fmt.Sprintf("the source has not answered for %v", waited.Truncate(time.Second))
}

// StallError describes a source that has not answered for a time.
func StallError(waited time.Duration) error {
	return fmt.Errorf("%s: check the disk, server or network behind it", stallCause(waited))
}

// Report is a source's health at one moment.
type Report struct {
	State string
	// Problems gives the cause and the cure of each thing that is wrong now.
	Problems []string
	// Waited is how long a stalled source has not answered.
	Waited time.Duration
	// LastError is the latest failure, even if it has passed.
	LastError   string
	LastErrorAt time.Time
}

// Report never waits for the source.
func (m *Monitor) Report() Report {
	r := Report{State: OK}
	if waited := m.Tick(); waited >= StallTime {
		r = Report{State: Stalled, Waited: waited, Problems: []string{stallCause(waited) + "; " + stallCure}}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.State == OK && len(m.problems) > 0 {
		r.State = Failing
	}
	for _, p := range slices.Backward(m.problems) {
		r.Problems = append(r.Problems, p.String())
	}
	if m.last != nil {
		r.LastError, r.LastErrorAt = m.last.String(), m.last.at
	}
	return r
}
