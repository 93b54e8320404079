package cache

import (
	"math"

	"github.com/ballastcache/ballast/cache/policy"
)

// Label names the contents of a shelved object. No two different contents in one
// cache may have the same label.
type Label [16]byte

// shelf records the pages of closed objects, in under 100 bytes for each object
// and with no pointers. Cache.mu guards it.
type shelf struct {
	byID    map[uint32]shelved
	byLabel map[Label]uint32
}

type shelved struct {
	label               Label
	partition, resident int32
	hits, misses        uint32
}

// Shelve closes the object as [Object.Close] does, but its pages stay until they
// are evicted or dropped, for [Partition.Reopen] to find. That takes far less
// memory than an open object. An object that is in use, pinned or has tiers keeps none.
func (o *Object) Shelve(label Label) error {
	c := o.cache
	c.mu.Lock()
	_, taken := c.shelf.byLabel[label]
	if taken || o.resident == 0 || len(o.claims)+len(o.dirty)+len(o.tiers())+len(o.pinEnds)+o.closers > 0 {
		c.mu.Unlock()
		return o.Close()
	}
	defer c.mu.Unlock()
	hits, misses := uint32(min(o.hits.Load(), math.MaxUint32)), uint32(min(o.misses, math.MaxUint32))
	c.shelf.put(o.id, shelved{label, int32(o.partition.id), int32(o.resident), hits, misses})
	o.size.Store(closedSize)
	o.resident = 0
	delete(c.objects, o.id)
	delete(o.partition.objects, o)
	return nil
}

// Reopen is [Partition.Open] for a store whose pages may have been shelved.
func (p *Partition) Reopen(label Label, store Store, size int64) (*Object, error) {
	o, err := p.Open(store, size)
	if err != nil {
		return nil, err
	}
	c := p.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	o.expect(label)
	o.counted = true
	id, ok := c.shelf.byLabel[label]
	if s := c.shelf.byID[id]; ok && int(s.partition) == p.id && !p.closing {
		delete(c.objects, o.id)
		o.id, o.resident, o.pagesEver = id, int(s.resident), c.touched(0, size).end
		o.hits.Store(uint64(s.hits))
		o.misses = uint64(s.misses)
		c.objects[id] = o
		c.shelf.remove(id)
	}
	return o, nil
}

func (s *shelf) put(id uint32, entry shelved) {
	if s.byID == nil {
		*s = shelf{map[uint32]shelved{}, map[Label]uint32{}}
	}
	s.byID[id], s.byLabel[entry.label] = entry, id
}

// Shelved is [Object.Counts] for a shelved object, with the bytes that it still has.
func (p *Partition) Shelved(label Label) (resident int64, hits, misses uint64) {
	c := p.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	id, ok := c.shelf.byLabel[label]
	if s := c.shelf.byID[id]; ok && int(s.partition) == p.id {
		return c.bytes(int(s.resident)), uint64(s.hits), uint64(s.misses)
	}
	return 0, 0, 0
}

// Counts returns the pages that reads of the object have hit and missed. Only an
// object from [Partition.Reopen] counts its hits, since the cores that read one
// object then share a counter.
func (o *Object) Counts() (hits, misses uint64) {
	o.cache.mu.Lock()
	defer o.cache.mu.Unlock()
	return o.hits.Load(), o.misses
}

func (o *Object) countHits(pages int) {
	o.partition.hits.add(pages)
	if o.counted {
		o.hits.Add(uint64(pages))
	}
}

func (s *shelf) has(id uint32) bool {
	_, ok := s.byID[id]
	return ok
}

func (s *shelf) remove(id uint32) {
	delete(s.byLabel, s.byID[id].label)
	delete(s.byID, id)
}

// forgetPage records that one page of a shelved object has left the cache.
func (s *shelf) forgetPage(id uint32) {
	entry := s.byID[id]
	if entry.resident--; entry.resident == 0 {
		s.remove(id)
	} else {
		s.byID[id] = entry
	}
}

// dropShelved frees the partition's shelved pages. The caller holds the lock,
// which is released now and then.
func (p *Partition) dropShelved() {
	c := p.cache
	for f := c.framesInUse - 1; f >= 0 && len(c.shelf.byID) > 0; f-- {
		if header := &c.frames[f]; header.is(live) {
			if s, ok := c.shelf.byID[header.object]; ok && int(s.partition) == p.id {
				c.pool.Remove(policy.Frame(f))
				c.forget(policy.Frame(f))
			}
		}
		c.yieldLock(f)
	}
}
