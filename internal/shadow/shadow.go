// Package shadow works out what the kernel's page cache would have done by
// itself, so that Ballast can say whether it helps. It does no I/O.
//
// A [Cache] follows one page in 2^n through the kernel's two lists. A new page
// is inactive, and becomes active at its second use, or if it is missed again
// soon after its eviction. Only inactive pages are evicted.
package shadow

import (
	"container/list"
	"math"
	"math/bits"
)

// mostPages is the size of the sample: at least half as many give a device's
// share of the cache to about 3%.
const mostPages = 2048

// Access says how a page was asked for.
type Access uint8

// The kinds of access.
const (
	// Use is a program's read or write.
	Use Access = iota
	// Load brings a page in, if it is absent, without using it, as read-ahead does.
	Load
)

type key struct{ file, page uint64 }

type entry struct {
	key
	list *list.List
	used bool
	// evictedAt is the cache's age when the entry became a ghost.
	evictedAt int64
}

// Cache models the kernel's cache. It is not safe for concurrent use.
type Cache struct {
	shift    int
	capacity int     // in sampled pages
	ratio    float64 // of the active list's length to the inactive's

	entries                  map[key]*list.Element
	active, inactive, ghosts list.List
	age                      int64 // evictions and activations
	// turnover is how much of the cache has been evicted since the start, up to 1.
	turnover float64
}

// New returns a model of a cache of so many pages, of pageBytes each.
func New(pages, pageBytes int64) *Cache {
	c := &Cache{entries: map[key]*list.Element{}}
	c.Resize(pages, pageBytes)
	return c
}

// Resize changes the size of the cache, which may change the sample.
func (c *Cache) Resize(pages, pageBytes int64) {
	// A sample that grows starts without history, so it grows only when it must.
	if shift := bits.Len64(uint64(max(pages-1, 0) / mostPages)); shift > c.shift || shift < c.shift-1 {
		if c.shift = shift; c.turnover > 0 {
			c.turnover = 0.5
		}
		for k, element := range c.entries {
			if (k.page+Offset(k.file))&c.Mask() != 0 {
				c.remove(element)
			}
		}
	}
	c.capacity = max(1, int(pages>>c.shift))
	c.ratio = max(1, math.Floor(math.Sqrt(10*float64(pages*pageBytes>>30))))
	c.evict()
}

// Offset spreads the sample differently over each file. Steer's probe mirrors it.
func Offset(file uint64) uint64 { return file * 0x9e3779b97f4a7c15 >> 32 }

// Mask defines the sample: the pages whose number plus their file's [Offset]
// has none of these bits.
func (c *Cache) Mask() uint64 { return 1<<c.shift - 1 }

// Access takes a run of a file's pages, and estimates how many of them the
// kernel would have had to read. If they were in the real cache, they may have
// been there since before the model began: say so with wereCached.
func (c *Cache) Access(file, first, pages uint64, how Access, wereCached bool) (missed, sampled float64) {
	weight := float64(c.Mask() + 1)
	for page := first + -(first+Offset(file))&c.Mask(); page < first+pages; page += c.Mask() + 1 {
		sampled += weight
		switch element := c.entries[key{file, page}]; {
		case element != nil && element.Value.(*entry).list != &c.ghosts:
			c.hit(element, how)
			continue
		case element == nil && wereCached:
			missed += weight * c.turnover
		default:
			missed += weight
		}
		c.miss(key{file, page}, how)
	}
	return missed, sampled
}

// Forget takes pages out of the cache, as the deletion of their file does.
func (c *Cache) Forget(file, first, pages uint64) {
	for page := first + -(first+Offset(file))&c.Mask(); page < first+pages; page += c.Mask() + 1 {
		if element := c.entries[key{file, page}]; element != nil {
			c.remove(element)
		}
	}
}

func (c *Cache) hit(element *list.Element, how Access) {
	switch e := element.Value.(*entry); {
	case how == Load:
	case e.used && e.list == &c.inactive:
		e.used = false
		c.age++
		c.move(element, &c.active)
	default:
		e.used = true
	}
}

func (c *Cache) miss(k key, how Access) {
	to := &c.inactive
	if ghost := c.entries[k]; ghost != nil {
		// It would have stayed, had the active pages made room.
		if c.age-ghost.Value.(*entry).evictedAt <= int64(c.active.Len()) {
			to = &c.active
			c.age++
		}
		c.remove(ghost)
	}
	c.entries[k] = to.PushBack(&entry{key: k, list: to, used: how == Use})
	c.evict()
}

func (c *Cache) evict() {
	for c.active.Len()+c.inactive.Len() > c.capacity {
		if float64(c.active.Len()) > c.ratio*float64(c.inactive.Len()) {
			c.move(c.active.Front(), &c.inactive)
			continue
		}
		c.age++
		c.turnover = min(1, c.turnover+1/float64(c.capacity))
		c.inactive.Front().Value.(*entry).evictedAt = c.age
		c.move(c.inactive.Front(), &c.ghosts)
	}
	for c.ghosts.Len() > c.capacity {
		c.remove(c.ghosts.Front())
	}
}

func (c *Cache) move(element *list.Element, to *list.List) {
	e := element.Value.(*entry)
	e.list.Remove(element)
	e.list, c.entries[e.key] = to, to.PushBack(e)
}

func (c *Cache) remove(element *list.Element) {
	e := element.Value.(*entry)
	e.list.Remove(element)
	delete(c.entries, e.key)
}
