package testenv

import (
	"fmt"
	"testing"
)

type shortCount string

// RetryCounts runs a test that counts events with [WantCount], and retries it up
// to five times in all while a count is too low. Some kernels occasionally
// withhold an event from every BPF program, whereas a bug in the probe would
// lose events each time.
func RetryCounts(tb testing.TB, test func()) {
	tb.Helper()
	attempt := func() (short shortCount) {
		defer func() {
			if failure := recover(); failure != nil {
				var ok bool
				if short, ok = failure.(shortCount); !ok {
					panic(failure)
				}
			}
		}()
		test()
		return ""
	}
	for range 5 {
		short := attempt()
		if short == "" {
			return
		}
		tb.Log(short)
	}
	tb.Fatal("every attempt fell short")
}

// WantCount fails the test if got is too high, and ends this attempt of
// [RetryCounts] if it is too low.
func WantCount(tb testing.TB, what string, got, want uint64) {
	tb.Helper()
	message := fmt.Sprintf("%d %s, want %d", got, what, want)
	if got > want {
		tb.Error(message)
	} else if got < want {
		panic(shortCount(message))
	}
}
