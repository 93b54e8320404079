package main

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// execSim runs sim on the words of line and then on paths.
func execSim(t *testing.T, stdin, line string, paths ...string) (stdout, stderr string, err error) {
	var out, log strings.Builder
	root := newRootCommand()
	root.SetArgs(append(strings.Fields("sim "+line), paths...))
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&log)
	err = root.ExecuteContext(t.Context())
	return out.String(), log.String(), err
}

// simRow holds the fields of sim --json that scripts rely on.
type simRow struct {
	Policy      string  `json:"policy"`
	Coop        string  `json:"coop"`
	Requests    int64   `json:"requests"`
	Accesses    int64   `json:"page_accesses"`
	Misses      int64   `json:"page_misses"`
	OriginReads int64   `json:"origin_reads"`
	HotMisses   int64   `json:"hot_misses"`
	Throughput  float64 `json:"throughput_mb_s"`
}

func simRows(t *testing.T, stdin, line string, paths ...string) []simRow {
	t.Helper()
	stdout, _, err := execSim(t, stdin, line+" --json", paths...)
	var document struct{ Results []simRow }
	if err == nil {
		err = json.Unmarshal([]byte(stdout), &document)
	}
	if err != nil {
		t.Fatal(err)
	}
	return document.Results
}

func TestSimCountsPublicTraces(t *testing.T) {
	// From a separate model: requests, page accesses, pages of cache and LRU's misses.
	for file, want := range map[string][4]int64{
		"OLTP.lis.zst":           {914145, 914145, 1000, 614023},
		"P3.lis.zst":             {238578, 3912296, 32768, 3772811},
		"sprite.trace.gz":        {133996, 133996, 500, 29074},
		"multi2.trace.gz":        {26311, 26311, 1000, 13734},
		"loop.trace.gz":          {505500, 505500, 1000, 505500},
		"2_pools.trace.gz":       {100000, 100000, 500, 48938},
		"cloudPhysicsIO.txt.gz":  {113872, 113872, 1024, 94816},
		"msr-merged.csv.gz":      {39602, 142545, 4096, 104620},
		"hm_0_part.csv.gz":       {7016, 21260, 4096, 17704},
		"WebSearch-60s.spc.gz":   {24783, 93312, 16384, 93033},
		"Financial_mini.spc":     {949, 1408, 256, 495},
		"cbs-sample.csv.gz":      {50000, 378253, 16384, 361526},
		"apress.blkparse.txt.gz": {15524, 33404, 1024, 17911},
		"leveldb.blkparse.txt":   {840, 840, 1024, 85},
	} {
		t.Run(file, func(t *testing.T) {
			r := simRows(t, "", fmt.Sprintf("--policy lru --cache %d", want[2]*4096), testenv.Trace(t, file))[0]
			if got := [4]int64{r.Requests, r.Accesses, want[2], r.Misses}; got != want {
				t.Errorf("got %v, want %v", got, want)
			}
		})
	}
}

func TestSimAgreesWithLibCacheSim(t *testing.T) {
	want := map[string]string{"lru": "0.8327 0.8038 0.6976 0.6328 ", "clock": "0.8319 0.8032 0.7443 0.6336 ", "belady": "0.7642 0.6262 0.5431 0.4553 "}
	for _, file := range []string{"cloudPhysicsIO.txt.gz", "cloudPhysicsIO.oracleGeneral.bin.gz"} {
		got := map[string]string{}
		for _, r := range simRows(t, "", "--policy lru,clock,belady --cache 4000k,20000k,40000k,80000k", testenv.Trace(t, file)) {
			got[r.Policy] += fmt.Sprintf("%.4f ", float64(r.Misses)/float64(r.Accesses))
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%s: miss ratios are %v, want %v", file, got, want)
		}
	}
}

func TestSimLandsOnThePaper(t *testing.T) {
	for _, c := range []struct {
		trace, policy string
		age           int
		low, high     float64
	}{
		{"trace1", "lru", 0, 55 * 0.85, 55 * 1.15},
		{"trace1", "lru", 10, 11 * 0.85, 11 * 1.15},
		{"trace2", "lru", 0, 23 * 0.85, 23 * 1.15},
		{"trace2", "lru", 10, 6 * 0.8, 6 * 1.2},
		{"trace2", "lazy-clock", 10, 20, math.Inf(1)},
		{"trace3", "lazy-clock", 10, 17, math.Inf(1)},
	} {
		line := fmt.Sprintf("gen:%s --policy %s --cache 200MiB --page 8KiB --stripe 8KiB --clients 16 --devices 15xibm9lzx,ibm9lzx@%d", c.trace, c.policy, c.age)
		if got := simRows(t, "", line)[0].Throughput; got < c.low || got > c.high {
			t.Errorf("%+v: %.2f MB/s", c, got)
		}
	}
}

const simTinyTrace = "op,offset,size\nread,0,8192\nwrite,8192,4096\nread,0,4096\nread,0,4096\n"

