package health

import (
	"errors"
	"io"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFailureLastsUntilTheSameOperationSucceeds(t *testing.T) {
	var log strings.Builder
	m := New(slog.New(slog.NewTextHandler(&log, nil)))
	for _, err := range []error{nil, io.EOF, syscall.ENOENT, syscall.EACCES, syscall.EOPNOTSUPP} {
		m.Begin().End("open", err)
	}
	if r := m.Report(); r.State != OK || r.LastError != "" {
		t.Fatalf("callers' own errors gave %+v", r)
	}
	for range 100 {
		m.Begin().End("write", syscall.ENOSPC)
		m.Begin().End("read", nil)
	}
	const want = "cannot write: no space left on device; free some space on the source"
	if r := m.Report(); r.State != Failing || len(r.Problems) != 1 || r.Problems[0] != want {
		t.Fatalf("a full source gave %+v", r)
	}
	m.Begin().End("write", nil)
	if r := m.Report(); r.State != OK || r.LastError != want {
		t.Fatalf("a source with space again gave %+v", r)
	}
	if lines := strings.Count(log.String(), "\n"); lines != 2 {
		t.Errorf("want one line for the failure and one for its end, got:\n%s", &log)
	}
	m.Fail("reach it", WithCure(errors.New("it is gone"), "bring it back"))
	if r := m.Report(); r.LastError != "cannot reach it: it is gone; bring it back" {
		t.Errorf("an error with its own cure gave %+v", r)
	}
}

func TestOneStuckCallAmongManyIsAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New(slog.New(slog.DiscardHandler))
		stayBusy := func() Report {
			call := m.Begin()
			for range 70 {
				time.Sleep(100 * time.Millisecond)
				next := m.Begin()
				call.End("read", nil)
				call = next
				m.Tick()
			}
			defer call.End("read", nil)
			return m.Report()
		}
		if r := stayBusy(); r.State != OK {
			t.Errorf("a source that is always busy gave %+v", r)
		}
		stuck := m.Begin()
		if r := stayBusy(); r.State != Stalled || r.Waited < 6*time.Second || r.Waited > 7*time.Second {
			t.Errorf("a call that has waited 7 s gave %+v", r)
		}
		stuck.End("read", nil)
		if r := m.Report(); r.State != OK {
			t.Errorf("after the answer came %+v", r)
		}
	})
}
