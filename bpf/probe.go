package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/storage/bpfload"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The kernel allocates the whole map of requests in flight at once, which takes
// 2 MiB. So the map is smaller where the process has less than 2 GiB.
const memoryPerFlight, minFlights = 128 * size.KiB, 1024

// Probe times the requests of a changing set of disks. It is safe for concurrent use.
//
// A disk is named as in /sys/block, such as "sda" or "nvme0c0n1". DisksUnder, in
// package devices, finds the names for a path.
type Probe struct {
	mu      sync.RWMutex
	objects *ebpf.Collection     // nil once closed
	links   map[string]link.Link // by program
	disks   map[string]*watchedDisk
	names   []string // by id
}

type watchedDisk struct {
	id    uint32
	users int
	audit *audit // nil for a disk that has no request queue
	// needsIssue is set if the probe must time the issue of each request itself, because
	// the kernel has not been seen to record it.
	needsIssue bool
}

// Open loads a probe that watches no disk yet. Where none can run, the error
// gives the cause and the cure, and matches [os.ErrPermission] or
// [errors.ErrUnsupported].
func Open() (*Probe, error) { return open(nil) }

// open loads a probe. If adjust is not nil, it may change the specification first.
func open(adjust func(*ebpf.CollectionSpec) error) (*Probe, error) {
	spec, err := loadProbe()
	if err != nil {
		return nil, err
	}
	spec.Maps["events"].MaxEntries = uint32(os.Getpagesize())
	memory, _ := size.MemoryLimit()
	flights := spec.Maps["flights"]
	flights.MaxEntries = uint32(min(int64(flights.MaxEntries), max(memory/memoryPerFlight, minFlights)))
	if adjust != nil {
		if err := adjust(spec); err != nil {
			return nil, err
		}
	}
	objects, err := bpfload.Load(spec, matchPrototypes)
	if err != nil {
		return nil, err
	}
	p := &Probe{objects: objects, links: map[string]link.Link{}, disks: map[string]*watchedDisk{}}
	if err := p.attach(requestPrograms); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Probe) attach(programs []string) error {
	for _, name := range programs {
		if p.links[name] != nil {
			continue
		}
		attached, err := link.AttachTracing(link.TracingOptions{Program: p.objects.Programs[name]})
		if err != nil {
			return bpfload.Explain(err)
		}
		p.links[name] = attached
	}
	return nil
}

// keyOf returns a disk's key in the disks map. Where sysfs shows "!" in a name,
// the kernel has "/".
func keyOf(disk string) (key probeName) {
	var name [len(key.Words) * 4]byte
	copy(name[:], strings.ReplaceAll(disk, "!", "/"))
	for i := range key.Words {
		key.Words[i] = binary.NativeEndian.Uint32(name[4*i:])
	}
	return key
}

// Add starts to watch a disk. Adding it again keeps its statistics, and takes
// one more Remove to undo.
func (p *Probe) Add(disk string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.objects == nil {
		return os.ErrClosed
	}
	if watched := p.disks[disk]; watched != nil {
		watched.users++
		return nil
	}
	dir := filepath.Join("/sys/block", disk)
	if _, err := os.Stat(filepath.Join(dir, "stat")); err != nil || filepath.Base(dir) != disk {
		return fmt.Errorf("%q is not a whole disk: give a name from /sys/block", disk)
	}
	entry := probeDisk{Id: uint32(len(p.names))}
	programs := []string{issueProgram}
	if _, err := os.Stat(filepath.Join(dir, "mq")); err != nil {
		entry.TakesBios, programs = 1, bioPrograms
	}
	if err := p.attach(programs); err != nil {
		return err
	}

	totals, disks := p.objects.Maps["totals"], p.objects.Maps["disks"]
	err := totals.Put(entry.Id, make([]probeTotals, ebpf.MustPossibleCPU()))
	if errors.Is(err, unix.E2BIG) {
		return fmt.Errorf("cannot watch %s: a probe takes at most %d disks", disk, totals.MaxEntries())
	}
	if err == nil {
		if err = disks.Put(keyOf(disk), entry); err != nil {
			_ = totals.Delete(entry.Id)
		}
	}
	if err != nil {
		return fmt.Errorf("cannot watch %s: %w", disk, err)
	}
	p.disks[disk] = &watchedDisk{id: entry.Id, users: 1, needsIssue: entry.TakesBios == 0}
	if entry.TakesBios == 0 {
		p.disks[disk].audit = newAudit(disk)
	}
	p.names = append(p.names, disk)
	return nil
}

