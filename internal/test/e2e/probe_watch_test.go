package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/tools/watch"
)

func slowDisk(t *testing.T, delay time.Duration) string {
	t.Helper()
	return testenv.SlowLoop(t, testenv.SparseFile(t, 16*size.MiB), delay)
}

// fioOn sends a disk so many direct requests, one at a time. Its priority keeps
// the wait for a CPU out of fio's latencies.
func fioOn(t *testing.T, disk, pattern string, requests int) testenv.FioResult {
	t.Helper()
	return testenv.Fio(t, "--filename="+disk, "--direct=1", "--nice=-19", "--rw="+pattern, fmt.Sprint("--number_ios=", requests))
}

// The disk's delay is part of what the probe times, and that is part of what fio
// times. Both bounds hold however busy the machine is.
func TestWatchAgreesWithFio(t *testing.T) {
	for _, delay := range []time.Duration{0, time.Millisecond, 8 * time.Millisecond} {
		t.Run(delay.String(), func(t *testing.T) {
			disk, requests := slowDisk(t, delay), int(800*time.Millisecond/(delay+time.Millisecond))
			testenv.RetryCounts(t, func() {
				var report watch.Report
				finish := testenv.Watch(t, "--latency", "ebpf", disk)
				fio := fioOn(t, disk, "randrw", requests)
				finish(&report)
				d := report.Devices[0]
				testenv.WantCount(t, "reads", d.Reads, uint64(fio.Read.Requests))
				testenv.WantCount(t, "writes", d.Writes, uint64(fio.Write.Requests))
				least, most := float64(delay.Microseconds()), fio.Read.Latency.MeanNS/1000
				if d.Name != filepath.Base(disk) || int64(d.ReadBytes) != fio.Read.Bytes || *d.ReadP99US < *d.ReadP50US || *d.ReadP50US < least {
					t.Errorf("got %+v", d)
				}
				if d.ReadMeanUS <= least || d.ReadMeanUS > most {
					t.Errorf("the mean is %.0f µs, and must lie between the disk's %.0f µs and fio's %.0f µs", d.ReadMeanUS, least, most)
				}
			})
		})
	}
}

func TestWatchWithFewPrivileges(t *testing.T) {
	disk := slowDisk(t, time.Millisecond)
	for _, c := range []struct {
		name         string
		capabilities []uintptr
		source       string
	}{
		{"CAP_BPF and CAP_PERFMON", []uintptr{unix.CAP_BPF, unix.CAP_PERFMON}, watch.SourceProbe},
		{"CAP_BPF alone", []uintptr{unix.CAP_BPF}, watch.SourceDiskstats},
		{"none", nil, watch.SourceDiskstats},
	} {
		t.Run(c.name, func(t *testing.T) {
			testenv.RetryCounts(t, func() {
				var report watch.Report
				process := testenv.StartCommand(t, testenv.AsNobody(t, c.capabilities, "watch", "--json", disk))
				finish := process.Measuring()
				fioOn(t, disk, "randread", 50)
				finish(&report)
				d, fellBack := report.Devices[0], c.source == watch.SourceDiskstats
				testenv.WantCount(t, "reads", d.Reads, 50)
				if d.LatencySource != c.source || d.ReadMeanUS < 900 || (d.ReadP99US == nil) != fellBack ||
					strings.Contains(process.Output(), "note: using diskstats") != fellBack {
					t.Errorf("got %+v", d)
				}
			})
		})
	}
}

func TestDevicesNeedsNoPrivileges(t *testing.T) {
	disk := slowDisk(t, time.Millisecond)
	fioOn(t, disk, "randread", 10)
	out, err := testenv.AsNobody(t, nil, "devices", "--json", "--for", "0").Output()
	var document struct {
		Devices    []watch.Surveyed `json:"devices"`
		ProbeError string           `json:"probe_error"`
	}
	if err != nil || json.Unmarshal(out, &document) != nil || !strings.Contains(document.ProbeError, "CAP_BPF") {
		t.Fatalf("%v: %s", err, out)
	}
	for _, d := range document.Devices {
		if d.Name == filepath.Base(disk) && d.Kind == "loop" && d.SizeBytes == 16*size.MiB && d.Probe == "requests" && d.LifetimeReadMeanUS != nil {
			return
		}
	}
	t.Errorf("%s is not among %s", disk, out)
}

