package cache

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
)

// PartitionConfig describes one device's share of a cache. The zero value is a
// write-through partition with read-ahead and no limits.
type PartitionConfig struct {
	// Min and Max bound the partition's size, in bytes. A Max of 0 is no bound.
	Min, Max int64
	// Weight multiplies the cost of a miss, for a device whose reads also cost
	// energy or money. 0 means 1.
	Weight float64
	// ExpectedCost is what a miss is thought to cost before any was timed.
	ExpectedCost time.Duration
	// WriteBack acknowledges writes from memory. Those not yet flushed are lost
	// if the process dies.
	WriteBack bool
	// NoReadAhead turns off reading ahead of sequential streams.
	NoReadAhead bool
}

// Partition is the pages of one device. All its objects share them.
type Partition struct {
	hits        stripedCounter
	cache       *Cache
	id          int
	writeBack   atomic.Bool
	noReadAhead atomic.Bool
	aheadHits   atomic.Uint64

	// Guarded by Cache.mu.
	limits          policy.PartitionConfig
	objects         map[*Object]struct{}
	dirtyObjects    map[*Object]struct{}
	dirtyPages      int
	drainRate       average // bytes a second
	streams         streams
	counts          Counts
	hasWriter       bool
	closing, closed bool
	droppedInImport bool

	writerWake     chan struct{}
	writerSlots    chan struct{}
	gaveUpDraining atomic.Bool // set if the last drain left runs untried
	stop           chan struct{}
}

// AddPartition makes room for another device.
func (c *Cache) AddPartition(config PartitionConfig) (*Partition, error) {
	p := &Partition{
		cache:        c,
		objects:      map[*Object]struct{}{},
		dirtyObjects: map[*Object]struct{}{},
		writerWake:   make(chan struct{}, 1),
		writerSlots:  make(chan struct{}, writersPerDevice),
		stop:         make(chan struct{}),
	}
	limits, err := p.limitsFor(config)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, ErrClosed
	}
	if p.id, err = c.pool.AddPartition(limits); err != nil {
		return nil, err
	}
	c.partitions[p] = struct{}{}
	p.adopt(config, limits)
	return p, nil
}

// Configure replaces the partition's settings. A lower Max takes effect at
// once, except for dirty pages.
func (p *Partition) Configure(config PartitionConfig) error {
	limits, err := p.limitsFor(config)
	if err != nil {
		return err
	}
	p.cache.mu.Lock()
	defer p.cache.mu.Unlock()
	if p.closed {
		return ErrClosed
	}
	if err := p.cache.pool.SetPartition(p.id, limits); err != nil {
		return err
	}
	p.adopt(config, limits)
	return nil
}

func (p *Partition) limitsFor(config PartitionConfig) (policy.PartitionConfig, error) {
	c := p.cache
	limits := policy.PartitionConfig{
		Min:          int(config.Min >> c.pageShift),
		Max:          int(config.Max >> c.pageShift),
		Weight:       config.Weight,
		ExpectedCost: config.ExpectedCost,
		Hits:         p.hits.total,
	}
	switch {
	case config.Min < 0 || config.Max < 0 || config.Weight < 0 || math.IsNaN(config.Weight) || math.IsInf(config.Weight, 0):
		return limits, errors.New("min, max and weight must be finite and not negative")
	case config.Max > 0 && limits.Max == 0:
		return limits, fmt.Errorf("a max of %s holds no page: make it at least %s", size.Format(config.Max), size.Format(c.bytes(1)))
	case config.Max > 0 && config.Min > config.Max:
		return limits, fmt.Errorf("min (%s) is above max (%s): lower the one or raise the other", size.Format(config.Min), size.Format(config.Max))
	}
	return limits, nil
}

func (p *Partition) adopt(config PartitionConfig, limits policy.PartitionConfig) {
	p.limits = limits
	p.writeBack.Store(config.WriteBack)
	p.noReadAhead.Store(config.NoReadAhead)
	if config.WriteBack && !p.hasWriter {
		p.hasWriter = true
		go p.writeInBackground()
	}
	p.cache.evictSurplus()
}

// maxPages is the most that the partition could hold.
func (p *Partition) maxPages() int {
	if p.limits.Max > 0 {
		return min(p.limits.Max, p.cache.capacity)
	}
	return p.cache.capacity
}

// SetProbeLatency reports the device's mean read latency as measured from
// outside, such as by package bpf; 0 withdraws it. A miss costs the larger of
// this and the cache's own timing.
func (p *Partition) SetProbeLatency(mean time.Duration) {
	p.cache.mu.Lock()
	defer p.cache.mu.Unlock()
	if !p.closed {
		p.cache.pool.SetProbeCost(p.id, mean)
	}
}

// Drop forgets every clean page of the partition.
func (p *Partition) Drop() {
	c := p.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	p.droppedInImport = c.importer != nil
	for step, o := range keys(p.objects) {
		o.drop(wholeObject)
		c.yieldLock(step)
	}
	p.dropShelved()
}

// Close closes the partition's objects and gives its memory to the others. If
// a dirty page cannot be written, the partition and that object stay open.
func (p *Partition) Close() error { return p.close(false) }

func (p *Partition) close(abandonDirty bool) error {
	c := p.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if p.closed {
		return ErrClosed
	}
	p.closing = true
	objects := keys(p.objects)
	c.mu.Unlock()
	var errs []error
	for _, o := range objects {
		if err := o.close(abandonDirty); !errors.Is(err, ErrClosed) {
			errs = append(errs, err)
		}
	}
	c.mu.Lock()
	p.dropShelved()
	if len(p.objects) > 0 {
		p.closing = false
	} else if !p.closed {
		p.closed = true
		close(p.stop)
		c.pool.RemovePartition(p.id)
		delete(c.partitions, p)
	}
	return errors.Join(errs...)
}
