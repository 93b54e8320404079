package bench

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/prometheus/procfs/blockdevice"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	probedBytes = 64 * size.MiB
	probeRounds = 36
	probeSlice  = 20 * time.Millisecond
	// settleTime lets watch fit its probe to the disk, as it does after one interval.
	settleTime = 1500 * time.Millisecond
)

// everyPair is a cycle in which each of four tracers follows each, itself
// included, exactly once.
var everyPair = []int{0, 0, 1, 0, 2, 0, 3, 1, 1, 2, 1, 3, 2, 2, 3, 3}

// tracer is the BPF programs of a tool that measures a disk.
type tracer []*ebpf.Program

// takeTracer starts a tool, keeps the programs that it attached, with their
// maps, and ends it. They can then be switched on and off in a moment.
func takeTracer(b *testing.B, name string, args ...string) (t tracer) {
	process := testenv.Start(b, name, args...)
	defer process.Kill()
	process.Await("the tool to attach", func() bool { return strings.Contains(process.Output(), "Ctrl-C") })
	time.Sleep(settleTime)
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", process.PID()))
	for _, path := range descriptors {
		info, _ := os.ReadFile(path)
		_, rest, _ := strings.Cut(string(info), "prog_id:")
		var id ebpf.ProgramID
		if _, err := fmt.Sscan(rest, &id); err != nil || !strings.Contains(string(info), "link_id:") {
			continue
		}
		program, err := ebpf.NewProgramFromID(id)
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { program.Close() })
		t = append(t, program)
	}
	if len(t) == 0 {
		b.Fatalf("%s %v attached no program", name, args)
	}
	return t
}

// placebo returns a tracer that does nothing: an empty program for each of some
// tracepoints that a plain read never reaches.
func placebo(b *testing.B, tracepoints ...string) (t tracer) {
	for _, name := range tracepoints {
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
			Type: ebpf.Tracing, AttachType: ebpf.AttachTraceRawTp, AttachTo: name, License: "GPL",
			Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
		})
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { program.Close() })
		t = append(t, program)
	}
	return t
}

// readRate returns a disk's reads each second with the tracer attached, by the
// kernel's own count.
func (t tracer) readRate(b *testing.B, disk string, length time.Duration) float64 {
	for _, program := range t {
		attached, err := link.AttachTracing(link.TracingOptions{Program: program})
		if err != nil {
			b.Fatal(err)
		}
		defer attached.Close()
	}
	time.Sleep(time.Millisecond) // for the requests that the switch disturbed
	block, err := blockdevice.NewDefaultFS()
	before, _, beforeErr := block.SysBlockDeviceStat(disk)
	began := time.Now()
	time.Sleep(length)
	after, _, afterErr := block.SysBlockDeviceStat(disk)
	if err := errors.Join(err, beforeErr, afterErr); err != nil {
		b.Fatal(err)
	}
	return float64(after.ReadIOs-before.ReadIOs) / time.Since(began).Seconds()
}

// timeInKernel returns the nanoseconds that the programs take for each request.
// That includes the kernel's timing of them, so it has a run of its own.
func (t tracer) timeInKernel(b *testing.B, disk string) (ns float64) {
	timing, err := ebpf.EnableStats(unix.BPF_STATS_RUN_TIME)
	if err != nil {
		b.Fatal(err)
	}
	defer timing.Close()
	rate := t.readRate(b, disk, time.Second)
	for _, program := range t {
		stats, err := program.Stats()
		if err != nil {
			b.Fatal(err)
		}
		ns += float64(stats.Runtime) / rate
	}
	return ns
}

// raceTracers keeps fio reading while tracers come and go. The machine's speed
// drifts by more than they cost, so each is compared with a yardstick in short
// slices of the same round.
//
// Detaching a program leaves the kernel work that slows the next slice, and
// attaching one waits for part of that work to end. A yardstick that attached
// nothing would bear more of it, and make every tracer look like a gain. So the
// yardstick is a placebo, and each tracer follows each equally often. A second
// placebo checks the method: its cost must be zero, within its range.
func raceTracers(b *testing.B, path string) {
	disks, err := topology.Local().DisksUnder(path)
	if err != nil || len(disks) != 1 {
		testenv.Missing(b, "needs %s on one disk: %v", path, err)
	}
	disk := disks[0]
	fio := testenv.Start(b, "fio", "--name=load", "--thread", "--filename="+path, "--direct=1", "--rw=randread", "--norandommap",
		"--gtod_reduce=1", "--time_based", "--runtime=10m", "--ioengine=libaio", "--iodepth=32")
	fio.Await("fio to read", func() bool { return tracer(nil).readRate(b, disk, probeSlice) > 0 })

	names, tracers := []string{"watch", "biolatency", "placebo"}, []tracer{
		takeTracer(b, testenv.Ballast(b), "watch", "--latency", "ebpf", "--json", disk),
		// -Q includes the time in the queue, as Ballast does.
		takeTracer(b, "stdbuf", "-oL", "biolatency", "-Q", "-d", disk),
		placebo(b, "block_rq_remap", "block_rq_requeue", "block_split"),
		placebo(b, "block_rq_remap"), // the yardstick
	}

	var bare []float64
	costs := make([][]float64, len(names))
	for range probeRounds {
		rates, shuffled := make([]float64, len(tracers)), rand.Perm(len(tracers))
		for _, turn := range everyPair {
			i := shuffled[turn]
			rates[i] += tracers[i].readRate(b, disk, probeSlice) / float64(len(everyPair)/len(tracers))
		}
		yardstick := max(rates[len(names)], 1)
		bare = append(bare, yardstick)
		for i := range names {
			costs[i] = append(costs[i], 100*(1-rates[i]/yardstick))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(bare), "bare-IOPS")
	for i, name := range names {
		b.ReportMetric(median(costs[i]), name+"-%cost")
		if name != "placebo" {
			b.ReportMetric(tracers[i].timeInKernel(b, disk), name+"-ns/request")
		}
		slices.Sort(costs[i])
		reach := int(math.Sqrt(probeRounds)) // two standard deviations of the median's rank
		b.Logf("%s costs from %.1f%% to %.1f%%, with 95%% confidence", name, costs[i][probeRounds/2-reach], costs[i][probeRounds/2+reach])
	}
}

// BenchmarkProbeCost reports the share of 4 KiB reads that tracing takes away.
func BenchmarkProbeCost(b *testing.B) {
	testenv.NeedRoot(b)
	testenv.NeedTools(b, "fio", "biolatency")
	b.Run("disk", func(b *testing.B) { raceTracers(b, testenv.RandomFile(b, probedBytes, 1)) })
	// The worst case: with no device to wait for, the processor is the only limit.
	b.Run("memory", func(b *testing.B) {
		image, err := os.CreateTemp("/dev/shm", "ballast")
		if err != nil {
			testenv.Missing(b, "needs /dev/shm: %v", err)
		}
		defer os.Remove(image.Name())
		_, err = image.Write(testenv.RandomBytes(probedBytes, 1))
		if err := errors.Join(err, image.Close()); err != nil {
			b.Fatal(err)
		}
		disk := testenv.Loop(b, image.Name(), "--direct-io=off")
		os.Remove(image.Name()) // now, so that a run that is killed leaves no file in memory
		raceTracers(b, disk)
	})
}
