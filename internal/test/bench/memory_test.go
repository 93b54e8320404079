package bench

import (
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// BenchmarkResidentMemory fills the cache, has 64 connections read and write in
// requests of up to 32 MiB, and reports the daemon's peak resident memory
// against the bound of the cache's size plus 3% plus 64 MiB.
func BenchmarkResidentMemory(b *testing.B) {
	testenv.NeedTools(b, "fio", "nbdcopy")
	for _, cache := range []int64{800 * size.MiB, 8 * size.GiB} {
		b.Run(size.Format(cache), func(b *testing.B) {
			needAvailableMemory(b, cache+2*size.GiB)
			image := testenv.SparseFile(b, cache+cache/4)
			start := timeStartUp(b, cache, image)
			daemon := testenv.Serve(b, "--cache", size.Bytes(cache).String(), "disk="+image)
			uri := daemon.URI("disk")
			testenv.Run(b, "nbdcopy", "--no-extents", uri, "null:")
			testenv.Fio(b, "--ioengine=nbd", "--uri="+uri, "--thread", "--rw=randrw", "--rwmixread=90", "--norandommap",
				"--blockalign=4k", "--iodepth=2", "--time_based", "--runtime=3",
				"--name=large", "--numjobs=60", "--bssplit=256k/30:1m/40:4m/30",
				"--name=largest", "--numjobs=4", "--bs=32m")
			if resident := daemon.Device("disk").ResidentBytes; resident < cache*99/100 {
				b.Fatalf("only %s of the cache is in use", size.Format(resident))
			}

			_, peak := daemon.RSS()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(peak)/(1.03*float64(cache)+64*size.MiB), "peak/bound")
			b.ReportMetric(float64(peak-cache)/size.MiB, "MiB-over-cache")
			b.ReportMetric(start.Seconds(), "s-to-start")
		})
	}
}

// timeStartUp returns the time from starting a daemon to its first status.
func timeStartUp(b *testing.B, cache int64, image string) time.Duration {
	testenv.Ballast(b)
	start := time.Now()
	daemon := testenv.Serve(b, "--cache", size.Bytes(cache).String(), "disk="+image)
	defer daemon.Kill()
	return time.Since(start)
}

func needAvailableMemory(b *testing.B, bytes int64) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		b.Fatal(err)
	}
	memory, err := proc.Meminfo()
	if err != nil || memory.MemAvailableBytes == nil || int64(*memory.MemAvailableBytes) < bytes {
		testenv.Missing(b, "needs %s of free memory", size.Format(bytes))
	}
}