func (p *Probe) find(disk string) (*watchedDisk, error) {
	if p.objects == nil {
		return nil, os.ErrClosed
	}
	if p.disks[disk] == nil {
		return nil, fmt.Errorf("the probe does not watch %q: add it first", disk)
	}
	return p.disks[disk], nil
}

// Remove undoes one Add. The last one discards the disk's statistics.
func (p *Probe) Remove(disk string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	watched, err := p.find(disk)
	if err != nil {
		return err
	}
	if watched.users--; watched.users > 0 {
		return nil
	}
	delete(p.disks, disk)
	err = errors.Join(p.objects.Maps["disks"].Delete(keyOf(disk)), p.objects.Maps["totals"].Delete(watched.id))
	p.forgetFlights(watched.id)
	return err
}

// forgetFlights deletes the in-flight entries of a disk that is no longer
// watched. Other disks' traffic can cut the iteration short and leave a few,
// which is harmless.
func (p *Probe) forgetFlights(id uint32) {
	flights := p.objects.Maps["flights"]
	var (
		key    uint64
		flight probeFlight
		stale  []uint64
	)
	for entries := flights.Iterate(); entries.Next(&key, &flight); {
		if flight.Id == id {
			stale = append(stale, key)
		}
	}
	for _, key := range stale {
		_ = flights.Delete(key)
	}
}

// Stats returns a disk's totals since it was added. A request that finishes
// during the call may be in some fields and not yet in others.
//
// Call it regularly. A change to a disk's queue settings can stop the kernel
// from time-stamping requests, and they may be lost until Stats notices and
// makes the probe time them itself.
func (p *Probe) Stats(disk string) (Stats, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	stats, err := p.stats(disk)
	if err != nil || len(p.links) == 0 {
		return stats, err
	}
	return stats, p.updateIssueProgram(disk)
}

// updateIssueProgram attaches the issue program only while some disk's requests
// lack the kernel's time stamps. That program runs in the submitter's path, and
// is most of the probe's cost.
func (p *Probe) updateIssueProgram(disk string) error {
	var entry probeDisk
	if err := p.objects.Maps["disks"].Lookup(keyOf(disk), &entry); err != nil {
		return fmt.Errorf("read the state of %s: %w", disk, err)
	}
	p.disks[disk].needsIssue = entry.TakesBios == 0 && entry.Stamped == 0
	for _, watched := range p.disks {
		if watched.needsIssue {
			return p.attach([]string{issueProgram})
		}
	}
	attached := p.links[issueProgram]
	if attached == nil {
		return nil
	}
	delete(p.links, issueProgram)
	return attached.Close()
}

func (p *Probe) stats(disk string) (Stats, error) {
	watched, err := p.find(disk)
	if err != nil {
		return Stats{}, err
	}
	// Read the kernel's count before the probe's, so that a read that finishes in
	// between does not look lost.
	var reads uint64
	if watched.audit != nil && len(p.links) > 0 {
		reads = watched.audit.reads()
	}
	perCPU := make([]probeTotals, ebpf.MustPossibleCPU())
	if err := p.objects.Maps["totals"].Lookup(watched.id, perCPU); err != nil {
		return Stats{}, fmt.Errorf("read the totals of %s: %w", disk, err)
	}
	var sum Stats
	for i := range perCPU {
		cpu := &perCPU[i]
		sum = sum.Add(Stats{totalsOf(&cpu.Directions[0]), totalsOf(&cpu.Directions[1]), cpu.Lost, cpu.Dropped})
	}
	if watched.audit != nil {
		sum.Lost = max(sum.Lost, watched.audit.missedReads(reads, sum.Reads.Count))
	}
	return sum, nil
}

// Skipped returns how many completions the kernel did not show to the probe,
// because they interrupted it on the same CPU. They belong to any disk, watched
// or not.
func (p *Probe) Skipped() (uint64, error) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if p.objects == nil {
		return 0, os.ErrClosed
	}
	var skipped uint64
	for _, name := range []string{"rq_complete", "bio_complete"} {
		stats, err := p.objects.Programs[name].Stats()
		if err != nil {
			return 0, err
		}
		skipped += stats.RecursionMisses
	}
	return skipped, nil
}

func (p *Probe) detach() (err error) {
	for name, attached := range p.links {
		err = errors.Join(err, attached.Close())
		delete(p.links, name)
	}
	return err
}

// Close takes the probe out of the kernel.
func (p *Probe) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.objects == nil {
		return nil
	}
	err := p.detach()
	p.objects.Close()
	p.objects = nil
	return err
}
