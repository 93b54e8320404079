package e2e

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/trace"
)

type simulated struct {
	Requests      uint64  `json:"requests"`
	PageAccesses  uint64  `json:"page_accesses"`
	MeanLatencyUS float64 `json:"mean_latency_us"`
	warnings      string
}

func trySimulating(t *testing.T, trace string, flags ...string) (simulated, error) {
	t.Helper()
	var warnings strings.Builder
	cmd := exec.Command(testenv.Ballast(t), append([]string{"sim", trace, "--json", "--policy", "lru", "--cache", "1MiB"}, flags...)...)
	cmd.Stderr = &warnings
	out, err := cmd.Output()
	var document struct {
		Results []simulated `json:"results"`
	}
	if err != nil || json.Unmarshal(out, &document) != nil || len(document.Results) != 1 {
		return simulated{}, errors.New("sim printed: " + string(out) + warnings.String())
	}
	document.Results[0].warnings = warnings.String()
	return document.Results[0], nil
}

func simulateOne(t *testing.T, trace string, flags ...string) simulated {
	t.Helper()
	result, err := trySimulating(t, trace, flags...)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func startRecording(t *testing.T, args ...string) (recorder *testenv.Process, trace string) {
	t.Helper()
	trace = filepath.Join(t.TempDir(), "host.trace")
	return testenv.Start(t, testenv.Ballast(t), append([]string{"record", "--json", "--out", trace}, args...)...), trace
}

func TestTheSimulatorReadsARecording(t *testing.T) {
	first, second := slowDisk(t, 0), slowDisk(t, 0)
	testenv.RetryCounts(t, func() {
		var summary trace.Summary
		recorder, trace := startRecording(t, first, second)
		finish := recorder.Measuring()
		fioOn(t, first, "randread", 300)
		fioOn(t, second, "randwrite", 200)
		finish(&summary)
		testenv.WantCount(t, "reads", summary.Devices[0].Reads, 300)
		testenv.WantCount(t, "writes", summary.Devices[1].Writes, 200)
		if got := simulateOne(t, trace); summary.Requests != 500 || summary.Lost != 0 || got.Requests != 500 || got.PageAccesses != 500 {
			t.Errorf("recorded %+v, and simulated %+v", summary, got)
		}
	})
}

func TestARecordingCutShortStillOpens(t *testing.T) {
	disk := slowDisk(t, 0)
	recorder, trace := startRecording(t, disk)
	recorder.Measuring()
	var held uint64
	for range 2 {
		fioOn(t, disk, "randread", 200)
		recorder.Await("the requests to reach the file", func() bool {
			got, err := trySimulating(t, trace)
			if err != nil || got.Requests < held+100 {
				return false
			}
			held = got.Requests
			return true
		})
	}
	recorder.Kill()
	killed := simulateOne(t, trace)
	if killed.Requests < held || !strings.Contains(killed.warnings, "cut short") {
		t.Errorf("after a kill: %+v, want %d requests and a warning", killed, held)
	}
	if err := os.Truncate(trace, int64(len(testenv.ReadFile(t, trace))-5)); err != nil {
		t.Fatal(err)
	}
	if torn := simulateOne(t, trace); torn.Requests == 0 || torn.Requests >= killed.Requests || !strings.Contains(torn.warnings, "cut short") {
		t.Errorf("with its last block torn: %+v", torn)
	}
}

func TestARecordingReportsWhatItLost(t *testing.T) {
	disk := slowDisk(t, 0)
	testenv.RetryCounts(t, func() {
		var summary trace.Summary
		recorder, trace := startRecording(t, "--buffer", "4KiB", disk)
		finish := recorder.Measuring()
		recorder.Signal(syscall.SIGSTOP)
		fioOn(t, disk, "randread", 2000)
		recorder.Signal(syscall.SIGCONT)
		finish(&summary)
		testenv.WantCount(t, "requests recorded or lost", summary.Requests+summary.Lost, 2000)
		got := simulateOne(t, trace)
		if summary.Dropped == 0 || summary.Dropped > summary.Lost || !strings.Contains(recorder.Output(), "raise --buffer") || got.Requests != summary.Requests || !strings.Contains(got.warnings, "lost") {
			t.Errorf("recorded %+v, and simulated %+v", summary, got)
		}
	})
}

func TestRecordNeedsOnlyTwoCapabilities(t *testing.T) {
	args := []string{"record", "--for", "10ms", "--out", "-", slowDisk(t, 0)}
	if out, err := testenv.AsNobody(t, []uintptr{unix.CAP_BPF, unix.CAP_PERFMON}, args...).Output(); err != nil || !strings.HasPrefix(string(out), "\x89BALLAST") {
		t.Errorf("with both: %v, %q", err, out)
	}
	if out, err := testenv.AsNobody(t, nil, args...).CombinedOutput(); err == nil || !strings.Contains(string(out), "needs CAP_BPF and CAP_PERFMON") {
		t.Errorf("with none: %v, %q", err, out)
	}
}

func TestWatchAndRecordRefuseMistakes(t *testing.T) {
	disk, other, kept := slowDisk(t, 0), slowDisk(t, 0), testenv.RandomFile(t, 100, 1)
	for want, args := range map[string][]string{
		"neither a disk nor a path":  {"watch", "nonesuch"},
		"no disk or network mount":   {"watch", "/proc"},
		"auto, ebpf or diskstats":    {"watch", "--latency", "guess", disk},
		"describes one device":       {"watch", "--save-profile", kept, disk, other},
		"give --save-profile a file": {"watch", "--for", "10ms", "--save-profile", other, disk},
		"holds no requests":          {"watch", "--for", "10ms", "--save-profile", kept, disk},
		"with --out":                 {"record", disk},
		"replace it with --force":    {"record", "--for", "10ms", "--out", kept, disk},
		"give --out a file":          {"record", "--for", "10ms", "--force", "--out", other, disk},
	} {
		if out, err := exec.Command(testenv.Ballast(t), args...).CombinedOutput(); err == nil || !strings.Contains(string(out), want) {
			t.Errorf("%v: %v, %q; want %q", args, err, out, want)
		}
	}
	if string(testenv.ReadFile(t, kept)) != string(testenv.RandomBytes(100, 1)) {
		t.Error("a refused command changed the file")
	}
}
