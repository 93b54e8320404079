package advise

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/text/size"
)

func open(t *testing.T, name string) *sim.Input {
	t.Helper()
	in, err := sim.OpenInput(sim.InputOptions{Traces: []string{name}, Seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(in.Close)
	return in
}

func surveyed(t *testing.T, name string) *workload {
	t.Helper()
	w, err := survey(t.Context(), open(t, name), Options{})
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func options(t *testing.T, devices string, cacheBytes int64) Options {
	t.Helper()
	models, err := model.ParseList(devices)
	if err != nil {
		t.Fatal(err)
	}
	return Options{CacheBytes: cacheBytes, Models: models, Overhead: DefaultOverhead}
}

func advised(t *testing.T, name string, o Options) Advice {
	t.Helper()
	a, err := Analyze(t.Context(), open(t, name), o)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func threeOf(generator string, requests int) string {
	term := fmt.Sprintf("%s,requests=%d", generator, requests)
	return "gen:" + term + "+" + term + "+" + term
}

func csvFile(t *testing.T, rows int, row func(i int) string) string {
	t.Helper()
	var text strings.Builder
	text.WriteString("time_ms,device,offset,size,latency_us\n")
	for i := range rows {
		text.WriteString(row(i) + "\n")
	}
	path := filepath.Join(t.TempDir(), "trace.csv")
	if err := os.WriteFile(path, []byte(text.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func near(got, want, tolerance float64) bool { return math.Abs(got/want-1) <= tolerance }

func TestAShortTraceGivesTheAdviceOfALongOne(t *testing.T) {
	o := options(t, "ssd,hdd,nas", 6*size.MiB)
	short, long := advised(t, threeOf("uniform,size=4MiB", 2000), o), advised(t, threeOf("uniform,size=4MiB", 25000), o)
	if !short.Extrapolated || long.Extrapolated {
		t.Errorf("extrapolated: the short one %v, the long one %v", short.Extrapolated, long.Extrapolated)
	}
	// At best all of hdd and half of nas fit; under LRU, half of each.
	const best, lru = 1e6 / (100 + (80+1500/2)/3.0), 1e6 / (100 + (80+8000+1500)/6.0)
	for _, a := range []Advice{short, long} {
		if !a.Helps || !near(a.RequestsPerSecond, best, 0.12) || !near(a.GainOverLRU, best/lru, 0.12) {
			t.Errorf("%.0f requests/s, want %.0f and %.1f times LRU: %s", a.RequestsPerSecond, best, best/lru, a.Verdict)
		}
		ssd, hdd := a.Devices[0], a.Devices[1]
		if ssd.BestBytes != 0 || !near(float64(hdd.BestBytes), 4*size.MiB, 0.06) || hdd.MissRatio > 0.01 {
			t.Errorf("ssd gets %d, and hdd %d, with which it misses %v", ssd.BestBytes, hdd.BestBytes, hdd.MissRatio)
		}
		if a.EnoughBytes < 8*size.MiB || a.EnoughBytes > 12*size.MiB {
			t.Errorf("%s is said to be enough", size.Format(a.EnoughBytes))
		}
	}
}

func TestManyClientsMoveTheSplitToTheBottleneck(t *testing.T) {
	for clients, want := range map[int]int{1: 0, 32: 1} {
		o := options(t, "4ms:32,2ms:1", 0)
		o.Clients = clients
		w, err := survey(t.Context(), open(t, "gen:uniform,size=4MiB,requests=9000+uniform,size=4MiB,requests=9000"), o)
		if err != nil {
			t.Fatal(err)
		}
		if split := w.split(512); split[want] < 450 {
			t.Errorf("with %d clients the split is %v", clients, split)
		}
	}
}

func TestAdviceSaysWhenBallastWouldNotHelp(t *testing.T) {
	for _, c := range []struct{ trace, devices, want string }{
		{"gen:scan,requests=5000", "hdd", "too little is read twice"},
		{"gen:uniform,size=2MiB,writes=95%,requests=9000", "hdd", "of the waiting is for writes"},
		{"gen:uniform,size=1MiB,requests=9000", "20us", "the devices are so fast"},
		{"gen:uniform,size=32MiB,requests=20000", "hdd", "1MiB holds too little"},
		{"gen:uniform,size=1MiB,requests=9000+uniform,size=1MiB,requests=9000", "hdd,hdd", "plain LRU does about as well"},
	} {
		t.Run(c.want, func(t *testing.T) {
			t.Parallel()
			a := advised(t, c.trace, options(t, c.devices, size.MiB))
			if a.Helps || !strings.HasPrefix(a.Verdict, "Ballast would not help") || !strings.Contains(a.Verdict, c.want) {
				t.Error(a.Verdict)
			}
		})
	}
}

func TestNamesStayTextAndTheConfigLoads(t *testing.T) {
	names, latencies := []string{"<script>/a", "script a", "..", "\x1b[2J"}, []int{9000, 100, 100, 100}
	random := rand.New(rand.NewPCG(1, 1))
	a := advised(t, csvFile(t, 12000, func(i int) string {
		return fmt.Sprintf("%d,%s,%d,4096,%d", 10*i, names[i%4], 4096*random.IntN(256), latencies[i%4])
	}), Options{CacheBytes: size.MiB, Overhead: DefaultOverhead})

	c, err := config.Parse([]byte(a.Config))
	if err == nil {
		err = c.Check()
	}
	if err != nil || len(c.Devices) != len(names) || c.Cache != size.MiB {
		t.Errorf("%v:\n%s", err, a.Config)
	}
	for _, d := range a.Devices {
		if slow := d.Name == names[0]; d.LatencySource != fromTrace || slow != near(d.ReadLatencyUS, 9000, 0.01) || slow != (d.BestBytes > size.MiB/2) {
			t.Errorf("%q takes %v µs (%s), and gets %d", d.Name, d.ReadLatencyUS, d.LatencySource, d.BestBytes)
		}
	}
	var text, page strings.Builder
	if err := a.WriteText(&text); err != nil || strings.Contains(text.String(), "\x1b") || !strings.Contains(text.String(), a.Config) {
		t.Errorf("%v:\n%q", err, text.String())
	}
	if err := a.Page("ballast advise").WriteHTML(&page); err != nil || strings.Contains(page.String(), "<script") || strings.Count(page.String(), "<svg") != 4 {
		t.Errorf("the page has %d charts, and perhaps a script (%v)", strings.Count(page.String(), "<svg"), err)
	}
}

func TestADaemonKeepsItsOtherSettings(t *testing.T) {
	daemon := config.Default()
	daemon.Cache, daemon.Metrics = size.MiB, "127.0.0.1:9100"
	daemon.Devices = []config.Device{{Name: "0", Source: "/a", Max: 64 * size.KiB, ReadOnly: true}, {Name: "1", Source: "/b"}, {Name: "idle", Source: "/c"}}
	o := options(t, "hdd,ssd", 0)
	o.Daemon = &daemon
	a := advised(t, "gen:uniform,size=1MiB,requests=9000+uniform,size=1MiB,requests=9000", o)
	if a.over(a.setup(Current)) < 3 {
		t.Errorf("a max that starves the slow device costs little: %+v", a.Setups)
	}
	c, err := config.Parse([]byte(a.Config))
	if err != nil || c.Cache != daemon.Cache || c.Metrics != daemon.Metrics || len(c.Devices) != 3 || !c.Devices[0].ReadOnly || c.Devices[0].Max != 0 {
		t.Errorf("%v:\n%s", err, a.Config)
	}
	if !strings.Contains(strings.Join(a.Notes, " "), "drops the daemon's own min, max") {
		t.Errorf("the notes are %q", a.Notes)
	}
}

func TestOddTracesGiveFiniteAdvice(t *testing.T) {
	for name, row := range map[string]func(int) string{
		"one page":       func(int) string { return "0,a,0,1,1" },
		"a lone request": func(i int) string { return fmt.Sprintf("%d,%d,%d,512,0", i, min(i, 1), i*512) },
		"mixed lengths":  func(i int) string { return fmt.Sprintf("%d,%d,%d,%d,7200000000", i, i%2, i%7<<24, 1+i%2<<20) },
	} {
		a := advised(t, csvFile(t, 120, row), Options{CacheBytes: size.TiB})
		if _, err := json.Marshal(a); err != nil || !(a.RequestsPerSecond > 0) {
			t.Errorf("%s: %v requests/s (%v)", name, a.RequestsPerSecond, err)
		}
	}
}

func TestTracesThatCannotBeAdvisedOn(t *testing.T) {
	for rows, want := range map[int]string{99: "record for longer", 1025: "more devices than the 1024"} {
		path := csvFile(t, rows, func(i int) string { return fmt.Sprintf("0,d%d,0,1,1", i) })
		if _, err := Analyze(t.Context(), open(t, path), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%d rows give %v", rows, err)
		}
	}
}
