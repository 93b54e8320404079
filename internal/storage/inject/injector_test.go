package inject

import (
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// instant is a device that takes no time.
type instant struct{ Device }

func (instant) ReadAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (instant) Flush() error                          { return nil }

func set(t *testing.T, start func(model.Rule, uint64, time.Duration) error, rule model.Rule) {
	t.Helper()
	if err := start(rule, 1, 0); err != nil {
		t.Fatal(err)
	}
}

func TestAQueueBooksItsChannels(t *testing.T) {
	q, now := NewQueue(model.Fixed(time.Second, 2), 1), time.Now()
	for i, want := range []time.Duration{1, 1, 2, 2, 5, 5, 8} {
		if got := q.schedule(&model.Request{Moved: 4096}, float64(1+2*(i/4)), now).Sub(now); got != want*time.Second {
			t.Errorf("request %d ends after %v, want %d s", i, got, want)
		}
	}
}

func TestASlowdownHoldsAModelsChannelOnlyWithinItsScope(t *testing.T) {
	var in Injector
	q := NewQueue(model.Fixed(time.Microsecond, 1), 1)
	set(t, in.Set, model.Rule{Fault: model.Fault{Slow: 1000}, Scope: model.Scope{Start: 4096, End: 8192}})
	device := in.Wrap(q.Wrap(instant{}), "")
	device.(*shaped).close() // so that a request books the channel, and does not wait
	for off, want := range map[int64]time.Duration{0: time.Microsecond, 4096: time.Millisecond} {
		booked := time.Now().Add(time.Hour)
		q.free[0] = booked
		if _, _ = device.ReadAt(make([]byte, 4096), off); q.free[0].Sub(booked) != want {
			t.Errorf("a read at %d holds the channel for %v, want %v", off, q.free[0].Sub(booked), want)
		}
	}
}

func TestSeveralFaultsKeepToTheirScopes(t *testing.T) {
	var in Injector
	fails := func(errno syscall.Errno, scope model.Scope) model.Rule {
		return model.Rule{Fault: model.Fault{Errors: 1}, Errno: errno, Scope: scope}
	}
	log, data := in.Wrap(instant{}, "wal/1"), in.Wrap(instant{}, "base/1")
	outcomes := func() (errnos []syscall.Errno) {
		_, readErr := data.ReadAt(nil, 0)
		for _, err := range []error{log.Flush(), data.Flush(), readErr} {
			errno, _ := errors.AsType[syscall.Errno](err)
			errnos = append(errnos, errno)
		}
		return errnos
	}
	inLog := model.Scope{Paths: []string{"wal"}}
	for i, step := range []struct {
		start func(model.Rule, uint64, time.Duration) error
		rule  model.Rule
		want  []syscall.Errno
		rules int
	}{
		{in.Set, fails(syscall.ENOSPC, inLog), []syscall.Errno{syscall.ENOSPC, 0, 0}, 1},
		{in.Set, fails(0, model.Scope{Ops: 1 << model.Read}), []syscall.Errno{syscall.ENOSPC, 0, syscall.EIO}, 2},
		{in.Set, fails(syscall.EROFS, inLog), []syscall.Errno{syscall.EROFS, 0, syscall.EIO}, 2},
		{in.Add, fails(syscall.EDQUOT, inLog), []syscall.Errno{syscall.EROFS, 0, syscall.EIO}, 3},
		{in.Set, model.Rule{Scope: inLog}, []syscall.Errno{0, 0, syscall.EIO}, 1},
	} {
		set(t, step.start, step.rule)
		if got := outcomes(); !slices.Equal(got, step.want) || len(in.Active()) != step.rules {
			t.Errorf("step %d: %v under %d rules, want %v under %d", i, got, len(in.Active()), step.want, step.rules)
		}
	}
	if got := in.Affected(model.Fsync); got != 4 {
		t.Errorf("%d fsyncs were affected, want 4", got)
	}
}

func TestDelaysAddUp(t *testing.T) {
	var in Injector
	for range 3 {
		set(t, in.Add, model.Rule{Fault: model.Fault{Delay: 5 * time.Millisecond}})
	}
	began := time.Now()
	if err := in.Wrap(instant{}, "").Flush(); err != nil || time.Since(began) < 15*time.Millisecond {
		t.Errorf("three delays of 5ms took %v (%v)", time.Since(began), err)
	}
}

func TestAFlappingStallLetsGoAtEachPause(t *testing.T) {
	var in Injector
	began := time.Now()
	set(t, in.Set, model.Rule{Fault: model.Fault{Stall: true}, On: 50 * time.Millisecond, Period: time.Hour})
	if err := in.Wrap(instant{}, "").Flush(); err != nil || time.Since(began) < 50*time.Millisecond || len(in.Active()) != 1 {
		t.Errorf("the request ended after %v (%v), and left %v", time.Since(began), err, in.Active())
	}
}
