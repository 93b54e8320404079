package cache

import "github.com/ballastcache/ballast/cache/policy"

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
}

// Shelve closes the object as [Object.Close] does, but its pages stay until they
// are evicted or dropped, for [Partition.Reopen] to find. That takes far less
// memory than an open object. An object that is in use, or has tiers, keeps none.
func (o *Object) Shelve(label Label) error {
	c := o.cache
	c.mu.Lock()
	_, taken := c.shelf.byLabel[label]
	if taken || o.resident == 0 || len(o.claims)+len(o.dirty)+len(o.tiers())+o.closers > 0 {
		c.mu.Unlock()
		return o.Close()
	}
	defer c.mu.Unlock()
	c.shelf.put(o.id, shelved{label, int32(o.partition.id), int32(o.resident)})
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
	id, ok := c.shelf.byLabel[label]
	if s := c.shelf.byID[id]; ok && int(s.partition) == p.id && !p.closing {
		delete(c.objects, o.id)
		o.id, o.resident, o.pagesEver = id, int(s.resident), c.touched(0, size).end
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
