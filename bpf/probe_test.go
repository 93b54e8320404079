package bpf

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/bpfload"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

const (
	block     = 4096
	diskBytes = 8 << 20
)

// loop is a loop device that only the test sends requests to.
type loop struct {
	name, image string
	file        *os.File
}

func newLoop(t *testing.T) *loop {
	t.Helper()
	image := testenv.RandomFile(t, diskBytes, 1)
	path := testenv.Loop(t, image)
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_DIRECT, 0)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	_ = exec.Command("udevadm", "settle").Run() // udev, where it runs, reads new disks
	return &loop{filepath.Base(path), image, file}
}

// set changes a queue setting, and restores it when the test ends, because the
// setting outlives the loop device.
func (l *loop) set(t *testing.T, setting, value string) {
	t.Helper()
	path := filepath.Join("/sys/block", l.name, "queue", setting)
	old, err := os.ReadFile(path)
	if err != nil {
		testenv.Missing(t, "needs %s", path)
	}
	previous := string(old)
	if _, rest, found := strings.Cut(previous, "["); found {
		previous, _, _ = strings.Cut(rest, "]")
	}
	must(t, os.WriteFile(path, []byte(value), 0))
	t.Cleanup(func() { must(t, os.WriteFile(path, []byte(previous), 0)) })
}

