// Package cache is a storage-aware page cache: one pool of RAM in front of
// devices of different speeds.
//
// A [Cache] has one [Partition] for each device, and moves memory toward the
// partitions whose misses cost the most. An [Object] is a cached view of one
// [Store], such as a disk or a file. A [Tier] can stand between the two.
// Everything is safe for concurrent use.
package cache

import (
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/aligned"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	defaultPageSize = 4 * size.KiB
	minPageSize     = 512
	maxPageSize     = 1 * size.MiB
	maxFrames       = 1 << 30

	tickInterval = 100 * time.Millisecond
)

// ErrClosed is returned by calls on a cache, partition or object that has been
// closed.
var ErrClosed = errors.New("cache: closed")

// Config describes a cache. Only Size is required.
type Config struct {
	// Size is the memory for pages, in bytes. It is touched only as pages
	// arrive. Bookkeeping takes under 3% more at the default page size.
	Size int64
	// PageSize is a power of two from 512 B to 1 MiB; 4 KiB by default.
	PageSize int
	// Policy names the replacement policy, as `ballast serve --policy` does.
	Policy string
	// Seed fixes the lottery's draws.
	Seed uint64
	Tuning
}

// Tuning pins the parameters of repartitioning. The policy chooses those that
// are zero.
type Tuning struct {
	// Window (W) is the number of device reads in an epoch.
	Window int
	// Threshold (T) is the relative wait above which a partition grows.
	Threshold float64
	// Increment (I) is the first step by which it grows, in pages.
	Increment int
}

// Cache is a pool of page frames.
//
// Pages live in an arena outside the Go heap. A page's key is (object, index),
// and the index maps keys to frames.
//
// A hit takes no lock: it finds the frame in the index, pins it, checks its
// key, copies and unpins. Everything else is ordered by three things, always
// taken in this order:
//
//   - a claim on a range of an object's pages, the only one held across I/O;
//   - mu, for the policy, the index and all claims;
//   - a frame's exclusive lock, which waits for its pins.
//
// No [Tier] is called under mu or a frame's lock. Whoever holds a pin or a frame's
// lock waits for nothing. Frames are taken only after the device has answered, so
// a stalled device holds none.
type Cache struct {
	// A hit reads these, so the padding keeps them apart from what misses write.
	*arena
	index         atomic.Pointer[index]
	pool          *policy.Pool
	lockFreeTouch bool
	tracer        atomic.Pointer[func(Access)]
	_             [cacheLine]byte

	mu          sync.Mutex
	capacity    int // frames that may hold pages
	framesInUse int // above capacity while a shrink is under way
	dirtyPages  int
	partitions  map[*Partition]struct{}
	objects     map[uint32]*Object
	shelf       shelf
	nextObject  uint32
	departures  []departure
	victims     victims
	closed      bool
	exported    bool
	importer    *importer // nil unless importing
	importing   atomic.Bool

	resizing   sync.Mutex
	policyName string
	started    time.Time
	stop       chan struct{}
}

// New makes an empty cache.
func New(config Config) (*Cache, error) {
	pageSize := config.PageSize
	if pageSize == 0 {
		pageSize = defaultPageSize
	}
	if pageSize < minPageSize || pageSize > maxPageSize || bits.OnesCount(uint(pageSize)) != 1 {
		return nil, fmt.Errorf("a page cannot be %d bytes: choose a power of two from 512 to 1MiB", pageSize)
	}
	frames, err := framesIn(config.Size, pageSize)
	if err != nil {
		return nil, err
	}
	if config.Policy == "" {
		config.Policy = policy.Default
	}
	pool, err := policy.New(policy.Config{
		Name: config.Policy, Frames: frames, Seed: config.Seed, Tuning: policy.Tuning(config.Tuning),
	})
	if err != nil {
		return nil, err
	}
	arena, err := newArena(frames, pageSize)
	if err != nil {
		return nil, err
	}
	index, err := newIndex(frames)
	if err != nil {
		return nil, err
	}
	c := &Cache{
		arena:         arena,
		pool:          pool,
		lockFreeTouch: pool.LockFreeTouch(),
		capacity:      frames,
		framesInUse:   frames,
		partitions:    map[*Partition]struct{}{},
		objects:       map[uint32]*Object{},
		policyName:    config.Policy,
		started:       time.Now(),
		stop:          make(chan struct{}),
	}
	c.index.Store(index)
	go c.tickPolicy()
	return c, nil
}

func framesIn(bytes int64, pageSize int) (int, error) {
	frames := bytes / int64(pageSize)
	if frames < 1 {
		return 0, fmt.Errorf("a cache of %s holds no page: make it at least %s", size.Format(bytes), size.Format(int64(pageSize)))
	}
	if frames > maxFrames {
		return 0, fmt.Errorf("a cache of %s has over 2^30 pages: make it smaller, or its pages larger", size.Format(bytes))
	}
	return int(frames), nil
}

// tickPolicy lets the policy act on time as well as on misses.
func (c *Cache) tickPolicy() {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-c.stop:
			return
		case <-ticker.C:
		}
		c.mu.Lock()
		if c.pool.Tick(time.Since(c.started)) {
			c.evictSurplus()
		}
		c.mu.Unlock()
	}
}

// Tune replaces the pinned parameters.
func (c *Cache) Tune(tuning Tuning) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.pool.Tune(policy.Tuning(tuning))
}

// Close writes back dirty pages, closes every partition and frees the memory.
// It neither flushes nor closes the stores. If it returns an error, the pages
// that could not be written are lost.
func (c *Cache) Close() error {
	c.resizing.Lock()
	defer c.resizing.Unlock()
	c.mu.Lock()
	if c.closed {
		c.mu.Unlock()
		return ErrClosed
	}
	c.closed = true
	partitions := keys(c.partitions)
	c.mu.Unlock()

	var errs []error
	for _, p := range partitions {
		errs = append(errs, p.close(true))
	}
	close(c.stop)
	c.mu.Lock()
	if c.victims.memory != nil {
		aligned.Put(c.victims.memory)
		c.victims = victims{}
	}
	c.mu.Unlock()
	c.releaseFrom(0)
	c.index.Load().memory.releaseFrom(0)
	return errors.Join(errs...)
}

// keys copies a set, so that it can be walked without the lock.
func keys[K comparable, V any](set map[K]V) []K { return slices.Collect(maps.Keys(set)) }
