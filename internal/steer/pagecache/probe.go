package pagecache

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/bpfload"
)

// Sight says which hits this kernel lets the probe see.
type Sight uint8

// From worst to best.
const (
	NoHits   Sight = iota
	ReadHits       // those of read calls
	EveryHit       // also the first use of a page through each mapping
)

// Options configures a probe.
type Options struct {
	// BufferBytes is the room for events that wait. It is rounded up to a power of two.
	BufferBytes int
	// EveryRead reports each use, unsampled and with its time, and of the other
	// kinds only Written.
	EveryRead bool
}

// Probe follows the page cache of the file systems that it is told to watch.
// One goroutine at a time may call Wait, Drain and SetPace. The rest is safe for concurrent use.
type Probe struct {
	objects *ebpf.Collection
	links   []link.Link
	sight   Sight
	// throttle is nil on a kernel without the tracepoint for reads.
	throttle *throttle
	tick     uint32

	reader *ringbuf.Reader
	record ringbuf.Record
	bell   *os.File // becomes readable when the probe wakes its reader

	inspecting sync.Mutex // the kernel has one place for the answer
	inspection probeInspection
	// sharesProcessIDs is false in a PID namespace, where the kernel's ids mean nothing.
	sharesProcessIDs bool
}

// Open loads the probe. It follows programs anywhere on the host until [Probe.Confine].
func Open(options Options) (*Probe, error) {
	spec, err := loadProbe()
	if err != nil {
		return nil, err
	}
	pageSize := os.Getpagesize()
	spec.Maps[probeMapEvents].MaxEntries = 1 << bits.Len(uint(max(options.BufferBytes, pageSize)-1))
	if err := errors.Join(
		spec.Variables[probeVarPageShift].Set(uint32(bits.TrailingZeros(uint(pageSize)))),
		spec.Variables[probeVarEveryRead].Set(options.EveryRead),
	); err != nil {
		return nil, err
	}
	p := new(Probe)
	if err := p.load(spec); err != nil {
		return nil, err
	}
	if err = p.openEvents(); err == nil {
		err = p.attach()
	}
	if err == nil {
		err = p.Confine(-1)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// load picks the best way to see hits that this kernel has.
func (p *Probe) load(spec *ebpf.CollectionSpec) (err error) {
	hasFolios := true
	fit := func(spec *ebpf.CollectionSpec, kernel *btf.Spec) error {
		has := func(name string) bool {
			types, _ := kernel.AnyTypesByName(name)
			return len(types) > 0
		}
		if hasFolios = has("folio_batch"); !hasFolios {
			return errors.ErrUnsupported
		}
		if !has("btf_trace_generic_add_lease") {
			delete(spec.Programs, probeProgLeaseWanted) // this kernel has no leases
		}
		if has("btf_trace_mm_filemap_get_pages") {
			p.sight = EveryHit
			delete(spec.Programs, probeProgFileRead)
			return nil
		}
		delete(spec.Programs, probeProgPagesRead)
		delete(spec.Programs, probeProgPagesMapped)
		if spec.Programs[probeProgFileRead] != nil {
			p.sight = ReadHits
		}
		return nil
	}
	if p.objects, err = bpfload.Load(spec, fit); err != nil && p.sight == ReadHits {
		// Not every kernel can trace its own functions.
		delete(spec.Programs, probeProgFileRead)
		p.sight = NoHits
		p.objects, err = bpfload.Load(spec, fit)
	}
	if !hasFolios {
		return fmt.Errorf("following the page cache needs Linux 6.1 or later: boot a newer kernel, or use ballast serve (%w)", errors.ErrUnsupported)
	}
	return err
}

func (p *Probe) attach() error {
	for name, program := range p.objects.Programs {
		if program.Type() != ebpf.Tracing {
			continue
		}
		attached, err := link.AttachTracing(link.TracingOptions{Program: program})
		switch {
		case err == nil && name == probeProgPagesRead:
			p.throttle = startThrottle(program, attached)
		case err == nil:
			p.links = append(p.links, attached)
		case name == probeProgFileRead:
			p.sight = NoHits
		default:
			return bpfload.Explain(err)
		}
	}
	return nil
}

// Sight says which hits the probe sees.
func (p *Probe) Sight() Sight { return p.sight }

// Confine follows only the programs in the memory cgroup that is so many levels
// above this process's own, and below it. A negative number means the whole host.
func (p *Probe) Confine(levels int) error {
	p.inspecting.Lock()
	defer p.inspecting.Unlock()
	process, err := p.objects.Programs[probeProgConfine].Run(&ebpf.RunOptions{Context: int64(levels)})
	p.sharesProcessIDs = int(process) == os.Getpid()
	return err
}

// Watch starts to follow a file system, by its [topology.FileSystem] number.
// With timed, it also measures how long reads that miss have to wait.
func (p *Probe) Watch(fileSystem uint32, timed bool) error {
	perCPU := make([]probeCounts, ebpf.MustPossibleCPU())
	if timed {
		for i := range perCPU {
			perCPU[i].Timed = 1
		}
	}
	return p.objects.Maps[probeMapFileSystems].Put(fileSystem, perCPU)
}

// Forget stops following a file system.
func (p *Probe) Forget(fileSystem uint32) {
	_ = p.objects.Maps[probeMapFileSystems].Delete(fileSystem) // it fails only if there was none
}

// Counts sums what has happened on a file system since [Probe.Watch].
type Counts struct {
	// Used and Reclaimed count the pages of every program. Missed and Written
	// count those of the programs that are followed. Used is an estimate while
	// reads come very fast.
	Used, Missed, Written, Reclaimed uint64
	// Dropped counts the pages that left the cache on this process's advice.
	Dropped uint64
	// Waits counts the timed reads that missed, and Waited is their time.
	Waits  uint64
	Waited time.Duration
	// Lost counts the events that found the buffer full.
	Lost uint64
}

// Counts returns a watched file system's sums.
func (p *Probe) Counts(fileSystem uint32) (sum Counts, err error) {
	perCPU := make([]probeCounts, ebpf.MustPossibleCPU())
	if err := p.objects.Maps[probeMapFileSystems].Lookup(fileSystem, perCPU); err != nil {
		return sum, err
	}
	for _, c := range perCPU {
		sum.Used += c.Used
		sum.Missed += c.Missed
		sum.Written += c.Written
		sum.Reclaimed += c.Reclaimed
		sum.Dropped += c.Dropped
		sum.Waits += c.Waits
		sum.Waited += time.Duration(c.WaitedNs)
		sum.Lost += c.Lost
	}
	return sum, nil
}

// Pace says how much the probe may ask of its reader.
type Pace struct {
	// Tick numbers the interval in which an extent's use is reported once.
	Tick uint32
	// Samples is about how many uses to report in a tick, for each file system and CPU.
	Samples uint32
	// WakePages ends Wait once that many more pages have come in; 0 means never.
	WakePages uint32
	// With Shadow, the uses of the pages that a [shadow.Cache] with this mask
	// samples are reported too.
	Shadow     bool
	ShadowMask uint32
}

// SetPace takes effect at once, and makes no system call. From the first call
// on, a very high rate of reads is seen only for a part of each tick.
func (p *Probe) SetPace(pace Pace) error {
	kernel := probePace{Tick: pace.Tick, Samples: pace.Samples, WakePages: pace.WakePages}
	if pace.Shadow {
		kernel.ShadowMask = pace.ShadowMask<<1 | 1
	}
	if p.throttle != nil {
		kernel.ReadQuota, kernel.ReadScale = readsPerTick, p.throttle.scale.Load()
		if pace.Tick != p.tick {
			defer notify(p.throttle.ticked)
		}
	}
	p.tick = pace.Tick
	return p.objects.Variables[probeVarPace].Set(&kernel)
}

// Flush sends the last short run of pages, which each CPU holds back in case it grows.
func (p *Probe) Flush() {
	for cpu := range ebpf.MustPossibleCPU() {
		// It fails for a CPU that is offline, which holds nothing.
		_, _ = p.objects.Programs[probeProgFlush].Run(&ebpf.RunOptions{CPU: uint32(cpu), Flags: unix.BPF_F_TEST_RUN_ON_CPU})
	}
}

// Close unloads the probe, and ends a call of Wait with an error.
func (p *Probe) Close() (err error) {
	if p.throttle != nil {
		err = p.throttle.close()
	}
	for _, attached := range p.links {
		err = errors.Join(err, attached.Close())
	}
	if p.bell != nil {
		err = errors.Join(err, p.bell.Close())
	}
	if p.reader != nil {
		err = errors.Join(err, p.reader.Close())
	}
	p.inspecting.Lock()
	defer p.inspecting.Unlock()
	p.objects.Close()
	return err
}
