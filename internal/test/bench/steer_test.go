package bench

import (
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// steerer is a `ballast steer` with default settings whose costs are measured.
type steerer struct {
	*testenv.Daemon
	b        *testing.B
	started  time.Time
	startCPU time.Duration
}

// startSteering starts a daemon inside the cgroup that it steers.
func startSteering(b *testing.B, group *testenv.Cgroup, devices ...string) *steerer {
	daemon := testenv.Steer(b, group, devices...)
	return &steerer{daemon, b, time.Now(), daemon.CPUTime()}
}

// finish reports what the daemon has cost since it first answered, and stops it.
func (s *steerer) finish() {
	s.b.ReportMetric(0, "ns/op")
	s.b.ReportMetric(100*(s.CPUTime()-s.startCPU).Seconds()/time.Since(s.started).Seconds(), "daemon-%core")
	s.b.ReportMetric(float64(s.Footprint())/size.MiB, "daemon-MiB")
	if testing.Verbose() {
		s.b.Log("\n" + s.Run("status"))
	}
	if err := s.Stop(); err != nil {
		s.b.Fatal(err)
	}
}

// callRate calls step over and over for a time, and returns the calls a second.
func callRate(duration time.Duration, step func()) float64 {
	calls, start := 0, time.Now()
	for ; time.Since(start) < duration; calls++ {
		step()
	}
	return float64(calls) / time.Since(start).Seconds()
}

// steeredDisks is an ext4 file system for each delay, with one file of loopBytes on each.
type steeredDisks struct {
	systems []*testenv.FileSystem
	files   []*testenv.DataSet
	// devices are the arguments of `ballast steer`.
	devices []string
	run     func(time.Duration) float64
}

func newSteeredDisks(b *testing.B, names []string, delays []time.Duration) *steeredDisks {
	d := new(steeredDisks)
	var readers []io.ReaderAt
	for i, delay := range delays {
		fs := delayedExt4(b, delay, 2*loopBytes)
		file := testenv.WriteDataSet(b, fs.Dir, 1, loopBytes)
		d.systems, d.files, readers = append(d.systems, fs), append(d.files, file), append(readers, file)
		d.devices = append(d.devices, names[i]+"="+fs.Dir)
	}
	d.run = loopClient(b, readers)
	return d
}

func delayedExt4(b *testing.B, delay time.Duration, bytes int64, mkfsOptions ...string) *testenv.FileSystem {
	if delay == 0 {
		return testenv.FastFileSystem(b, "ext4", bytes, mkfsOptions...)
	}
	fs := testenv.SlowFileSystem(b, "ext4", bytes, mkfsOptions...)
	fs.SetDelay(delay)
	return fs
}

func (d *steeredDisks) describe() string {
	var shares []string
	for i, file := range d.files {
		name, _, _ := strings.Cut(d.devices[i], "=")
		shares = append(shares, fmt.Sprintf("%.0f%% of %s", 100*file.CachedShare(), name))
	}
	return strings.Join(shares, ", ")
}

// BenchmarkSteerThreeDisks runs the three-loop workload on files, with the kernel
// alone, then steered, and then with vmtouch locking the best split.
func BenchmarkSteerThreeDisks(b *testing.B) {
	// The limit lets the kernel alone cache half of the data, beside its bookkeeping.
	// vmtouch locks the slowest file and as much of the next as leaves room to read.
	const limit, lockedOfNAS = 102 * size.MiB, 32 * size.MiB
	testenv.NeedTools(b, "vmtouch")
	disks, group := newSteeredDisks(b, loopNames, loopDelays), testenv.MemoryCgroup(b, limit)
	measure := func(name string, warmUp, duration time.Duration) (rate float64) {
		group.Inside(func() {
			disks.run(warmUp)
			rate = disks.run(duration)
		})
		b.Logf("%s: %.0f reads/s with %s cached", name, rate, disks.describe())
		return rate
	}

	kernel := measure("kernel", 7*time.Second, 7*time.Second)
	daemon := startSteering(b, group, disks.devices...)
	b.ReportMetric(measure("ballast", 18*time.Second, 6*time.Second)/kernel, "reads/kernel")
	daemon.finish()

	for file, bytes := range map[*testenv.DataSet]int64{disks.files[1]: loopBytes, disks.files[2]: lockedOfNAS} {
		testenv.Evict(b, file.Paths...)
		locker := testenv.StartCommand(b, group.Command("vmtouch", "-l", "-p", fmt.Sprint("0-", bytes), file.Paths[0]))
		locker.Await("vmtouch to lock", func() bool { resident, _ := locker.RSS(); return resident >= bytes })
	}
	b.ReportMetric(measure("vmtouch", time.Second, 4*time.Second)/kernel, "vmtouch/kernel")
}

// BenchmarkSteerFollowsASlowdown has one disk go from 1 ms to 10 ms and back beside
// one of 3 ms, with memory for less than one of their two files. The split has
// followed when the slower disk has three quarters of the cached pages.
func BenchmarkSteerFollowsASlowdown(b *testing.B) {
	const limit, giveUp = 80 * size.MiB, 60 * time.Second
	disks := newSteeredDisks(b, []string{"changing", "steady"}, []time.Duration{time.Millisecond, 3 * time.Millisecond})
	changing, steady := disks.files[0], disks.files[1]
	group := testenv.MemoryCgroup(b, limit)
	follow := func(slower, faster *testenv.DataSet) float64 {
		start := time.Now()
		group.Inside(func() {
			for time.Since(start) < giveUp {
				disks.run(250 * time.Millisecond)
				if slower.CachedShare() >= 3*faster.CachedShare() {
					return
				}
			}
			b.Errorf("the split did not follow in %v: %s", giveUp, disks.describe())
		})
		return time.Since(start).Seconds()
	}

	daemon := startSteering(b, group, disks.devices...)
	group.Inside(func() { disks.run(4 * time.Second) })
	follow(steady, changing)
	// The estimates get time to settle, as on a host that has run for a while.
	group.Inside(func() { disks.run(4 * time.Second) })
	disks.systems[0].SetDelay(10 * time.Millisecond)
	b.ReportMetric(follow(changing, steady), "s-after-slowing")
	group.Inside(func() { disks.run(4 * time.Second) })
	disks.systems[0].SetDelay(time.Millisecond)
	b.ReportMetric(follow(steady, changing), "s-after-recovering")
	daemon.finish()
}

// BenchmarkSteerHotSetBesideAStream reads a hot set on a 4 ms disk at random,
// first alone and then while cat reads ten times the memory from a fast disk.
// A client that pauses between reads is the harder case, since its pages grow old.
func BenchmarkSteerHotSetBesideAStream(b *testing.B) {
	const limit, hotBytes, delay = 128 * size.MiB, 32 * size.MiB, 4 * time.Millisecond
	fast := testenv.FastFileSystem(b, "ext4", 12*limit)
	stream := testenv.WriteDataSet(b, fast.Dir, 1, 10*limit)
	for _, files := range []int{1, 2048} {
		b.Run(fmt.Sprint("files=", files), func(b *testing.B) {
			slow, group := testenv.SlowFileSystem(b, "ext4", 4*hotBytes), testenv.MemoryCgroup(b, limit)
			hot := testenv.WriteDataSet(b, slow.Dir, files, hotBytes/int64(files))
			read := hot.RandomReader(1)
			measure := func(name string, loadingDelay time.Duration) {
				testenv.Evict(b, append(stream.Paths, hot.Paths...)...)
				for _, client := range []struct {
					name string
					step func()
				}{{"pausing", func() { read(); time.Sleep(time.Millisecond) }}, {"flat-out", read}} {
					slow.SetDelay(loadingDelay)
					group.Inside(hot.ReadAll)
					slow.SetDelay(delay)
					var alone, beside float64
					group.Inside(func() {
						alone = callRate(1500*time.Millisecond, client.step)
						beside = rateBesideStream(b, group, stream.Paths[0], client.step)
					})
					b.Logf("%s, %s: %.0f reads/s alone, %.0f beside the stream, and %.0f%% still cached", name, client.name, alone, beside, 100*hot.CachedShare())
					b.ReportMetric(100*beside/alone, name+"-"+client.name+"-%kept")
				}
			}
			// The kernel takes no notice of the delay, so its turn can load the set without it.
			measure("kernel", 0)
			daemon := startSteering(b, group, "slow="+slow.Dir, "fast="+fast.Dir)
			measure("ballast", delay)
			daemon.finish()
		})
	}
}

// rateBesideStream returns the calls of step a second while cat reads a file twice.
func rateBesideStream(b *testing.B, group *testenv.Cgroup, path string, step func()) float64 {
	var ended atomic.Bool
	go func() {
		defer ended.Store(true)
		if err := group.Command("cat", path, path).Run(); err != nil {
			b.Error(err)
		}
	}()
	calls, start := 0, time.Now()
	for ; !ended.Load(); calls++ {
		step()
	}
	return float64(calls) / time.Since(start).Seconds()
}

// BenchmarkSteerFootprint fills the memory with the pages of large files, or of a
// million small ones, and goes on reading at random. It reports the daemon's memory
// against the bound of 32 MiB plus 0.5%. Most of the files are holes, to save time.
func BenchmarkSteerFootprint(b *testing.B) {
	for _, c := range []struct {
		name             string
		limit, fileBytes int64
		files            int
	}{
		{"1GiB", size.GiB, 64 * size.MiB, 16},
		{"10GiB", 10 * size.GiB, 640 * size.MiB, 16},
		{"million-files", 4 * size.GiB, 4 * size.KiB, 1_000_000},
	} {
		b.Run(c.name, func(b *testing.B) {
			needAvailableMemory(b, c.limit+2*size.GiB)
			slow := testenv.SlowFileSystem(b, "ext4", 2*size.GiB, "-N", fmt.Sprint(c.files+c.files/10+1000))
			fast := testenv.FastFileSystem(b, "ext4", size.GiB)
			sets := []*testenv.DataSet{
				testenv.SparseDataSet(b, slow.Dir+"/holes", c.files, c.fileBytes),
				testenv.SparseDataSet(b, fast.Dir+"/holes", 1, c.limit/2),
				testenv.WriteDataSet(b, slow.Dir+"/real", 1, loopBytes),
				testenv.WriteDataSet(b, fast.Dir+"/real", 1, loopBytes),
			}
			slow.SetDelay(2 * time.Millisecond)
			group := testenv.MemoryCgroup(b, c.limit)
			daemon := startSteering(b, group, "slow="+slow.Dir, "fast="+fast.Dir)
			var peak int64
			group.Inside(func() {
				var readers []func()
				for i, set := range sets {
					if readers = append(readers, set.RandomReader(uint64(i))); i < 2 {
						set.ReadAll()
					}
					peak = max(peak, daemon.Footprint())
				}
				for range 5 {
					callRate(time.Second, func() {
						for _, read := range readers {
							read()
						}
					})
					peak = max(peak, daemon.Footprint())
				}
			})
			b.Logf("%s cached; the daemon peaked at %s", size.Format(group.PageCache()), size.Format(peak))
			b.ReportMetric(float64(peak)/(32*size.MiB+0.005*float64(c.limit)), "peak/bound")
			daemon.finish()
		})
	}
}