func aligned(t *testing.T, length int) []byte {
	t.Helper()
	buffer, err := unix.Mmap(-1, 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	must(t, err)
	t.Cleanup(func() { _ = unix.Munmap(buffer) })
	return buffer
}

// read reads every other block, so that no two requests merge.
func (l *loop) read(t *testing.T, count int) {
	t.Helper()
	buffer := aligned(t, block)
	for i := range count {
		_, err := l.file.ReadAt(buffer, int64(i)*2*block%diskBytes)
		must(t, err)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func watch(t *testing.T, probe *Probe, err error, disks ...*loop) *Probe {
	t.Helper()
	if errors.Is(err, bpfload.ErrNoBTF) || errors.Is(err, os.ErrPermission) {
		testenv.Missing(t, "needs eBPF: %v", err)
	}
	must(t, err)
	t.Cleanup(func() { must(t, probe.Close()) })
	for _, disk := range disks {
		must(t, probe.Add(disk.name))
	}
	return probe
}

func newProbe(t *testing.T, disks ...*loop) *Probe {
	t.Helper()
	probe, err := Open()
	return watch(t, probe, err, disks...)
}

func newStream(t *testing.T, bufferBytes int, disk *loop) *Stream {
	t.Helper()
	stream, err := OpenStream(bufferBytes)
	if err != nil {
		watch(t, nil, err)
	}
	t.Cleanup(func() { must(t, stream.Close()) })
	must(t, stream.Add(disk.name))
	return stream
}

func drain(t *testing.T, stream *Stream) []Request {
	t.Helper()
	must(t, stream.Stop())
	var requests []Request
	for {
		request, err := stream.Next()
		if errors.Is(err, io.EOF) {
			return requests
		}
		must(t, err)
		requests = append(requests, request)
	}
}

func statsOf(t *testing.T, probe *Probe, disk *loop) Stats {
	t.Helper()
	stats, err := probe.Stats(disk.name)
	must(t, err)
	return stats
}

func TestCountsEachRequestOnce(t *testing.T) {
	for name, settings := range map[string]map[string]string{
		"default":      {},
		"scheduler":    {"scheduler": "mq-deadline"},
		"no own times": {"scheduler": "none", "iostats": "0"},
	} {
		t.Run(name, func(t *testing.T) {
			testenv.RetryCounts(t, func() {
				disk, other := newLoop(t), newLoop(t)
				disk.read(t, 300)                 // leaves old stamps on the requests
				time.Sleep(20 * time.Millisecond) // ages them, so that using one would break the bound below
				for setting, value := range settings {
					disk.set(t, setting, value)
				}
				probe := newProbe(t, disk)

				began := time.Now()
				disk.read(t, 100)
				elapsed := time.Since(began)
				other.read(t, 10)
				// A synchronous write completes twice, and its flushes move no data.
				for i := range int64(3) {
					_, err := unix.Pwritev2(int(disk.file.Fd()), [][]byte{aligned(t, 2*block)}, i*block, unix.RWF_DSYNC)
					must(t, err)
				}
				must(t, disk.file.Sync())

				s := statsOf(t, probe, disk)
				testenv.WantCount(t, "reads", s.Reads.Count, 100)
				testenv.WantCount(t, "writes", s.Writes.Count, 3)
				if s.Reads.Bytes != s.Reads.Count*block || s.Writes.Bytes != s.Writes.Count*2*block || s.Reads.Errors != 0 {
					t.Errorf("read %d bytes with %d errors, wrote %d", s.Reads.Bytes, s.Reads.Errors, s.Writes.Bytes)
				}
				if s.Reads.Service <= 0 || s.Reads.Queue < 0 || s.Reads.Queue+s.Reads.Service > elapsed {
					t.Errorf("queue %v and service %v, of reads that took %v", s.Reads.Queue, s.Reads.Service, elapsed)
				}
				var low, high time.Duration
				for b := range s.Reads.Latency.Buckets() {
					low, high = low+b.Low*time.Duration(b.Count), high+b.High*time.Duration(b.Count)
				}
				if sum := s.Reads.Queue + s.Reads.Service; sum < low || sum >= high {
					t.Errorf("the latencies sum to %v, but their buckets to between %v and %v", sum, low, high)
				}
			})
		})
	}
}

// The loop driver completes what it got of a short read, requeues the rest,
// and fails it when there is no more.
func TestPortionsAndRequeuesAreOneRequest(t *testing.T) {
	for _, iostats := range []string{"1", "0"} {
		t.Run("iostats="+iostats, func(t *testing.T) {
			testenv.RetryCounts(t, func() {
				disk := newLoop(t)
				if dio, _ := os.ReadFile("/sys/block/" + disk.name + "/loop/dio"); string(dio) != "1\n" {
					testenv.Missing(t, "needs O_DIRECT in the temporary folder")
				}
				disk.set(t, "iostats", iostats)
				stream := newStream(t, 1<<16, disk)
				must(t, os.Truncate(disk.image, 10*block))
				if _, err := disk.file.ReadAt(aligned(t, 8*block), 8*block); !errors.Is(err, unix.EIO) {
					t.Fatalf("reading past the image's end: %v, want EIO", err)
				}

				requests := drain(t, stream)
				testenv.WantCount(t, "requests", uint64(len(requests)), 1)
				r := requests[0]
				testenv.WantCount(t, "bytes", uint64(r.Length), 8*block)
				if r.Offset != 8*block || !r.Failed || r.Queue <= 0 {
					t.Errorf("got %+v, want all of the read, failed, with its first attempt as queue time", r)
				}
				if s := statsOf(t, stream.Probe, disk); s.Reads.Count != 1 || s.Reads.Errors != 1 || s.Reads.Bytes != 8*block || s.Lost != 0 {
					t.Errorf("%d reads, %d errors, %d bytes, %d lost", s.Reads.Count, s.Reads.Errors, s.Reads.Bytes, s.Lost)
				}
			})
		})
	}
}

func TestStampedRequestsNeedNoMapEntry(t *testing.T) {
	testenv.RetryCounts(t, func() {
		disk := newLoop(t)
		disk.set(t, "iostats", "1")
		disk.set(t, "scheduler", "kyber") // has the kernel stamp the issue time
		probe := newProbe(t, disk)
		disk.read(t, 1)
		testenv.WantCount(t, "reads", statsOf(t, probe, disk).Reads.Count, 1)
		fillFlights(t, probe)
		disk.read(t, 50)

		var entry probeDisk
		must(t, probe.objects.Maps["disks"].Lookup(keyOf(disk.name), &entry))
		s := statsOf(t, probe, disk)
		testenv.WantCount(t, "reads", s.Reads.Count, 51)
		if entry.Stamped != 1 || s.Lost != 0 {
			t.Errorf("stamped %d, lost %d", entry.Stamped, s.Lost)
		}
	})
}

func TestIssuesAreTracedOnlyWhileADiskNeedsIt(t *testing.T) {
	testenv.RetryCounts(t, func() {
		disk, other := newLoop(t), newLoop(t)
		disk.set(t, "iostats", "1")
		disk.set(t, "scheduler", "kyber")
		probe := newProbe(t, disk)
		wantTraced := func(when string, want bool) Stats {
			t.Helper()
			s := statsOf(t, probe, disk)
			if traced := probe.links[issueProgram] != nil; traced != want {
				t.Errorf("%s, issues are traced: %v", when, traced)
			}
			return s
		}
		wantTraced("before any request", true)
		disk.read(t, 5)
		wantTraced("with stamps", false)
		must(t, probe.Add(other.name))
		wantTraced("beside a disk that is not known", true)
		must(t, probe.Remove(other.name))
		wantTraced("alone again", false)

		disk.set(t, "scheduler", "none")
		disk.set(t, "iostats", "0")
		disk.read(t, 3)
		testenv.WantCount(t, "lost", wantTraced("without stamps", true).Lost, 3)
		disk.read(t, 20)
		testenv.WantCount(t, "reads", statsOf(t, probe, disk).Reads.Count, 25)
	})
}

// fillFlights leaves no room in the map, as if the first disk had lost
// thousands of completions.
func fillFlights(t *testing.T, probe *Probe) {
	t.Helper()
	flights := probe.objects.Maps["flights"]
	for key := range uint64(flights.MaxEntries()) {
		must(t, flights.Put(key, &probeFlight{}))
	}
}

func TestFullMapReportsLossAndRecovers(t *testing.T) {
	testenv.RetryCounts(t, func() {
		disk := newLoop(t)
		disk.set(t, "scheduler", "none")
		disk.set(t, "iostats", "0")
		probe, err := open(func(spec *ebpf.CollectionSpec) error {
			spec.Maps["flights"].MaxEntries = 4
			return nil
		})
		watch(t, probe, err, disk)
		fillFlights(t, probe)
		disk.read(t, 20)
		s := statsOf(t, probe, disk)
		testenv.WantCount(t, "reads", s.Reads.Count, 0)
		testenv.WantCount(t, "lost", s.Lost, 20)

		must(t, probe.Remove(disk.name))
		must(t, probe.Add(disk.name))
		disk.read(t, 20)
		testenv.WantCount(t, "reads", statsOf(t, probe, disk).Reads.Count, 20)
	})
}

func TestMissedCompletionIsLost(t *testing.T) {
	disk := newLoop(t)
	disk.set(t, "iostats", "0")
	probe := newProbe(t, disk)
	must(t, probe.links["rq_complete"].Close())
	delete(probe.links, "rq_complete")
	// More reads than the queue has requests, so that some are used again.
	disk.read(t, 1000)
	if s := statsOf(t, probe, disk); s.Lost == 0 || s.Lost >= 1000 || s.Reads.Count != 0 {
		t.Errorf("%d lost and %d counted", s.Lost, s.Reads.Count)
	}
}

func TestReadsThatOnlyDiskstatsSawAreLost(t *testing.T) {
	testenv.RetryCounts(t, func() {
		disk := newLoop(t)
		disk.set(t, "iostats", "1")
		stream := newStream(t, 1<<16, disk)
		disk.read(t, 30)
		for _, program := range []string{"rq_issue", "rq_complete"} {
			must(t, stream.links[program].Close())
			delete(stream.links, program)
		}
		disk.read(t, 20)
		must(t, stream.Stop())
		disk.read(t, 10)
		s := statsOf(t, stream.Probe, disk)
		testenv.WantCount(t, "reads", s.Reads.Count, 30)
		testenv.WantCount(t, "lost", s.Lost, 20)
	})
}

func TestQueueTimeIsApartFromService(t *testing.T) {
	const delay = 2 * time.Millisecond
	disk := openDisk(t, testenv.SlowLoop(t, testenv.SparseFile(t, diskBytes), delay))
	disk.set(t, "iostats", "1")
	disk.set(t, "scheduler", "mq-deadline")
	probe := newProbe(t, disk)
	// More requests than the driver takes at once, so that the rest must wait.
	testenv.Fio(t, "--filename="+disk.file.Name(), "--direct=1", "--rw=randread", "--ioengine=libaio", "--iodepth=256", "--number_ios=400")
	reads := statsOf(t, probe, disk).Reads
	count := time.Duration(reads.Count)
	if count == 0 || reads.Queue/count < delay || reads.Service/count < delay || reads.ServiceLatency.Quantile(0.9) >= reads.Latency.Quantile(0.9) {
		t.Errorf("%d reads queued for %v and were served for %v", count, reads.Queue, reads.Service)
	}
}

func TestAddAndRemoveWhileRunning(t *testing.T) {
	testenv.RetryCounts(t, func() {
		disk := newLoop(t)
		probe := newProbe(t, disk, disk)
		disk.read(t, 5)
		must(t, probe.Remove(disk.name))
		testenv.WantCount(t, "reads for the second user", statsOf(t, probe, disk).Reads.Count, 5)
		must(t, probe.Remove(disk.name))
		if _, err := probe.Stats(disk.name); err == nil {
			t.Error("a removed disk has statistics")
		}

		var users sync.WaitGroup
		for range 4 {
			users.Go(func() {
				for range 20 {
					added := probe.Add(disk.name)
					_, err := probe.Stats(disk.name)
					if err := errors.Join(added, err, probe.Remove(disk.name)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		disk.read(t, 200)
		users.Wait()
		must(t, probe.Add(disk.name))
		testenv.WantCount(t, "reads after a new start", statsOf(t, probe, disk).Reads.Count, 0)

		for _, name := range []string{"", ".", "nonesuch", "/dev/" + disk.name, "../block/" + disk.name} {
			if err := probe.Add(name); err == nil || !strings.Contains(err.Error(), "/sys/block") {
				t.Errorf("Add(%q) = %v", name, err)
			}
		}
		must(t, probe.Close())
		if err := probe.Add(disk.name); !errors.Is(err, os.ErrClosed) {
			t.Errorf("Add after Close = %v", err)
		}
	})
}

func TestStreamDeliversOrCountsEveryRequest(t *testing.T) {
	disk := newLoop(t)
	began := time.Now()
	stream := newStream(t, 1, disk)
	disk.read(t, 1500)
	requests := drain(t, stream)
	s := statsOf(t, stream.Probe, disk)
	if s.Dropped == 0 || len(requests) == 0 || uint64(len(requests))+s.Dropped != s.Reads.Count {
		t.Fatalf("%d delivered and %d dropped, of %d", len(requests), s.Dropped, s.Reads.Count)
	}
	last := int64(-1)
	for _, r := range requests {
		if r.Disk != disk.name || r.Offset <= last || r.Offset%(2*block) != 0 || r.Length != block || r.Write || r.Failed ||
			r.Start.Before(began) || time.Since(r.Start) < 0 {
			t.Fatalf("after offset %d came %+v", last, r)
		}
		last = r.Offset
	}
}
