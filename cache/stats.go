package cache

import (
	"time"

	"github.com/ballastcache/ballast/partition"
)

// Stats describes a cache as it is now.
type Stats struct {
	Policy   string
	Size     int64
	PageSize int
	Epochs   uint64
	// Tuning has the values in force, whether pinned or chosen.
	Tuning
}

// Stats returns the cache's present settings.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Stats{
		Policy:   c.policyName,
		Size:     c.bytes(c.capacity),
		PageSize: c.pageSize,
		Epochs:   c.pool.Epochs(),
		Tuning:   Tuning(c.pool.Tuning()),
	}
}

// Counts is a partition's work since it was added.
type Counts struct {
	// Hits and Misses count the pages that reads asked for.
	Hits, Misses uint64
	// Reads and Writes count calls to the stores that succeeded.
	Reads, Writes           uint64
	ReadErrors, WriteErrors uint64
	// ReadBytes includes ReadAheadBytes.
	ReadBytes, ReadAheadBytes, WrittenBytes uint64
	// ReadTime is the time that Reads took, in all.
	ReadTime time.Duration
	// ReadAheadHits are those of Hits that were the first use of a page read ahead.
	ReadAheadHits uint64
}

// PartitionStats describes a partition as it is now.
type PartitionStats struct {
	Counts
	State partition.State
	// Reason says in a sentence why the partition has its size.
	Reason string
	// Sizes, in bytes.
	Target, Resident, Dirty int64
	// MissCost is what the policy takes a miss to cost.
	MissCost time.Duration
}

// Stats returns the partition's counts and present state.
func (p *Partition) Stats() PartitionStats {
	c := p.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := PartitionStats{Counts: p.counts, Dirty: c.bytes(p.dirtyPages)}
	stats.Hits, stats.ReadAheadHits = p.hits.total(), p.aheadHits.Load()
	if !p.closed {
		status := c.pool.Status(p.id)
		stats.State, stats.Reason, stats.MissCost = status.State, status.Reason, status.Cost
		stats.Target, stats.Resident = c.bytes(status.Target), c.bytes(status.Resident)
	}
	return stats
}

// Access is one read or write of an object.
type Access struct {
	Partition *Partition
	// Object tells apart the objects that are open.
	Object uint32
	Offset int64
	Length int
	Write  bool
}

// Trace calls observe for every read and write, hits included, until it is
// called with nil. observe runs on the callers' goroutines, and delays them.
func (c *Cache) Trace(observe func(Access)) {
	if observe == nil {
		c.tracer.Store(nil)
		return
	}
	c.tracer.Store(&observe)
}

func (o *Object) trace(off int64, length int, write bool) {
	if observe := o.cache.tracer.Load(); observe != nil && length > 0 {
		(*observe)(Access{o.partition, o.id, off, length, write})
	}
}
