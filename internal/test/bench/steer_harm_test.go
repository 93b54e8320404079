package bench

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The kernel alone and a fresh daemon take turns, harmRounds times each. In one
// turn every job runs harmPasses times.
const (
	harmRounds = 8
	harmPasses = 2
)

// harmJob is one thing that is timed. Its setup is not.
type harmJob struct {
	name       string
	setup, run func()
}

// BenchmarkSteerNoHarm times ordinary programs where steering has nothing to gain:
// with memory to spare on a fast and a slow disk, and with memory for about half
// of the data on two fast disks, where no waiting hides the daemon's costs.
func BenchmarkSteerNoHarm(b *testing.B) {
	b.Run("spare-memory", func(b *testing.B) { measureHarm(b, 2*size.GiB, 2*time.Millisecond) })
	b.Run("alike-devices", func(b *testing.B) { measureHarm(b, 256*size.MiB, 0) })
}

func measureHarm(b *testing.B, limit int64, delay time.Duration) {
	testenv.NeedTools(b, "tar", "grep", "git", "make", "gcc")
	first, second := testenv.FastFileSystem(b, "ext4", size.GiB), testenv.FastFileSystem
	if delay > 0 {
		second = testenv.SlowFileSystem
	}
	other := second(b, "ext4", size.GiB)
	server := fillDatabases(b, 12, map[string]*testenv.FileSystem{"a": first, "b": other}, first)
	group := testenv.MemoryCgroup(b, limit)
	server.Start(group, postgresSettings...)
	for _, database := range []string{"a", "b"} {
		server.SQL(database, "SELECT sum(abalance) FROM pgbench_accounts; SET enable_seqscan = off; SELECT sum(aid) FROM pgbench_accounts")
	}
	jobs := append(sourceTreeJobs(b, group, first.Dir, other.Dir), harmJob{name: "pgbench", run: func() {
		for _, database := range []string{"a", "b"} {
			server.Bench(database, "--select-only", "--protocol=prepared", "--transactions=1500")
		}
	}})
	timeJobs(jobs)
	if delay > 0 {
		other.SetDelay(delay)
	}
	raceWithSteering(b, group, jobs, "a="+first.Dir, "b="+other.Dir)
}

// sourceTreeJobs unpack, search, commit and compile a tree of C in each directory.
func sourceTreeJobs(b *testing.B, group *testenv.Cgroup, dirs ...string) []harmJob {
	archive := sourceArchive(b)
	inEach := func(script string) func() {
		return func() {
			for _, dir := range dirs {
				if output, err := group.Command("sh", "-ec", `cd "$0"; `+script, dir, archive).CombinedOutput(); err != nil {
					b.Fatalf("%s: %v\n%s", script, err, output)
				}
			}
		}
	}
	const git = "git -C tree -c user.name=test -c user.email=test@localhost -c gc.auto=0 -c core.compression=0"
	return []harmJob{
		{"untar", inEach("rm -rf tree; mkdir tree"), inEach(`tar -C tree -xf "$1"`)},
		{"grep", nil, inEach("for i in 1 2 3; do grep -rq absent tree || test $? = 1; done")},
		{"git", nil, inEach(git + " init -q; " + git + " add .; " + git + " commit -qm all; " + git + " status -s")},
		{"build", nil, inEach("make -s -C tree/0 0.o 1.o 2.o")},
	}
}

// sourceArchive returns a tar file of 1,000 files of C, about 6 MiB in all.
func sourceArchive(b *testing.B) string {
	tree, archive := b.TempDir(), filepath.Join(b.TempDir(), "tree.tar")
	for i := range 1000 {
		var text strings.Builder
		text.WriteString("#include <stdio.h>\n#include <stdlib.h>\n")
		for j := range 20 + i%140 {
			fmt.Fprintf(&text, "int print_%d_%d(const char *s) { return printf(\"%%d\", atoi(s) * %d); }\n", i, j, j)
		}
		dir := fmt.Sprint(tree, "/", i/25)
		if err := os.MkdirAll(dir, 0o755); err != nil {
			b.Fatal(err)
		}
		if err := os.WriteFile(fmt.Sprint(dir, "/", i, ".c"), []byte(text.String()), 0o644); err != nil {
			b.Fatal(err)
		}
	}
	testenv.Run(b, "tar", "-C", tree, "-cf", archive, ".")
	return archive
}

// BenchmarkSteerHits times 4 KiB reads of a cached file on a 2 ms disk.
func BenchmarkSteerHits(b *testing.B) {
	slow, group := delayedExt4(b, 2*time.Millisecond, 2*loopBytes), testenv.MemoryCgroup(b, size.GiB)
	file, page := testenv.WriteDataSet(b, slow.Dir, 1, loopBytes/4), make([]byte, 4*size.KiB)
	group.Inside(file.ReadAll)
	hit := func() {
		for i := range int64(100_000) {
			// The stride is prime, so every page is read, and none after its neighbour.
			if _, err := file.ReadAt(page, i*1031*4*size.KiB%file.Size()); err != nil {
				b.Fatal(err)
			}
		}
	}
	raceWithSteering(b, group, []harmJob{{name: "hits", run: func() { group.Inside(func() { hit(); hit() }) }}}, "slow="+slow.Dir)
}

func timeJobs(jobs []harmJob) (seconds []float64) {
	for _, job := range jobs {
		if job.setup != nil {
			job.setup()
		}
		start := time.Now()
		job.run()
		seconds = append(seconds, time.Since(start).Seconds())
	}
	return seconds
}

// raceWithSteering reports each job's time under steering, as the median of its
// ratios to the time that the kernel alone took in the same round.
func raceWithSteering(b *testing.B, group *testenv.Cgroup, jobs []harmJob, devices ...string) {
	var cpu, steered time.Duration
	var footprint int64
	var dropped int64
	times := map[bool][][]float64{false: make([][]float64, len(jobs)), true: make([][]float64, len(jobs))}
	for turn := range 2 * harmRounds {
		// The order is ABBA, so that a drift in the machine's speed favours neither.
		steering := turn%4 == 1 || turn%4 == 2
		var daemon *steerer
		if steering {
			daemon = startSteering(b, group, devices...)
		}
		for range harmPasses {
			for i, seconds := range timeJobs(jobs) {
				times[steering][i] = append(times[steering][i], seconds)
			}
		}
		if steering {
			cpu, steered = cpu+daemon.CPUTime()-daemon.startCPU, steered+time.Since(daemon.started)
			footprint = max(footprint, daemon.Footprint())
			for _, device := range daemon.Status().Devices {
				dropped += device.Steering.DroppedBytes
			}
			if err := daemon.Stop(); err != nil {
				b.Fatal(err)
			}
		}
	}
	for i, job := range jobs {
		ratios := slices.Clone(times[true][i])
		for pass := range ratios {
			ratios[pass] /= times[false][i][pass]
		}
		slices.Sort(ratios)
		// These ranks bound the true median with a confidence of about 95%.
		low := max(0, int(float64(len(ratios))/2-math.Sqrt(float64(len(ratios)))))
		b.Logf("%s: %.0f ms alone; steered, %.3f to %.3f times that", job.name, 1000*median(times[false][i]), ratios[low], ratios[len(ratios)-1-low])
		b.ReportMetric(median(ratios), job.name+"-time/kernel")
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*cpu.Seconds()/steered.Seconds(), "daemon-%core")
	b.ReportMetric(float64(dropped)/size.MiB, "dropped-MiB")
	b.ReportMetric(float64(footprint)/size.MiB, "daemon-MiB")
}
