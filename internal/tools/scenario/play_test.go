package scenario

import (
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func unwatched(time.Duration) {}

func mustSimulate(t *testing.T, s *Scenario, policy string) Run {
	t.Helper()
	run, err := Simulate(t.Context(), s, policy, unwatched)
	if err != nil {
		t.Fatal(err)
	}
	return run
}

func TestTheExampleShowsFigure8(t *testing.T) {
	s, err := Read(exampleFile)
	if err != nil {
		t.Fatal(err)
	}
	run, lru := mustSimulate(t, s, s.Cache.Policy), mustSimulate(t, s, "lru")
	if again := mustSimulate(t, s, s.Cache.Policy); !reflect.DeepEqual(run, again) {
		t.Error("equal seeds give different runs")
	}
	const slowed = 1
	var shares []float64
	for _, phase := range run.Phases {
		shares = append(shares, float64(phase.Partitions[slowed].ResidentBytes)/float64(run.CacheBytes))
	}
	if len(shares) != 3 || shares[0] > 0.4 || shares[1] < 0.6 || shares[2] > 0.4 {
		t.Errorf("before, during and after its fault the disk holds %.2f of the cache", shares)
	}
	if ours, theirs := run.Phases[1].ThroughputMBs, lru.Phases[1].ThroughputMBs; ours < 1.5*theirs {
		t.Errorf("the fault leaves %.1f MiB/s, and %.1f under lru", ours, theirs)
	}
}

func TestSimulatedPhasesFollowTheSchedule(t *testing.T) {
	s := mustParse(t, "clients = 2\n"+twoDisks+`
		[[load]]
		devices = ["d0"]
		size = "1GiB"
		from = "1s"
		[[fault]]
		devices = ["d0"]
		from = "2s"
		until = "4s"
		slow = 4
		[[fault]]
		devices = ["d0"]
		from = "4s"
		until = "6s"
		delay = "19ms"
		errors = "100%"
		[[fault]]
		devices = ["d0"]
		from = "8s"
		stall = true`)
	run := mustSimulate(t, s, "none")
	for i, want := range []struct {
		description      string
		requests, errors float64
	}{
		{"no fault", 0, 0},
		{"d0: load starts", 1000, 0},
		{"d0: slow 4x", 500, 0},
		{"d0: delay 19ms, errors 100%", 200, 200}, // both clients wait at once
		{"no fault", 2000, 0},
		{"d0: stall", 0, 0},
	} {
		near := func(got int64, want float64) bool { return math.Abs(float64(got)-want) <= 4+want/50 }
		if got := run.Phases[i]; got.Description != want.description || !near(got.Requests, want.requests) || !near(got.Errors, want.errors) {
			t.Errorf("phase %d is %+v, want %+v", i, got, want)
		}
	}
	var inSamples, inPhases int64
	for _, sample := range run.Samples {
		inSamples += sample.Devices[0].Requests
	}
	for _, phase := range run.Phases {
		inPhases += phase.Requests
	}
	if len(run.Samples) != defaultSamples || inSamples != inPhases {
		t.Errorf("%d samples count %d requests, and the phases %d", len(run.Samples), inSamples, inPhases)
	}
}

func TestALiveRunIsReportedInEveryForm(t *testing.T) {
	const name = `<b>a b?&#%`
	s := mustParse(t, `
		title = "<script>\u001b[2J"
		duration = "2s"
		cache = "64KiB"
		clients = 4
		device = [{name = "`+name+`", model = "1ms"}, {name = "failing", model = "1ms"}, {name = "idle", model = "ssd"}]
		load = [{devices = ["`+name+`", "failing"], size = "1MiB", writes = "20%"}]
		fault = [{devices = ["failing"], errors = "50%"}]`)
	run, err := Play(t.Context(), s, "lru", unwatched)
	if err != nil {
		t.Fatal(err)
	}
	var requests, failures, misses [3]int64
	for _, sample := range run.Samples {
		for i, d := range sample.Devices {
			requests[i], failures[i], misses[i] = requests[i]+d.Requests, failures[i]+d.Errors, misses[i]+d.Misses
		}
	}
	if run.Interrupted || run.Mode != Live || requests[0] == 0 || misses[0] == 0 || failures[0] > 0 || failures[1] == 0 || requests[2] > 0 {
		t.Errorf("the devices had %v requests, %v failures and %v misses", requests, failures, misses)
	}

	report := NewReport(s)
	report.Runs = []Run{run, mustSimulate(t, s, "lru")}
	var text, page strings.Builder
	if err := report.WriteText(&text); err != nil || strings.Contains(text.String(), "\x1b") || !strings.Contains(text.String(), "failing: errors 50%") {
		t.Errorf("the text is %q (%v)", &text, err)
	}
	err = report.Page("ballast").WriteHTML(&page)
	if hasTag := func(tag string) bool { return strings.Contains(page.String(), tag) }; err != nil || !hasTag("<svg") || slices.ContainsFunc([]string{"<script>", "<b>a"}, hasTag) {
		t.Errorf("the page lacks charts or has the user's markup (%v)", err)
	}
}
