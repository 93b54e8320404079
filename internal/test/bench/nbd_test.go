package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// A machine's speed drifts, so the servers take short turns, and each ratio is
// the median of the rounds' own ratios.
const (
	nbdRounds = 7
	nbdTurn   = 400 * time.Millisecond
)

// contender is an NBD server and what it has scored in each round.
type contender struct {
	name    string
	process *testenv.Process
	uri     string
	prepare func() // if set, runs before each turn

	iops, cpuMicroseconds []float64
}

func ballastContender(daemon *testenv.Daemon) *contender {
	return &contender{name: "ballast", process: daemon.Process, uri: daemon.URI("disk")}
}

func peerContender(name string, server *testenv.NBDServer) *contender {
	return &contender{name: name, process: server.Process, uri: server.URI}
}

func medianRatio(ours, theirs []float64) float64 {
	ratios := make([]float64, len(ours))
	for i := range ratios {
		ratios[i] = ours[i] / theirs[i]
	}
	return median(ratios)
}

// raceNBD runs fio's random reads on each server in turn, and reports the first
// server's IOPS and CPU time for each request as ratios to the others'.
func raceNBD(b *testing.B, block string, depth int, servers ...*contender) {
	for _, s := range servers {
		s.iops, s.cpuMicroseconds = nil, nil
	}
	for round := range nbdRounds {
		for turn := range servers {
			s := servers[(round+turn)%len(servers)]
			if s.prepare != nil {
				s.prepare()
			}
			before := s.process.CPUTime()
			read := testenv.Fio(b, "--ioengine=nbd", "--uri="+s.uri, "--thread", "--rw=randread", "--norandommap", "--gtod_reduce=1",
				"--time_based", fmt.Sprintf("--runtime=%dms", nbdTurn.Milliseconds()),
				"--randrepeat=0", fmt.Sprint("--randseed=", 1+round+100*depth), // fio 3.33 ignores the seed otherwise
				"--bs="+block, fmt.Sprint("--iodepth=", depth)).Read
			used := s.process.CPUTime() - before
			s.iops = append(s.iops, read.IOPS)
			s.cpuMicroseconds = append(s.cpuMicroseconds, float64(used.Microseconds())/float64(read.Requests))
		}
	}
	ours := servers[0]
	b.ReportMetric(0, "ns/op")
	for _, s := range servers {
		b.Logf("%-12s %7.0f IOPS %6.1f µs of CPU each", s.name, median(s.iops), median(s.cpuMicroseconds))
		if s != ours {
			b.ReportMetric(medianRatio(ours.iops, s.iops), "iops/"+s.name)
			b.ReportMetric(medianRatio(ours.cpuMicroseconds, s.cpuMicroseconds), "cpu/"+s.name)
		}
	}
}

// BenchmarkNBDHits has every server answer from memory: Ballast from its own
// cache, the others from the kernel's.
func BenchmarkNBDHits(b *testing.B) {
	testenv.NeedTools(b, "fio", "nbdkit", "nbdcopy", "qemu-nbd")
	image := testenv.RandomFile(b, 256*size.MiB, 1)
	daemon := testenv.Serve(b, "--cache", "512MiB", "disk="+image+",ro")
	servers := []*contender{
		ballastContender(daemon),
		peerContender("nbdkit", testenv.NBDKit(b, "--readonly", "file", image)),
		peerContender("nbdkit-cache", testenv.NBDKit(b, "--filter=cache", "file", image, "cache-on-read=true")),
		peerContender("qemu-nbd", testenv.QemuNBD(b, image, "--read-only")),
	}
	for _, s := range servers {
		testenv.Run(b, "nbdcopy", "--no-extents", s.uri, "null:")
	}
	testenv.Run(b, "sync", "--file-system", image) // so that no write-back runs beside the rounds
	warm := daemon.Device("disk").Misses
	b.Run("4KiB/depth=1", func(b *testing.B) { raceNBD(b, "4k", 1, servers...) })
	b.Run("4KiB/depth=32", func(b *testing.B) { raceNBD(b, "4k", 32, servers...) })
	b.Run("256KiB/depth=1", func(b *testing.B) { raceNBD(b, "256k", 1, servers...) })
	b.Run("256KiB/depth=32", func(b *testing.B) { raceNBD(b, "256k", 32, servers...) })
	if misses := daemon.Device("disk").Misses - warm; misses != 0 {
		b.Errorf("%d pages missed", misses)
	}
}

// BenchmarkNBDMisses reads a loop device through a cache too small to matter.
// nbdkit has no O_DIRECT, so the kernel's cache is emptied before its turns, in
// which it reads too little of the device to hit often.
func BenchmarkNBDMisses(b *testing.B) {
	testenv.NeedTools(b, "fio", "nbdkit", "blockdev")
	device := testenv.Loop(b, testenv.RandomFile(b, size.GiB, 1))
	testenv.Run(b, "sync", "--file-system", b.TempDir())
	daemon := testenv.Serve(b, "--cache", "4MiB", "disk="+device+",ro")
	nbdkit := peerContender("nbdkit", testenv.NBDKit(b, "--readonly", "file", device, "fadvise=random"))
	nbdkit.prepare = func() { testenv.Run(b, "blockdev", "--flushbufs", device) }
	servers := []*contender{ballastContender(daemon), nbdkit}
	b.Run("4KiB/depth=1", func(b *testing.B) { raceNBD(b, "4k", 1, servers...) })
	b.Run("4KiB/depth=32", func(b *testing.B) { raceNBD(b, "4k", 32, servers...) })
	if status := daemon.Device("disk"); status.Hits > status.Misses/100 {
		b.Errorf("%d pages hit and %d missed", status.Hits, status.Misses)
	}
}