func TestSimOutputs(t *testing.T) {
	const line = "- --policy LRU,none,lru --cache 8k,1M --devices 10ms --warmup 0"
	rows := simRows(t, simTinyTrace, line)
	want := simRow{Policy: "lru", Coop: "none", Requests: 4, Accesses: 5, Misses: 4, OriginReads: 3, HotMisses: 1, Throughput: rows[0].Throughput}
	if len(rows) != 4 || rows[0] != want || math.Abs(want.Throughput-20.0/1024/0.03) > 0.001 || rows[2].Misses != 3 {
		t.Errorf("got %+v", rows)
	}
	stdout, _, _ := execSim(t, simTinyTrace, line+" --csv")
	if records, err := csv.NewReader(strings.NewReader(stdout)).ReadAll(); err != nil || len(records) != 5 ||
		records[0][4] != "page_misses" || strings.Join(records[2][:5], " ") != "none 8192 4 5 5" {
		t.Errorf("CSV: %v\n%s", err, stdout)
	}
	stdout, _, _ = execSim(t, simTinyTrace, line)
	for _, want := range []string{"working set is 12KiB", "less than 60.0%", "lru 8KiB 0.651 7.50 ms", "0 10ms 20.0% 10.0 ms"} {
		if !strings.Contains(oneLine(stdout), want) {
			t.Errorf("the table lacks %q:\n%s", want, stdout)
		}
	}
}

func TestSimSaysWhenWritesTakeTheWait(t *testing.T) {
	for input, want := range map[string]bool{simTinyTrace: false, "op,offset,size\nwrite,0,4096\nwrite,0,4096\nwrite,0,4096\nread,4096,4096\n": true} {
		stdout, _, err := execSim(t, input, "- --cache 1M --devices 10ms")
		if err != nil || strings.Contains(stdout, "Writes go through") != want || want && !strings.Contains(stdout, "75.0% of the wait") {
			t.Errorf("%v:\n%s", err, stdout)
		}
	}
}

func TestSimRepeatsForASeed(t *testing.T) {
	const line = "gen:zipf,pages=5k,requests=9k+uniform,pages=900 --devices ssd,ibm9lzx --clients 4 --policy all --json --seed "
	first, _, err := execSim(t, "", line+"1")
	again, _, _ := execSim(t, "", line+"1")
	other, _, _ := execSim(t, "", line+"2")
	if err != nil || first != again || first == other {
		t.Errorf("equal seeds agree: %v; different seeds agree: %v; error: %v", first == again, first == other, err)
	}
}

func TestSimPageKeepsNamesAsText(t *testing.T) {
	input := "device,offset,size\n"
	for i := range 2000 {
		input += fmt.Sprintf("<script>%d\x1b[2J,%d,4096\n", i%20, i%300*4096)
	}
	path := filepath.Join(t.TempDir(), "page.html")
	stdout, _, err := execSim(t, input, "- --policy lazy-clock,lru --html", path)
	if err != nil {
		t.Fatal(err)
	}
	page := string(testenv.ReadFile(t, path))
	if strings.Count(page, "<svg") != 6 || !strings.Contains(page, "&lt;script&gt;") || !strings.Contains(page, "4 others") {
		t.Errorf("the page has %d charts, or lacks the devices", strings.Count(page, "<svg"))
	}
	if strings.Contains(page, "<script") || strings.Contains(page+stdout, "\x1b") {
		t.Error("a device's name was not escaped")
	}
}

func TestSimBrokenTraces(t *testing.T) {
	broken := simTinyTrace + "read,zero,4096\nread,0,4096\n"
	if _, _, err := execSim(t, broken, "-"); err == nil || !strings.Contains(err.Error(), "standard input:6") || errors.As(err, new(usageError)) {
		t.Errorf("a broken line gave %v", err)
	}
	if stdout, stderr, err := execSim(t, broken, "- --skip-bad-lines --json"); err != nil ||
		!strings.Contains(stdout, `"skipped_lines": 1`) || strings.Count(stderr, "bad lines skipped: 1") != 1 {
		t.Errorf("skipping gave %v, %q and %s", err, stderr, stdout)
	}
	if _, stderr, err := execSim(t, simTinyTrace+"read,40", "-"); err != nil || !strings.Contains(stderr, "warning") {
		t.Errorf("a cut line gave %v and %q", err, stderr)
	}
	if _, _, err := execSim(t, "", "-"); err == nil || !strings.Contains(err.Error(), "no reads or writes") {
		t.Errorf("an empty trace gave %v", err)
	}
	if _, _, err := execSim(t, simTinyTrace, "- --format msr"); err == nil {
		t.Error("--format was ignored")
	}
}

func TestSimUsageErrors(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("t.csv", []byte(simTinyTrace), 0o600); err != nil {
		t.Fatal(err)
	}
	for line, want := range map[string]string{
		"":                              "name a trace",
		"t.csv --policy mru":            "unknown policy",
		"t.csv --cache lots":            "not a size",
		"t.csv --cache 0%":              "working set",
		"t.csv --cache 100":             "holds no page",
		"t.csv --devices tape":          "no device model",
		"t.csv --format xml":            "unknown trace format",
		"t.csv --page 0":                "cannot be 0",
		"t.csv --warmup 100":            "warm-up",
		"t.csv --fault slow=2":          "device's number",
		"t.csv --fault 0:stall":         "until when",
		"t.csv --fault 1:slow=2":        "names device 1",
		"t.csv --threshold 2":           "never be passed",
		"t.csv --html ./t.csv":          "overwrite the input",
		"t.csv --html absent/page.html": "no such file",
		"t.csv gen:zipf":                "cannot be mixed",
		"gen:zipf,skew=2":               "no option",
	} {
		if _, _, err := execSim(t, "", line); !errors.As(err, new(usageError)) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want a usage error with %q", line, err, want)
		}
	}
}
