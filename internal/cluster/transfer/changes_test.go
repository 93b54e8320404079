package transfer

import (
	"slices"
	"testing"
)

func TestTheChangeLogErrsTowardOutdating(t *testing.T) {
	var log ChangeLog
	const last = 2*changesKept + 10
	for number := uint64(1); number <= last; number++ {
		log.Add(Change{number, int64(number), int64(number) + 1})
	}
	for _, c := range []struct {
		why      string
		stamp    uint64
		page     int64
		outdated bool
	}{
		{"changed after the stamp", last - 1, last, true},
		{"changed at the stamp", last, last, false},
		{"others changed after the stamp", last - 5, 0, false},
		{"the stamp is the oldest that the log can judge", changesKept, changesKept, false},
		{"the stamp is older than the log", changesKept - 1, 0, true},
	} {
		if got := log.outdates(c.stamp, c.page, c.page+1); got != c.outdated {
			t.Errorf("%s: outdated is %v", c.why, got)
		}
	}
	if got := log.Since(last - 1); !slices.Equal(got, []Change{{last, last, last + 1}}) {
		t.Errorf("a node one change behind gets %v", got)
	}
	if got := log.Since(changesKept - 1); !slices.Equal(got, []Change{Everything(last)}) {
		t.Errorf("a node behind the log gets %d changes", len(got))
	}
}
