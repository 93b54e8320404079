package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// BenchmarkKernelHits reads a file that fits in free memory, as ordinary programs
// do: on the bare file system, through a mount with no options, and through bindfs.
func BenchmarkKernelHits(b *testing.B) {
	testenv.NeedTools(b, "fio", "bindfs")
	source, file := filepath.Split(testenv.RandomFile(b, 256*size.MiB, 1))
	point, bound := testenv.MountPoint(b), testenv.MountPoint(b)
	testenv.Serve(b, "--mount", point, "dir="+source)
	paths := []string{filepath.Join(source, file), filepath.Join(point, "dir", file), filepath.Join(bound, file)}
	bindfs := testenv.Start(b, "bindfs", "-f", "-o", "kernel_cache", source, bound)
	bindfs.Await("bindfs to mount", func() bool { return unix.Access(paths[2], 0) == nil })
	testenv.Evict(b, paths[0])
	for _, path := range paths {
		testenv.Run(b, "dd", "if="+path, "of=/dev/null", "bs=1M")
	}
	for _, load := range []struct{ engine, block string }{{"psync", "4k"}, {"psync", "128k"}, {"mmap", "4k"}} {
		b.Run(load.engine+"/"+load.block, func(b *testing.B) {
			var iops [3][]float64
			for round := range nbdRounds {
				for turn := range paths {
					i := (round + turn) % len(paths)
					iops[i] = append(iops[i], testenv.Fio(b, "--filename="+paths[i], "--ioengine="+load.engine, "--bs="+load.block, "--rw=randread",
						"--norandommap", "--gtod_reduce=1", "--invalidate=0", "--time_based", "--runtime="+nbdTurn.String()).Read.IOPS)
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(iops[0]), "bare-iops")
			b.ReportMetric(medianRatio(iops[0], iops[1]), "time/bare")
			b.ReportMetric(medianRatio(iops[0], iops[2]), "bindfs-time/bare")
		})
	}
}

// daemonOverhead is the memory beside its cache that suits a daemon with directories,
// and leaves the kernel a little above the mount.
const daemonOverhead = 18 * size.MiB

// BenchmarkThreeLoopsWholeDaemon holds the daemon, its client and the kernel's
// cache above the mount to the memory that the kernel alone gets. The daemon's
// share is either added for both sides, or taken from the usual cache. The last race
// also charges it for its code.
func BenchmarkThreeLoopsWholeDaemon(b *testing.B) {
	const data, code = 11 * size.MiB, 4 * size.MiB
	loops, kernel := threeLoops(b), map[int64]float64{}
	for _, race := range []struct {
		memory, cache int64
		countsCode    bool
	}{
		{loopCache + data, loopCache, false},
		{loopCache, loopCache - data, false},
		{loopCache, loopCache - data - code, true},
	} {
		b.Run(fmt.Sprintf("%s/cache=%s", size.Format(race.memory), size.Format(race.cache)), func(b *testing.B) {
			if kernel[race.memory] == 0 {
				kernel[race.memory] = kernelCacheRateIn(b, loops, race.memory)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(wholeDaemonRate(b, loops, race.memory, race.cache, race.countsCode)/kernel[race.memory], "reads/kernel")
		})
	}
}

func wholeDaemonRate(b *testing.B, loops []string, memory, cache int64, countsCode bool) (rate float64) {
	group, point := testenv.MemoryCgroup(b, memory*103/100), testenv.MountPoint(b)
	args := []string{"--cache", size.Bytes(cache).String(), "--mount", point}
	var paths []string
	for i, name := range loopNames {
		args, paths = append(args, name+"="+loops[i]), append(paths, filepath.Join(point, name))
	}
	// A page of a program is charged to the cgroup that first reads or writes it.
	program := filepath.Join(b.TempDir(), "ballast")
	testenv.Run(b, "cp", "--reflink=never", testenv.Ballast(b), program)
	testenv.Run(b, "sync", program)
	b.Setenv("BALLAST_BINARY", program)
	if countsCode {
		testenv.Evict(b, program)
	}
	daemon := testenv.ServeIn(b, group, args...)
	if countsCode { // ServeIn has run the same program outside the cgroup.
		testenv.Evict(b, program)
	}
	group.Inside(func() { rate = steadyRate(b, openRandom(b, paths...)) })
	b.Logf("ballast: %.0f reads/s with %s in programs and %s in the kernel's cache",
		rate, size.Format(group.ProgramMemory()), size.Format(group.PageCache()))
	b.Log(daemon.Run("status"))
	return rate
}

// BenchmarkMountPostgres gives each of two databases a client of its own. The
// server, the kernel's cache and the whole daemon share too little memory. The
// fast database is as large as the slow one, and then too large for the memory.
func BenchmarkMountPostgres(b *testing.B) {
	for _, scale := range []int{twoDatabasesScale, 4 * twoDatabasesScale} {
		b.Run(fmt.Sprintf("fast=%dMiB", 15*scale), func(b *testing.B) { raceDatabases(b, scale) })
	}
}

// lockSlow has vmtouch lock the start of each of the slow database's large files.
func (d *twoDatabases) lockSlow(mebibytes int) (unlock func()) {
	d.slow.SetDelay(0)
	script := fmt.Sprintf(`cd "$0"; exec stdbuf -oL vmtouch -l -p -%dM $(find . -size +5M)`, mebibytes)
	vmtouch := testenv.StartCommand(d.b, d.group.Command("sh", "-c", script, d.slow.Dir+"/pg-slow"))
	vmtouch.Await("the pages to be locked", func() bool { return strings.Contains(vmtouch.Output(), "LOCKED") })
	return vmtouch.Kill
}

func raceDatabases(b *testing.B, fastScale int) {
	testenv.NeedTools(b, "vmtouch")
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
	// Locking shows what the memory allows when a daemon takes none of it.
	for _, locked := range []int{64, 56, 24} {
		unlock := d.lockSlow(locked)
		measure(fmt.Sprintf("the index and %d MiB of the table locked", locked), 4)
		unlock()
	}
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
