package shadow

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/internal/shadow/machine"
)

const (
	pageShift = 12
	// refreshInterval is how often the memory and the prices are asked for.
	refreshInterval = time.Second
	// measureInterval is how often the host's costs are, while requests come.
	measureInterval = time.Minute
)

// Kernel is a [Cache] that the devices of a daemon share. It is safe for concurrent use.
type Kernel struct {
	memory     func() int64
	measure    func() (machine.Costs, error)
	threadTime func(thread uint32) (time.Duration, error)
	mask       atomic.Uint64
	costs      atomic.Pointer[machine.Costs]
	ledgers    atomic.Uint64

	mu                sync.Mutex
	cache             *Cache
	resized, measured time.Time
}

// NewKernel asks memory, now and then, how many bytes the kernel alone could cache,
// and measure what the steps of a request cost.
func NewKernel(memory func() int64, measure func() (machine.Costs, error)) *Kernel {
	k := &Kernel{memory: memory, measure: measure, threadTime: machine.ThreadTime, cache: New(memory()>>pageShift, 1<<pageShift), resized: time.Now()}
	k.mask.Store(k.cache.Mask())
	k.costs.Store(new(machine.Costs))
	k.refreshCosts()
	return k
}

// refreshCosts measures in the background, unless that was done a short while ago.
func (k *Kernel) refreshCosts() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.measured) < measureInterval {
		return
	}
	k.measured = time.Now()
	go func() {
		if costs, err := k.measure(); err == nil { // Otherwise the last costs stand.
			k.costs.Store(&costs)
		}
	}()
}

// access is [Cache.Access] in bytes, with results as shares of the request. Most
// requests have no page in the sample, and take no lock.
func (k *Kernel) access(file uint64, off int64, length int, wereCached bool) (missed, sampled, turnover float64) {
	first := uint64(off) >> pageShift
	pages := uint64(off+int64(length)+1<<pageShift-1)>>pageShift - first
	if length <= 0 || -(first+Offset(file))&k.mask.Load() >= pages {
		return 0, 0, 0
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.resized) > refreshInterval {
		k.resized = time.Now()
		go k.resize()
	}
	missed, sampled = k.cache.Access(file, first, pages, Use, wereCached)
	return missed / float64(pages), sampled / float64(pages), k.cache.turnover
}

func (k *Kernel) resize() {
	pages := k.memory() >> pageShift
	k.mu.Lock()
	defer k.mu.Unlock()
	k.cache.Resize(pages, 1<<pageShift)
	k.mask.Store(k.cache.Mask())
}

// Source is what a [Ledger] needs to know of a device's source.
type Source struct {
	// Reads, ReadBytes and ReadTime sum up the daemon's reads of it.
	Reads, ReadBytes uint64
	ReadTime         time.Duration
	// ReadAheadHits counts the bytes that were hits only because they were read ahead.
	ReadAheadHits uint64
	// TierBytes sums up the reads that a tier served in its place.
	TierBytes uint64
	// Tiered is set if a miss can be served from a tier or a peer.
	Tiered bool
}

// Ledger adds up the waiting that a daemon saves one device's clients, against
// their reading the source through the kernel's cache. It is safe for concurrent
// use, and a nil Ledger ignores everything.
type Ledger struct {
	kernel *Kernel
	salt   uint64
	source func() Source

	trips     trips
	saved     atomic.Int64 // in nanoseconds, before the trips are taken off
	written   atomic.Uint64
	writeTime atomic.Int64 // a recent mean
	unflushed atomic.Bool
	awaited   atomic.Uint64    // bytes of sequential reads that waited, since the last settling
	ends      [8]atomic.Uint64 // of recent reads, to tell a sequential one

	mu              sync.Mutex
	last            Source
	priced          time.Time
	perRead, perKiB time.Duration
	unpriced        unpriced
	// busy is how long the source took to deliver loadedKiB. Both fade.
	busy, loadedKiB float64
	// tierShare is the tier's part of the bytes that were loaded of late.
	tierShare float64
	// turnovers sums the model's turnover over the samples since the last settling.
	turnovers, samples float64
}

// unpriced sums up the misses that were spared before any read of the source was timed,
// as after a warm start.
type unpriced struct {
	// Of all those reads, some were random and the others had sequentialKiB.
	reads, random, sequentialKiB float64
	waited                       float64 // nanoseconds, for a tier or a peer
}

// NewLedger takes source, which must not block.
func (k *Kernel) NewLedger(source func() Source) *Ledger {
	return &Ledger{kernel: k, salt: k.ledgers.Add(1) << 48, source: source}
}

// Read records a client's read, and how long it waited for a miss, if it did.
func (l *Ledger) Read(file uint64, off int64, length int, waited time.Duration) {
	if l == nil {
		return
	}
	file ^= l.salt
	start := file<<40 ^ uint64(off)
	sequential := l.ends[file%uint64(len(l.ends))].Swap(file<<40^uint64(off+int64(length))) == start
	missed, sampled, turnover := l.kernel.access(file, off, length, waited == 0)
	if sampled == 0 {
		return
	}
	perRead, perKiB, tierShare, tiered := l.prices(turnover)
	if perRead == 0 && (tiered || waited == 0) {
		l.priceLater(missed, length, sequential, waited)
	}
	cost := perRead
	if sequential { // The kernel would have read ahead.
		cost = perKiB * time.Duration(length>>10)
	}
	if waited > 0 && (!tiered || waited > cost) { // Where both miss, both wait as long.
		cost = waited
	}
	if waited > 0 && sequential {
		l.awaited.Add(uint64(sampled * float64(length)))
		if tierShare < 0.5 { // The stream is coming from the source.
			cost = waited
		}
	}
	l.saved.Add(int64(missed*float64(cost) - sampled*float64(waited)))
}

