package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// BenchmarkKernelHits reads a file that fits in free memory, as ordinary programs
// do: on the bare file system, and through a mount with no options.
func BenchmarkKernelHits(b *testing.B) {
	testenv.NeedTools(b, "fio")
	source, file := filepath.Split(testenv.RandomFile(b, 256*size.MiB, 1))
	point := testenv.MountPoint(b)
	testenv.Serve(b, "--mount", point, "dir="+source)
	paths := []string{filepath.Join(point, "dir", file), filepath.Join(source, file)}
	testenv.Evict(b, paths[1])
	for _, path := range paths {
		testenv.Run(b, "dd", "if="+path, "of=/dev/null", "bs=1M")
	}
	for _, load := range []struct{ engine, block string }{{"psync", "4k"}, {"psync", "128k"}, {"mmap", "4k"}} {
		b.Run(load.engine+"/"+load.block, func(b *testing.B) {
			var iops [2][]float64
			for round := range nbdRounds {
				for turn := range paths {
					i := (round + turn) % len(paths)
					iops[i] = append(iops[i], testenv.Fio(b, "--filename="+paths[i], "--ioengine="+load.engine, "--bs="+load.block, "--rw=randread",
						"--norandommap", "--gtod_reduce=1", "--invalidate=0", "--time_based", "--runtime="+nbdTurn.String()).Read.IOPS)
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(iops[0]), "iops")
			b.ReportMetric(medianRatio(iops[1], iops[0]), "time/bare")
		})
	}
}

// daemonOverhead is what the benchmarks that count the whole daemon leave for it
// beside its cache.
const daemonOverhead = 18 * size.MiB

// BenchmarkThreeLoopsWholeDaemon holds the daemon, its client and the kernel's
// cache above the mount to the memory that the kernel alone gets. The daemon's
// share is either taken from the usual cache, or added for both sides.
func BenchmarkThreeLoopsWholeDaemon(b *testing.B) {
	loops := threeLoops(b)
	for _, memory := range []int64{loopCache, loopCache + daemonOverhead} {
		b.Run(size.Format(memory), func(b *testing.B) { raceWholeDaemon(b, loops, memory) })
	}
}

func raceWholeDaemon(b *testing.B, loops []string, memory int64) {
	kernel := kernelCacheRateIn(b, loops, memory)
	group, point := testenv.MemoryCgroup(b, memory*103/100), testenv.MountPoint(b)
	args := []string{"--cache", size.Bytes(memory - daemonOverhead).String(), "--mount", point}
	for i, path := range loops {
		args = append(args, loopNames[i]+"="+path)
	}
	daemon := testenv.ServeIn(b, group, args...)
	var paths []string
	for _, name := range loopNames {
		paths = append(paths, filepath.Join(point, name))
	}
	disks := openRandom(b, paths...)
	var ours float64
	group.Inside(func() { ours = steadyRate(b, disks) })
	b.Logf("ballast: %.0f reads/s with %s in the kernel\n%s", ours, size.Format(group.PageCache()), daemon.Run("status"))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours/kernel, "reads/kernel")
}

// BenchmarkMountPostgres gives each of two databases a client of its own. The
// server, the kernel's cache and the whole daemon share too little memory. The
// fast database is as large as the slow one, and then too large for the memory.
func BenchmarkMountPostgres(b *testing.B) {
	for _, scale := range []int{twoDatabasesScale, 4 * twoDatabasesScale} {
		b.Run(fmt.Sprintf("fast=%dMiB", 15*scale), func(b *testing.B) { raceDatabases(b, scale) })
	}
}

func raceDatabases(b *testing.B, fastScale int) {
	d := newTwoDatabases(b)
	if fastScale != twoDatabasesScale {
		d.Fill("fast", fastScale)
		d.SQL("fast", "CHECKPOINT")
	}
	measure := func(name string, warmUpSeconds int) (slow, fast float64) {
		// A scan of each fills the caches sooner than the clients would.
		d.slow.SetDelay(0)
		for _, name := range []string{"slow", "fast"} {
			d.SQL(name, "SELECT sum(abalance) FROM pgbench_accounts")
		}
		d.slow.SetDelay(twoDatabasesDelay)
		for _, seconds := range []int{warmUpSeconds, 4} {
			options := []string{"--select-only", "--protocol=prepared", fmt.Sprint("--time=", seconds)}
			waitForSlow := d.StartBench("slow", options...)
			fast = d.Bench("fast", options...)
			slow = waitForSlow()
		}
		b.Logf("%s: %.0f selects/s on the slow disk and %.0f on the fast, with %s in the kernel", name, slow, fast, size.Format(d.group.PageCache()))
		return slow, fast
	}
	kernelSlow, kernelFast := measure("kernel", 6)
	if err := d.Stop(); err != nil {
		b.Fatal(err)
	}
	point := testenv.MountPoint(b)
	links, _ := filepath.Glob(d.DataDir + "/pg_tblspc/*")
	for _, link := range links {
		target, err := os.Readlink(link)
		if err == nil {
			name := filepath.Base(target)[len("pg-"):]
			_ = os.Remove(link) // Symlink reports a failure.
			err = os.Symlink(filepath.Join(point, name, filepath.Base(target)), link)
		}
		if err != nil {
			b.Fatal(err)
		}
	}
	d.slow.SetDelay(0)
	d.slow.Remount()
	d.fast.Remount()
	daemon := testenv.ServeIn(b, d.group, "--cache", "72MiB", "--mount", point, "--allow-other", "slow="+d.slow.Dir, "fast="+d.fast.Dir)
	d.Start(d.group, postgresSettings...)
	slow, fast := measure("ballast", 20)
	b.Log(daemon.Run("status"))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(slow/kernelSlow, "slow/kernel")
	b.ReportMetric(fast/kernelFast, "fast/kernel")
}
