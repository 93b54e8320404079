package bench

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Each server and all that it caches, the kernel's copies of its files included,
// lives in a cgroup of tierMemory. The working set is eight times that.
const (
	tierMemory     = 64 * size.MiB
	tierWorkingSet = 8 * tierMemory
	tierSpace      = "640M"
	tierDelay      = 8 * time.Millisecond
	tierRounds     = 3
)

// tierContender is one way to read the working set.
type tierContender struct {
	name   string
	target []string // fio's options
}

func throughMount(name, path string) tierContender {
	return tierContender{name, []string{"--filename=" + path, "--ioengine=psync", "--direct=1", "--invalidate=0", "--readonly"}}
}

func overNBD(name, uri string) tierContender {
	return tierContender{name, []string{"--ioengine=nbd", "--uri=" + uri}}
}

func inTierCgroup[T any](b *testing.B, start func() T) (server T) {
	testenv.MemoryCgroup(b, tierMemory).Inside(func() { server = start() })
	return server
}

func serveTiered(b *testing.B, tiered bool, args ...string) *testenv.Daemon {
	args = append(args, "--cache", "16MiB", "--latency", "self")
	if tiered {
		args = append(args, "--tier", b.TempDir(), "--tier-size", tierSpace)
	}
	testenv.Ballast(b) // so that the compiler runs outside the cgroup
	return inTierCgroup(b, func() *testenv.Daemon { return testenv.Serve(b, args...) })
}

func (c tierContender) readAll(b *testing.B) {
	testenv.Fio(b, append([]string{"--thread", "--rw=read", "--bs=1M"}, c.target...)...)
}

func (c tierContender) fillTier(b *testing.B, daemon *testenv.Daemon, bytes int64) {
	for pass := 0; daemon.Device("data").TierResidentBytes < bytes; pass++ {
		if pass == 8 {
			b.Fatalf("the tier does not fill:\n%s", daemon.Run("status"))
		}
		c.readAll(b)
	}
}

// raceTier reports the first contender's random reads as ratios to the others'.
func raceTier(b *testing.B, contenders ...tierContender) {
	testenv.Run(b, "sync", "--file-system", b.TempDir()) // so that no write-back runs beside the rounds
	for _, load := range []struct {
		block   string
		readers int
	}{{"4k", 1}, {"64k", 1}, {"64k", 4}} {
		b.Run(fmt.Sprintf("%s/readers=%d", load.block, load.readers), func(b *testing.B) {
			iops := make([][]float64, len(contenders))
			for range tierRounds {
				for i, c := range contenders {
					iops[i] = append(iops[i], testenv.Fio(b, append([]string{"--thread", "--rw=randread", "--norandommap", "--gtod_reduce=1",
						"--randrepeat=0", fmt.Sprint("--randseed=", rand.Int32()), "--time_based", "--runtime=" + nbdTurn.String(),
						"--bs=" + load.block, fmt.Sprint("--numjobs=", load.readers)}, c.target...)...).Read.IOPS)
				}
			}
			b.ReportMetric(0, "ns/op")
			for i, c := range contenders {
				if b.Logf("%-12s %7.0f IOPS", c.name, median(iops[i])); i > 0 {
					b.ReportMetric(medianRatio(iops[0], iops[i]), "iops/"+c.name)
				}
			}
		})
	}
}

// BenchmarkTierDirectory reads a file on ext4 whose disk takes 8 ms.
func BenchmarkTierDirectory(b *testing.B) {
	testenv.NeedTools(b, "fio", "rclone")
	fs := testenv.SlowFileSystem(b, "ext4", 2*tierWorkingSet)
	path := filepath.Join(fs.Dir, "file")
	testenv.Run(b, "dd", "if="+testenv.RandomFile(b, tierWorkingSet, 1), "of="+path, "bs=4M", "oflag=direct")

	// rclone fills its cache before the disk is slowed, which only saves time.
	rclone := throughMount("rclone", inTierCgroup(b, func() string {
		_, point := mountRclone(b, fs.Dir, "--vfs-cache-max-size", tierSpace, "--buffer-size", "0", "--vfs-read-wait", "0", "--no-checksum", "--read-only")
		return point + "/file"
	}))
	rclone.readAll(b)
	testenv.Evict(b, path)
	fs.SetDelay(tierDelay)

	with, without := testenv.MountPoint(b), testenv.MountPoint(b)
	daemon := serveTiered(b, true, "--mount", with, "data="+fs.Dir+",ro")
	serveTiered(b, false, "--mount", without, "data="+fs.Dir+",ro")
	tiered := throughMount("tier", with+"/data/file")
	tiered.fillTier(b, daemon, tierWorkingSet)
	raceTier(b, tiered, throughMount("no-tier", without+"/data/file"), throughMount("bare", path), rclone)
}