func (l *Ledger) priceLater(missed float64, length int, sequential bool, waited time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	u := &l.unpriced
	if u.reads, u.waited = u.reads+missed, u.waited+missed*float64(waited); sequential {
		u.sequentialKiB += missed * float64(length>>10)
	} else {
		u.random += missed
	}
}

// prices gives what the source's reads have cost of late.
func (l *Ledger) prices(turnover float64) (perRead, perKiB time.Duration, tierShare float64, tiered bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.turnovers, l.samples = l.turnovers+turnover, l.samples+1
	if time.Since(l.priced) > refreshInterval || l.perRead == 0 {
		l.settle()
	}
	return l.perRead, l.perKiB, l.tierShare, l.last.Tiered
}

// settle books what the source has done since the last time. The caller holds the lock.
func (l *Ledger) settle() {
	now := l.source()
	l.settleReadAhead(now)
	if took := now.ReadTime - l.last.ReadTime; now.Reads > l.last.Reads {
		l.perRead = took / time.Duration(now.Reads-l.last.Reads)
		// Reads ahead overlap, so their sum can be far more than a stream would wait.
		l.busy = l.busy/2 + float64(min(took, time.Since(l.priced)))
		l.loadedKiB = l.loadedKiB/2 + float64((now.ReadBytes-l.last.ReadBytes)>>10)
		l.perKiB = time.Duration(l.busy / max(1, l.loadedKiB))
		u := l.unpriced
		l.saved.Add(int64(max(u.random*float64(l.perRead)+u.sequentialKiB*float64(l.perKiB)-u.waited, 0)))
		l.unpriced = unpriced{}
	}
	l.last, l.priced = now, time.Now()
}

// settleReadAhead corrects the hits on pages that were read ahead. As far as the
// model has turned over, they were counted as saving a miss. In truth they save one
// only if they came from the tier: the kernel would have read them ahead too, but from the source.
func (l *Ledger) settleReadAhead(now Source) {
	const requestKiB = 128
	// A tier that is opened again counts from zero.
	fromTier, fromSource := float64(now.TierBytes-min(l.last.TierBytes, now.TierBytes)), float64(now.ReadBytes-l.last.ReadBytes)
	if fromTier+fromSource > 0 {
		l.tierShare = fromTier / (fromTier + fromSource)
	}
	if l.samples == 0 {
		return
	}
	// A read that had to wait for its pages has been priced already.
	ahead := now.ReadAheadHits - l.last.ReadAheadHits
	ahead -= min(ahead, l.awaited.Swap(0))
	kib := (l.tierShare - l.turnovers/l.samples) * float64(ahead) / 1024
	l.turnovers, l.samples = 0, 0
	if l.perRead == 0 {
		l.unpriced.reads += kib / requestKiB
		l.unpriced.sequentialKiB += kib
	}
	l.saved.Add(int64(kib * float64(l.perKiB)))
}

// Write records a client's write, and how long it took. If that was a wait for the
// source, the kernel would have buffered the write instead.
func (l *Ledger) Write(file uint64, off int64, length int, took time.Duration, waitedForSource bool) {
	if l == nil {
		return
	}
	l.kernel.access(file^l.salt, off, length, false)
	l.written.Add(uint64(length))
	if mean := l.writeTime.Load(); mean == 0 {
		l.writeTime.Store(int64(took))
	} else {
		l.writeTime.Store(mean + (int64(took)-mean)/16)
	}
	if waitedForSource {
		l.saved.Add(-int64(took))
		l.unflushed.Store(true)
	}
}

// PassedWrites records bytes that clients wrote straight to the source, at no cost.
func (l *Ledger) PassedWrites(bytes int64) {
	if l != nil && bytes > 0 {
		l.written.Add(uint64(bytes))
	}
}

// Flush records a client's flush, at which the kernel would have waited for its writes.
func (l *Ledger) Flush() {
	if l != nil && l.unflushed.Swap(false) {
		l.saved.Add(l.writeTime.Load())
	}
}

// Balance is a [Ledger]'s sums.
type Balance struct {
	// Saved is negative if waiting was added. Overhead has been taken off it.
	Saved, Overhead time.Duration
	Trips           uint64
	// UnpricedReads were spared the source, whose speed is not known yet. Saved leaves them out.
	UnpricedReads uint64
	WrittenBytes  uint64
	WriteLatency  time.Duration
}

// Balance returns the sums so far.
func (l *Ledger) Balance() Balance {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.priced) > refreshInterval { // The reads may have ended.
		l.settle()
	}
	overhead := time.Duration(l.trips.lost.Load())
	return Balance{
		UnpricedReads: uint64(max(l.unpriced.reads, 0)),
		Saved:         time.Duration(l.saved.Load()) - overhead, Overhead: overhead, Trips: l.trips.count.Load(),
		WrittenBytes: l.written.Load(), WriteLatency: time.Duration(l.writeTime.Load()),
	}
}
