package cluster

import (
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/storage/aligned"
)

const (
	// victimBytes is the memory for victims that wait to be forwarded.
	victimBytes = aligned.MaxBuffer
	// victimLinger lets victims gather, so that they share messages.
	victimLinger = 4 * time.Millisecond
	// flushInterval is how long a quiet node keeps its notices.
	flushInterval = 100 * time.Millisecond
)

// departures are the pages that have left the cache, of which the strategy has
// yet to hear. The cache adds to them under its lock, and never waits: when
// victims come faster than they can be forwarded, the oldest are overwritten.
type departures struct {
	waiting signal

	mu                sync.Mutex
	victims, discards []coop.Extent
	memory            []byte // nil once closed
	slots             []victimSlot
	slotOf            map[coop.Page]int
	next              int
}

type victimSlot struct {
	page  coop.Page
	stamp uint64
}

func newDepartures(pageSize int) *departures {
	return &departures{
		waiting: newSignal(), memory: aligned.Get(victimBytes),
		slots: make([]victimSlot, victimBytes/pageSize), slotOf: map[coop.Page]int{},
	}
}

func (d *departures) discarded(p coop.Page) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.discards = coop.AppendPage(d.discards, p)
	d.waiting.raise()
}

// evicted keeps a copy of bytes, unless they are nil.
func (d *departures) evicted(p coop.Page, bytes []byte, stamp uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.victims = coop.AppendPage(d.victims, p)
	d.waiting.raise()
	if bytes == nil || d.memory == nil {
		return
	}
	if old := d.slots[d.next].page; d.slotOf[old] == d.next {
		delete(d.slotOf, old)
	}
	d.slots[d.next], d.slotOf[p] = victimSlot{p, stamp}, d.next
	copy(d.memory[d.next*len(bytes):], bytes)
	d.next = (d.next + 1) % len(d.slots)
}

// peek copies a whole page, if it is still kept.
func (d *departures) peek(p coop.Page, into []byte) (stamp uint64, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	slot, ok := d.slotOf[p]
	if !ok {
		return 0, false
	}
	copy(into, d.memory[slot*len(into):])
	return d.slots[slot].stamp, true
}

func (d *departures) take() (victims, discards []coop.Extent) {
	d.mu.Lock()
	defer d.mu.Unlock()
	victims, discards, d.victims, d.discards = d.victims, d.discards, nil, nil
	return victims, discards
}

func (d *departures) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	aligned.Put(d.memory)
	d.memory, d.slotOf = nil, nil
}

// reportDepartures also does the chores that go by the clock.
func (n *Node) reportDepartures() {
	flush, sweep := time.NewTicker(flushInterval), time.NewTicker(guestSweepInterval)
	defer flush.Stop()
	defer sweep.Stop()
	for {
		select {
		case <-n.running.Done():
			return
		case <-flush.C:
			n.decide(n.coop.Flush)
		case <-sweep.C:
			n.closeGuests(func(o *object) bool {
				resident, _ := o.cached.Usage()
				return resident == 0
			})
		case <-n.departures.waiting:
			time.Sleep(victimLinger)
			victims, discards := n.departures.take()
			n.decide(func(now time.Duration) { n.coop.Evicted(now, victims) })
			for _, e := range discards {
				n.decide(func(now time.Duration) { n.filled(now, e) })
			}
		}
	}
}
