package bench

import (
	"encoding/json"
	"io"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/advise"
	"github.com/ballastcache/ballast/internal/trace"
)

// BenchmarkAdvise records the three-loop workload on the bare devices, and sets
// what advise predicts from that against what a daemon then delivers.
func BenchmarkAdvise(b *testing.B) {
	const recorded = 20 * time.Second
	loops, ballast := threeLoops(b), testenv.Ballast(b)
	var bare []io.ReaderAt
	var opened []io.Closer
	for _, path := range loops {
		disk, err := devices.Open(path, devices.Options{ReadOnly: true})
		if err != nil {
			b.Fatal(err)
		}
		bare, opened = append(bare, disk), append(opened, disk)
	}
	path := filepath.Join(b.TempDir(), "loops.trace")
	finish := testenv.Start(b, ballast, append([]string{"record", "--json", "--out", path}, loops...)...).Measuring()
	direct := loopClient(b, bare)(recorded)
	var summary trace.Summary
	finish(&summary)
	for _, disk := range opened {
		disk.Close()
	}

	var advice advise.Advice
	if err := json.Unmarshal([]byte(testenv.Run(b, ballast, "advise", path, "--cache", size.Bytes(loopCache).String(), "--json")), &advice); err != nil {
		b.Fatal(err)
	}
	daemon := serveLoops(b, loops)
	delivered := steadyRate(b, dialLoops(b, daemon))
	b.Logf("recorded %d requests at %.0f reads/s; predicted %.0f reads/s; delivered %.0f\n%s\n%s",
		summary.Requests, direct, advice.RequestsPerSecond, delivered, advice.Verdict, daemon.Run("status"))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(advice.RequestsPerSecond/delivered, "predicted/delivered")
}

// adviceFor says what to ask advise about a workload that the kernel alone serves.
type adviceFor struct {
	choice  string
	group   *testenv.Cgroup // nil if the workload has the host's memory
	systems []*testenv.FileSystem
}

func (a adviceFor) logCache(b *testing.B, when string, rate float64) {
	if a.group != nil {
		b.Logf("%s: %.0f a second, with %s in the kernel's cache", when, rate, size.Format(a.group.PageCache()))
	} else {
		b.Logf("%s: %.0f a second", when, rate)
	}
}

// ask records the workload, and returns what advise says of the choice.
func (a adviceFor) ask(b *testing.B, run client, duration time.Duration) advise.Choice {
	ballast, path := testenv.Ballast(b), filepath.Join(b.ArtifactDir(), "programs.trace")
	args := []string{"record", "--page-cache", "--buffer=2MiB", "--json", "--out", path}
	for _, fs := range a.systems {
		args = append(args, fs.Dir)
	}
	finish := testenv.StartCommand(b, a.group.Command(ballast, args...)).Measuring()
	run(duration)
	finish(new(trace.Summary))
	var advice advise.Advice
	if err := json.Unmarshal([]byte(testenv.Run(b, ballast, "advise", "--json", path)), &advice); err != nil {
		b.Fatal(err)
	}
	b.Log(advice.Verdict)
	i := slices.IndexFunc(advice.Choices, func(c advise.Choice) bool { return c.Name == a.choice })
	if i < 0 {
		b.Fatalf("advise does not compare %s", a.choice)
	}
	return advice.Choices[i]
}