// delayedRemote serves many reads at once, and each takes the delay.
func delayedRemote(b *testing.B, length int64, delay time.Duration) *testenv.NBDServer {
	return testenv.NBDKit(b, "--readonly", "--filter=delay", "file", testenv.RandomFile(b, length, 1), "rdelay="+delay.String())
}

// BenchmarkTierDisk reads an NBD remote that takes 8 ms.
func BenchmarkTierDisk(b *testing.B) {
	testenv.NeedTools(b, "fio", "nbdkit")
	remote := delayedRemote(b, tierWorkingSet, tierDelay)
	daemon := serveTiered(b, true, "data="+remote.URI+",ro")
	tiered := overNBD("tier", daemon.URI("data"))
	tiered.fillTier(b, daemon, tierWorkingSet)

	b.Setenv("TMPDIR", b.TempDir()) // where the filter keeps its cache
	filter := overNBD("nbdkit-cache", inTierCgroup(b, func() string {
		return testenv.NBDKit(b, "--readonly", "--filter=cache", "nbd", "socket="+remote.Socket, "cache-on-read=true").URI
	}))
	filter.readAll(b)
	raceTier(b, tiered, overNBD("no-tier", serveTiered(b, false, "data="+remote.URI+",ro").URI("data")), overNBD("bare", remote.URI), filter)
}

// readAtRandom has 16 clients read 64 KiB of any of the exports, and returns the
// reads a second.
func readAtRandom(b *testing.B, daemon *testenv.Daemon, exports []string, length int64, duration time.Duration) float64 {
	const clients, block = 16, 64 * size.KiB
	var disks []*nbdclient.Client
	for _, name := range exports {
		uri, err := nbdclient.ParseURI(daemon.URI(name))
		if err != nil {
			b.Fatal(err)
		}
		disk, err := nbdclient.Dial(b.Context(), uri)
		if err != nil {
			b.Fatal(err)
		}
		defer disk.Close()
		disks = append(disks, disk)
	}
	var reads atomic.Int64
	var all sync.WaitGroup
	start := time.Now()
	for range clients {
		all.Go(func() {
			for data := make([]byte, block); time.Since(start) < duration; reads.Add(1) {
				if err := disks[rand.IntN(len(disks))].Read(start.Add(time.Minute), data, rand.Int64N(length/block)*block); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	all.Wait()
	return float64(reads.Load()) / time.Since(start).Seconds()
}

// BenchmarkTierShares has room in the tier for one of two disks, of 16 and 4 ms.
func BenchmarkTierShares(b *testing.B) {
	const length = 64 * size.MiB
	rates := map[string]float64{}
	for _, policy := range []string{"auto", "lru"} {
		daemon := testenv.Serve(b, "--cache", "4MiB", "--policy", policy, "--latency", "self", "--tier", b.TempDir(), "--tier-size", "76MiB",
			"slower="+delayedRemote(b, length, 16*time.Millisecond).URI, "faster="+delayedRemote(b, length, 4*time.Millisecond).URI)
		names := []string{"slower", "faster"}
		readAtRandom(b, daemon, names, length, 8*time.Second)
		rates[policy] = readAtRandom(b, daemon, names, length, 3*time.Second)
		b.Logf("%-4s %5.0f reads/s; the tier has %s of the slower disk and %s of the faster, and has written %s", policy, rates[policy],
			size.Format(daemon.Device("slower").TierResidentBytes), size.Format(daemon.Device("faster").TierResidentBytes), size.Format(daemon.Status().Tier.WrittenBytes))
		daemon.Kill()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(rates["auto"]/rates["lru"], "reads/lru")
}

// BenchmarkTierAfterKill kills a daemon whose tier holds three quarters of a disk
// and is being rewritten, and compares the bytes that spared the disk.
func BenchmarkTierAfterKill(b *testing.B) {
	const length = 128 * size.MiB
	daemon := testenv.Serve(b, "--cache", "16MiB", "--latency", "self", "--tier", b.TempDir(), "--tier-size", "112MiB",
		"data="+delayedRemote(b, length, tierDelay).URI+",exclusive")
	hitRatio := func(duration time.Duration) float64 {
		before := daemon.Device("data")
		readAtRandom(b, daemon, []string{"data"}, length, duration)
		after := daemon.Device("data")
		return 1 - float64(after.OriginReadBytes-before.OriginReadBytes)/float64((after.Hits+after.Misses-before.Hits-before.Misses)*smallRead)
	}
	hitRatio(3 * time.Second)
	before := hitRatio(2 * time.Second)
	daemon.Kill()
	daemon.Restart()
	first := hitRatio(time.Second / 10)
	after := 0.01*first + 0.99*hitRatio(9900*time.Millisecond)
	b.Logf("the hit ratio was %.3f; then %.3f in 0.1 s, and %.3f in 10 s", before, first, after)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(first/before, "first-0.1s/before")
	b.ReportMetric(after/before, "first-10s/before")
}
