package e2e

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func recordDaemon(t *testing.T, d *testenv.Daemon, names ...string) (recorder *testenv.Process, path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "daemon.trace")
	recorder = testenv.Start(t, testenv.Ballast(t), append([]string{"record", "--admin", d.Admin, "--out", path}, names...)...)
	recorder.Await("the recording to start", func() bool { return strings.Contains(recorder.Output(), "recording") })
	return recorder, path
}

func summaryOfTrace(t *testing.T, path string) sim.Summary {
	t.Helper()
	in, err := sim.OpenInput(sim.InputOptions{Traces: []string{path}})
	if err != nil {
		t.Fatal(err)
	}
	defer in.Close()
	summary, err := in.Survey(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return summary
}

func TestDaemonRecordsHitsAndMisses(t *testing.T) {
	d := testenv.Serve(t, "--cache", "1MiB", "a="+testenv.SparseFile(t, size.MiB)+",model=1ms,noreadahead", "b="+testenv.SparseFile(t, size.MiB))
	whole, wholePath := recordDaemon(t, d)
	part, partPath := recordDaemon(t, d, "b")
	d.Run("add", "late="+testenv.SparseFile(t, size.MiB))
	a, b, late := useExport(t, d, "a"), useExport(t, d, "b"), useExport(t, d, "late")
	for i := range int64(100) {
		for _, err := range []error{a.read(i % 10), b.zero(i % 5), late.read(0)} {
			if err != nil {
				t.Fatal(err)
			}
		}
	}
	for _, recorder := range []*testenv.Process{whole, part} {
		if err := recorder.Stop(); err != nil || !strings.Contains(recorder.Output(), " 0 lost") {
			t.Fatalf("%v: %s", err, recorder.Output())
		}
	}
	all := summaryOfTrace(t, wholePath)
	if origin := all.Origins["a"]; all.Requests != 300 || all.Writes != 100 || all.WorkingSetPages != 16 || len(all.Warnings) > 0 ||
		origin.Count != 10 || origin.Waited.Milliseconds() < 10 {
		t.Errorf("the whole trace is %+v", all)
	}
	if onlyB := summaryOfTrace(t, partPath); onlyB.Requests != 100 || onlyB.Writes != 100 {
		t.Errorf("the trace of b is %+v", onlyB)
	}
	var simulated sim.Outcome
	if err := json.Unmarshal([]byte(testenv.Run(t, testenv.Ballast(t), "sim", wholePath, "--json")), &simulated); err != nil || simulated.Trace.Requests != 300 {
		t.Errorf("sim reads %+v (%v)", simulated.Trace, err)
	}
}

func TestRecordingOutlivesItsDaemon(t *testing.T) {
	d := testenv.Serve(t, "--cache", "1MiB", "a="+testenv.SparseFile(t, size.MiB))
	wantRefusal(t, 1, "choose one of a", "record", "--admin", d.Admin, "--out", filepath.Join(t.TempDir(), "x"), "b")
	recorder, path := recordDaemon(t, d)
	if err := useExport(t, d, "a").read(0); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the request to reach the file", func() bool {
		in, err := sim.OpenInput(sim.InputOptions{Traces: []string{path}})
		if err == nil {
			defer in.Close()
			_, err = in.Survey(t.Context())
		}
		return err == nil
	})
	if err := d.Stop(); err != nil {
		t.Fatal(err)
	}
	if err := recorder.Wait(); err == nil || !strings.Contains(recorder.Output(), "has stopped") {
		t.Errorf("the recorder ends with %v: %s", err, recorder.Output())
	}
	if summary := summaryOfTrace(t, path); summary.Requests != 1 {
		t.Errorf("the trace is %+v", summary)
	}
}
