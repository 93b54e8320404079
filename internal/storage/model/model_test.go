package model

import (
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > tolerance*want {
		t.Errorf("%s = %g, want %g", what, got, want)
	}
}

func meanService(m Model, length int64, write bool) float64 {
	const requests = 20000
	timer, r := m.NewTimer(1), rand.New(rand.NewPCG(1, 1))
	var total time.Duration
	for range requests {
		total += timer.Service(r.Int64N(3200)*8192, length, write)
	}
	return float64(total) / requests
}

func TestAgeingFollowsTable2(t *testing.T) {
	for age, row := range map[float64][3]float64{0: {20, 5.3, 3}, 4: {5.21, 8.08, 4.56}, 10: {0.69, 15.2, 8.59}} {
		m := IBM9LZX(age)
		near(t, "bandwidth", m.bandwidth/(1<<20), row[0], 0.005)
		near(t, "seek and rotation", meanService(m, 0, false)/1e6, row[1]+row[2], 0.015)
		near(t, "mean service", meanService(m, 8192, false), float64(m.Expected(8192)), 0.015)
	}
}

func TestSequentialReadsSkipTheSeek(t *testing.T) {
	timer := IBM9LZX(0).NewTimer(1)
	timer.Service(1<<30, 1<<20, false)
	if got := timer.Service(1<<30+1<<20, 1<<20, false); got != 50*time.Millisecond {
		t.Errorf("1 MiB at 20 MiB/s took %v", got)
	}
}

func TestParseList(t *testing.T) {
	models, err := ParseList("2xibm9lzx, IBM9LZX@10,ssd,hdd,nas,200us:8")
	if err != nil || len(models) != 7 || models[2].Name != "ibm9lzx@10" {
		t.Fatalf("got %v, %v", models, err)
	}
	for i, want := range []struct {
		us       int64
		channels int
	}{{80, 16}, {8000, 1}, {1500, 4}, {200, 8}} {
		if m := models[3+i]; m.Expected(4096).Microseconds() != want.us || m.Channels != want.channels {
			t.Errorf("%s takes %v on %d channels", m.Name, m.Expected(4096), m.Channels)
		}
	}
	for _, bad := range []string{"", "ssd,", "0xssd", "99999999999999999999xssd", "ibm9lzx@-1", "ibm9lzx@nan", "floppy", "5ms:0", "-1ms", "."} {
		if _, err := ParseList(bad); err == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func TestProfileRoundTrip(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sdb.json")
	profile := Profile{Device: "sdb", Channels: 2, Reads: Histogram{MeanUS: 5000, Buckets: []Bucket{{2048, 4096, 1}, {4096, 8192, 9}}}}
	if err := profile.Save(path); err != nil {
		t.Fatal(err)
	}
	m, err := Parse(path)
	if err != nil || m.Name != "sdb" || m.Channels != 2 || m.Expected(4096) != 5*time.Millisecond {
		t.Fatalf("got %v, %v", m, err)
	}
	near(t, "mean write", meanService(m, 4096, true), 5e6, 0.01)

	for text, want := range map[string]string{
		`{"version":2,"reads":7}`:   "upgrade",
		`{}`:                        "no version",
		``:                          "empty",
		`{"version":1,"chanels":4}`: `unknown field "chanels"`,
		"{\r\n\"version\":1,\r\n}":  "line 3 is not JSON",
		"{\n\"channels\":\"4\"\n}":  "line 2: channels must be",
		"\xff\xfe{\x00}\x00":        "no version", // UTF-16 is understood
		`{"version":1}`:             "no requests",
		`sdb 5ms`:                   "not a device profile",
		`{"version":1,"reads":{"buckets":[{"low_us":2,"high_us":1,"count":1}]}}`: "must rise",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Parse(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestFault(t *testing.T) {
	f := mustRule(t, "slow=2x delay=1ms errors=10% bandwidth=1MiB/s")
	if got, want := f.String(), "slow 2x, delay 1ms, bandwidth 1MiB/s, errors 10%"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	in := f.NewDice(1)
	if got := in.Stretch(in.Roll(0), 0, 3*time.Millisecond, 0); got != 7*time.Millisecond {
		t.Errorf("3ms became %v", got)
	}
	in.Stretch(in.Roll(0), 0, 0, 1<<20)
	if got := in.Stretch(in.Roll(0), 0, 0, 1<<20); got != 2*time.Second {
		t.Errorf("the second MiB through a shared 1 MiB/s took %v", got)
	}
	failed := 0.0
	for range 10000 {
		if in.Roll(0).Fails {
			failed++
		}
	}
	near(t, "failures", failed, 1000, 0.1)

	for _, bad := range [][2]string{{"slow", "0.5"}, {"slow", "nan"}, {"delay", "-1s"}, {"delay", "5"}, {"errors", "5"}, {"bandwidth", "1"}, {"fire", ""}} {
		if _, err := ParseRule([]Setting{{bad[0], bad[1]}}); err == nil {
			t.Errorf("%v was accepted", bad)
		}
	}
}
