package drill

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/storage/traffic"
)

func TestWhereTheCliffIs(t *testing.T) {
	for _, c := range []struct {
		name  string
		rates [][]float64 // the repeats at 0, 1ms, 2ms and 4ms
		want  []string
	}{
		{"flat", [][]float64{{100}, {90}, {80}, {60}}, nil},
		{"in proportion", [][]float64{{1000}, {200}, {100}, {50}}, []string{"The largest change is between delay=0 and delay=1ms, where metric goes from 1,000 to 200 (5.0-fold)."}},
		{"out of proportion", [][]float64{{10000}, {1000}, {900}, {100}}, []string{
			"There is a cliff between delay=2ms and delay=4ms, where metric goes from 900 to 100 (9.0-fold), though the fault changes only 2.0-fold.",
		}},
		{"only noise", [][]float64{{100, 500, 500}, {100, 100, 500}, {100}, {100}}, nil},
	} {
		plan, err := NewPlan(Options{Directory: t.TempDir(), Command: []string{"sh"}, Sweep: "delay=0,1ms,2ms,4ms", Metrics: []string{"(.)"}, Repeat: 1})
		if err != nil {
			t.Fatal(err)
		}
		runs := make([][]Run, len(c.rates))
		for i, rates := range c.rates {
			for _, rate := range rates {
				runs[i] = append(runs[i], Run{Seconds: 1, Metrics: map[string]float64{"metric": rate}})
			}
		}
		var got []string
		for _, finding := range plan.newReport(plan.steps, runs, false).cliffs() {
			got = append(got, finding.Text)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: %q", c.name, got)
		}
	}
}

func TestAMetricIsTheFirstMatchsNumber(t *testing.T) {
	m := metric{pattern: regexp.MustCompile(`rate (\S+)`)}
	for text, want := range map[string]any{
		"rate 12.5\nrate 7": 12.5, "rate 1,234,567.5": 1234567.5, "The rate 3.": 3.0, "rate -2e3": -2000.0,
		"rate 1,5": nil, "rate nan": nil, "rate inf": nil, "none": nil,
	} {
		if got, ok := m.find(text); ok != (want != nil) || ok && got != want {
			t.Errorf("%q gives %v (%v), want %v", text, got, ok, want)
		}
	}
}

func TestLongOutputKeepsBothEnds(t *testing.T) {
	var o output
	for _, piece := range slices.Concat([]string{"first"}, slices.Repeat([]string{strings.Repeat("x", keptOutput)}, 5), []string{"last"}) {
		_, _ = o.Write([]byte(piece))
	}
	if text := o.String(); len(text) > 3*keptOutput || !strings.HasPrefix(text, "first") || !strings.HasSuffix(text, "last") {
		t.Errorf("%d bytes were kept", len(text))
	}
}

func TestASweepKeepsAGlobsBraces(t *testing.T) {
	if got := splitValues("*.{db,wal}, log"); !slices.Equal(got, []string{"*.{db,wal}", "log"}) {
		t.Errorf("got %q", got)
	}
}

func TestAFirstStepIsACliffOnlyIfTheFaultDoesNotAccountForIt(t *testing.T) {
	plan, err := NewPlan(Options{Directory: t.TempDir(), Command: []string{"sh"}, Sweep: "delay=0,1s", Repeat: 1})
	if err != nil {
		t.Fatal(err)
	}
	for fsyncs, want := range map[int64]string{9: "largest_change", 1: "cliff"} {
		slowed := Run{Seconds: 10, Operations: map[string]Operation{"fsync": {Summary: traffic.Summary{Count: fsyncs, MeanUS: 1e6}}}}
		if got := plan.newReport(plan.steps, [][]Run{{{Seconds: 1}}, {slowed}}, false).cliffs(); len(got) != 1 || got[0].Kind != want {
			t.Errorf("with %d fsyncs: %+v", fsyncs, got)
		}
	}
}