func TestWatchFlagsTheSlowerOfTwoLikeDisks(t *testing.T) {
	fast, slow := slowDisk(t, 0), slowDisk(t, 20*time.Millisecond)
	for _, disk := range []string{fast, slow} {
		testenv.Start(t, "fio", "--name=load", "--filename="+disk, "--direct=1", "--rw=randread", "--rate_iops=200", "--time_based", "--runtime=2m")
	}
	watcher := testenv.Start(t, testenv.Ballast(t), "watch", "--interval", "100ms", fast, slow)
	watcher.Await("the flag", func() bool {
		return strings.Contains(watcher.Output(), "! "+filepath.Base(slow)+" has fallen behind: reads take") && strings.Contains(watcher.Output(), "of its like")
	})
	if err := watcher.Stop(); err != nil || !strings.Contains(watcher.Output(), "█") {
		t.Errorf("no histograms at the end (%v)", err)
	}
}

func TestAProfileServesTheSimulatorAndTheDaemon(t *testing.T) {
	disk, profile := slowDisk(t, 4*time.Millisecond), filepath.Join(t.TempDir(), "disk.json")
	var report watch.Report
	finish := testenv.Watch(t, "--save-profile", profile, disk)
	fioOn(t, disk, "randread", 100)
	finish(&report)
	measured := *report.Devices[0].ReadServiceUS

	var ids strings.Builder
	for id := range 20000 {
		fmt.Fprintln(&ids, id*7)
	}
	trace := filepath.Join(t.TempDir(), "ids.txt")
	if err := os.WriteFile(trace, []byte(ids.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	if simulated := simulateOne(t, trace, "--devices", profile, "--clients", "1").MeanLatencyUS; math.Abs(simulated/measured-1) > 0.2 {
		t.Errorf("the simulated disk takes %.0f µs, and the real one took %.0f µs", simulated, measured)
	}

	daemon := testenv.Serve(t, "--cache", "4MiB", "--latency", "self", "copy="+testenv.RandomFile(t, 16*size.MiB, 1)+",model="+profile)
	if mean := testenv.Fio(t, "--ioengine=nbd", "--uri="+daemon.URI("copy"), "--rw=randread", "--number_ios=30").Read.Mean(); mean < 2*time.Millisecond {
		t.Errorf("reads through the profile take %v", mean)
	}
}

func TestANeighboursLoadRaisesADisksCost(t *testing.T) {
	disk := slowDisk(t, 2*time.Millisecond)
	daemon := testenv.Serve(t, "--cache", "32MiB", "--latency", "ebpf", "disk="+disk)
	read := func() {
		testenv.Fio(t, "--ioengine=nbd", "--uri="+daemon.URI("disk"), "--rw=randread", "--size=256k")
	}
	read()
	before := daemon.Device("disk")

	// The disk serves one read at a time, so each of these waits for 99 others.
	neighbour := testenv.Start(t, "fio", "--name=neighbour", "--filename="+disk, "--direct=1", "--rw=randread",
		"--ioengine=libaio", "--iodepth=100", "--time_based", "--runtime=2m")
	neighbour.Await("the cost to rise", func() bool { return daemon.Device("disk").MeanLatencyUS > 4*before.MeanLatencyUS })
	read()
	after := daemon.Device("disk")
	t.Logf("the cost rose from %.0f µs to %.0f µs, with %d misses before and %d after", before.MeanLatencyUS, after.MeanLatencyUS, before.Misses, after.Misses)
	if before.MeanLatencyUS < 2000 || after.LatencySource != "ebpf" || after.Misses != before.Misses || after.Hits <= before.Hits {
		t.Errorf("before %+v, after %+v", before, after)
	}
}
