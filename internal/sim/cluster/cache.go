package cluster

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
)

type frame struct {
	page  coop.Page
	ready bool // false while the frame is reserved for a fill in flight
}

// cache is a node's pool and index. It implements coop.Cache. A cache with no
// frames has a nil pool.
type cache struct {
	pool     *policy.Pool
	index    *sim.Index[frame]
	hits     []uint64 // for each partition
	reserved int
	victims  []coop.Extent // evicted, and not yet reported to the node

	lastObject coop.Object
	lastKey    uint64
}

func newCache(cfg policy.Config, devices []model.Model, pageBytes int64) (*cache, error) {
	c := &cache{index: sim.NewIndex[frame](max(cfg.Frames, 1)), hits: make([]uint64, len(devices)), lastKey: objectKey(coop.Object{})}
	if cfg.Frames == 0 {
		return c, nil
	}
	var err error
	c.pool, err = policy.New(cfg)
	for i := 0; err == nil && i < len(devices); i++ {
		_, err = c.pool.AddPartition(policy.PartitionConfig{
			ExpectedCost: devices[i].Expected(pageBytes),
			Hits:         func() uint64 { return c.hits[i] },
		})
	}
	return c, err
}

// objectKey returns the key of an object's first page, a pseudo-random point among 2^64.
func objectKey(o coop.Object) uint64 { return policy.Key(policy.Key(o.ID, int64(o.Device)), 0) }

func (c *cache) key(p coop.Page) uint64 {
	if p.Object != c.lastObject {
		c.lastObject, c.lastKey = p.Object, objectKey(p.Object)
	}
	return c.lastKey + uint64(p.Index)
}

func (c *cache) partition(o coop.Object) int { return int(o.Device) % len(c.hits) }

func (c *cache) find(p coop.Page) (policy.Frame, bool) { return c.index.Get(c.key(p)) }

func (c *cache) Holds(p coop.Page) bool {
	f, ok := c.find(p)
	return ok && c.index.Value(f).ready
}

func (c *cache) Used(p coop.Page) bool {
	f, ok := c.find(p)
	return ok && c.pool.Used(f)
}

func (c *cache) Touch(p coop.Page) { c.hit(p) }

// hit touches p if it has a frame, ready or not.
func (c *cache) hit(p coop.Page) bool {
	f, ok := c.find(p)
	if ok {
		c.pool.Touch(f)
	}
	return ok
}

func (c *cache) Drop(p coop.Page) bool {
	if f, ok := c.find(p); ok {
		c.pool.Remove(f)
		c.vacate(f)
	}
	return true
}

func (c *cache) Free() int {
	if c.pool == nil {
		return 0
	}
	return c.pool.Free() + c.reserved
}

func (c *cache) vacate(f policy.Frame) {
	if !c.index.Value(f).ready {
		c.reserved--
	}
	c.index.Delete(f)
}

func (c *cache) evict(f policy.Frame) {
	c.victims = coop.AppendPage(c.victims, c.index.Value(f).page)
	c.vacate(f)
}

// reserve takes a frame for a page that has none, unless the policy refuses it.
func (c *cache) reserve(p coop.Page, why policy.Origin) {
	if c.pool == nil {
		return
	}
	key := c.key(p)
	f, evicted, ok := c.pool.Admit(c.partition(p.Object), key, why)
	if !ok {
		return
	}
	if evicted {
		c.evict(f)
	}
	c.index.Put(f, key)
	c.index.Value(f).page = p
	c.reserved++
}

// complete marks p's frame, if it still has one, as holding its data.
func (c *cache) complete(p coop.Page) {
	if f, ok := c.find(p); ok && !c.index.Value(f).ready {
		c.index.Value(f).ready = true
		c.reserved--
	}
}

// store caches pages whose data has already arrived.
func (c *cache) store(e coop.Extent, why policy.Origin) {
	for p := range e.Pages() {
		if _, ok := c.find(p); !ok {
			c.reserve(p, why)
		}
		c.complete(p)
	}
}

// observe reports what a miss cost, whether a peer or the origin served it.
func (c *cache) observe(e coop.Extent, now, wait time.Duration) {
	c.trimIf(c.pool.Observe(c.partition(e.Object), now, wait, e.Count))
}

func (c *cache) trimIf(epochEnded bool) {
	if !epochEnded {
		return
	}
	for f, ok := c.pool.Surplus(); ok; f, ok = c.pool.Surplus() {
		c.evict(f)
	}
}
