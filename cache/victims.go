package cache

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/aligned"
)

const (
	// victimBytes is the memory for the evicted pages that tiers may still want.
	victimBytes = aligned.MaxBuffer
	// departureDelay lets pages that leave together be reported together.
	departureDelay = time.Millisecond
)

// departure is a run of pages that has left the cache, of which the tiers have
// yet to hear.
type departure struct {
	span
	object  *Object
	tiers   []*Tier
	evicted bool
}

// noteDeparture queues the news that the page in a frame was just forgotten. The
// caller holds the lock.
func (c *Cache) noteDeparture(f policy.Frame, evicted bool) {
	o, page := c.objects[c.frames[f].object], c.frames[f].page
	if o == nil { // It is shelved.
		return
	}
	var listens, keeps bool
	for _, tier := range o.tiers() {
		listens, keeps = listens || tier.Left != nil, keeps || tier.KeepVictims
	}
	if evicted && keeps {
		c.victims.keep(pageKey{o.id, page}, c.page(f))
	}
	if !listens {
		return
	}
	if len(c.departures) == 0 {
		time.AfterFunc(departureDelay, c.reportDepartures)
	} else if last := &c.departures[len(c.departures)-1]; last.object == o && last.end == page && last.evicted == evicted {
		last.end++
		return
	}
	c.departures = append(c.departures, departure{span{page, page + 1}, o, o.tiers(), evicted})
}

func (c *Cache) reportDepartures() {
	c.mu.Lock()
	departures := c.departures
	c.departures = nil
	c.mu.Unlock()
	for _, d := range departures {
		for _, tier := range d.tiers {
			if tier.Left != nil {
				tier.Left(d.first, d.end, d.evicted)
			}
		}
	}
}

type pageKey struct {
	object uint32
	page   int64
}

// victims is a ring of copies of the latest evicted pages. A page is taken out
// as soon as it changes or is cached again. Cache.mu guards it.
type victims struct {
	memory []byte // nil until the first victim
	keys   []pageKey
	slotOf map[pageKey]int
	next   int
}

func (v *victims) keep(key pageKey, page []byte) {
	if v.memory == nil {
		*v = victims{memory: aligned.Get(victimBytes), keys: make([]pageKey, victimBytes/len(page)), slotOf: map[pageKey]int{}}
	}
	if old := v.keys[v.next]; v.slotOf[old] == v.next {
		delete(v.slotOf, old)
	}
	v.keys[v.next], v.slotOf[key] = key, v.next
	copy(v.memory[v.next*len(page):], page)
	v.next = (v.next + 1) % len(v.keys)
}

// forget walks the span or the ring, whichever is shorter.
func (v *victims) forget(object uint32, pages span) {
	if pages.len() <= len(v.slotOf) {
		for page := pages.first; page < pages.end; page++ {
			delete(v.slotOf, pageKey{object, page})
		}
		return
	}
	for key := range v.slotOf {
		if key.object == object && pages.has(key.page) {
			delete(v.slotOf, key)
		}
	}
}
