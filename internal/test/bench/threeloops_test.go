package bench

import (
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The three-loop workload: one client reads blocks at random from three real
// block devices of different speeds, through a cache half their total size.
const (
	loopBytes   = 64 * size.MiB
	loopCache   = 96 * size.MiB
	loopBlock   = 64 * size.KiB
	loopWarmUp  = 30 * time.Second
	loopMeasure = 10 * time.Second
)

var (
	loopNames  = []string{"ssd", "hdd", "nas"}
	loopDelays = []time.Duration{0, 8 * time.Millisecond, 2 * time.Millisecond}
)

// threeLoops returns the devices' paths, in the order of loopNames.
func threeLoops(b *testing.B) (paths []string) {
	for i, delay := range loopDelays {
		file := testenv.RandomFile(b, loopBytes, byte(i))
		testenv.Run(b, "sync", file)
		paths = append(paths, testenv.SlowLoop(b, file, delay))
	}
	return paths
}

// serveLoops starts a cold daemon over the devices, with default settings.
func serveLoops(b *testing.B, loops []string, flags ...string) *testenv.Daemon {
	args := append([]string{"--cache", size.Bytes(loopCache).String()}, flags...)
	for i, path := range loops {
		args = append(args, loopNames[i]+"="+path)
	}
	return testenv.Serve(b, args...)
}

// dialLoops connects to the exports of serveLoops.
func dialLoops(b *testing.B, daemon *testenv.Daemon) (disks []io.ReaderAt) {
	for _, name := range loopNames {
		remote, err := devices.Open(daemon.URI(name), devices.Options{ReadOnly: true})
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { remote.Close() })
		disks = append(disks, remote)
	}
	return disks
}

// loopClient returns a function that runs the workload for a time, and gives its reads a second.
func loopClient(b *testing.B, disks []io.ReaderAt) func(time.Duration) float64 {
	random, block := rand.New(rand.NewPCG(1, 2)), make([]byte, loopBlock)
	return func(duration time.Duration) float64 {
		reads, start := 0, time.Now()
		for ; time.Since(start) < duration; reads++ {
			if _, err := disks[random.IntN(len(disks))].ReadAt(block, random.Int64N(loopBytes/loopBlock)*loopBlock); err != nil {
				b.Fatal(err)
			}
		}
		return float64(reads) / time.Since(start).Seconds()
	}
}

// steadyRate is the workload's reads a second after the warm-up.
func steadyRate(b *testing.B, disks []io.ReaderAt) float64 {
	run := loopClient(b, disks)
	run(loopWarmUp)
	return run(loopMeasure)
}

// kernelCacheRate is steadyRate through the kernel's page cache, which a cgroup
// holds to the same memory. It is told that reads are random, which helps it.
func kernelCacheRate(b *testing.B, loops []string) float64 {
	return kernelCacheRateIn(b, loops, loopCache)
}

func kernelCacheRateIn(b *testing.B, loops []string, memory int64) (rate float64) {
	var disks []io.ReaderAt
	for _, path := range loops {
		file, err := os.Open(path)
		if err != nil {
			b.Fatal(err)
		}
		defer file.Close()
		empty := func() { _ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) } // the check below sees to it
		empty()
		defer empty()
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM)
		disks = append(disks, file)
	}
	// The 3% is for its bookkeeping, which a cgroup counts and --cache does not.
	group := testenv.MemoryCgroup(b, memory*103/100)
	group.Inside(func() { rate = steadyRate(b, disks) })
	cached := group.PageCache()
	b.Logf("kernel: %.0f reads/s with %s cached", rate, size.Format(cached))
	if cached < memory*95/100 {
		b.Errorf("the kernel used only %s, so the race is not fair", size.Format(cached))
	}
	return rate
}

func BenchmarkThreeLoopsOverNBD(b *testing.B) {
	loops := threeLoops(b)
	kernel := kernelCacheRate(b, loops)
	daemon := serveLoops(b, loops)
	ours := steadyRate(b, dialLoops(b, daemon))
	b.Logf("ballast: %.0f reads/s\n%s", ours, daemon.Run("status"))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours/kernel, "reads/kernel")
}
