// Package policy decides which page leaves the cache. It works on frame
// numbers alone: it does no I/O, reads no clock and sees no page data, so the
// daemon and the simulator run the same code. Sizes are in pages.
package policy

import (
	"cmp"
	"fmt"
	"math"

	"github.com/ballastcache/ballast/partition"
)

// Origin says why a page came in.
type Origin uint8

// The reasons for a page to enter the cache.
const (
	Read  Origin = iota // a demand read missed
	Write               // a write allocated it
	Ahead               // it was read ahead, and has not been used yet
)

// Pool hands out the frames of one cache to its partitions.
//
// A frame is free, or belongs to one partition, where it is queued for
// eviction, held, or waiting for its first use after read-ahead. The caller
// serialises all calls, except Touch when LockFreeTouch is true.
type Pool struct {
	// Touch reads these on every hit, so the padding keeps them off the cache
	// lines that misses write.
	used     useBits
	lockFree bool
	_        [64]byte

	design  design
	tuning  Tuning
	literal bool // Config.LiteralLottery

	frames     int // the limit; nodes is longer after a shrink
	inUse      int
	nodes      []node
	fresh      int    // frames from here up have never been used
	freed      list   // free frames below both fresh and the limit
	ahead      list   // waiting frames of all partitions
	admissions uint32 // pages admitted so far: the pool's clock, which wraps

	parts    []*part // by id; nil where one was removed
	live     []*part // the same without the gaps
	reserved int     // the sum of the minimums
	trims    []*part // partitions that may hold more than their limit

	fallbackAt int // where fallbackVictim stopped in live
	epoch      epoch

	// The rest is the chosen policy's own state. A pool has a ranking or a
	// lottery to pick the partition that loses a page, never both.
	queues  queueFamily
	ranking *ranking
	lottery *partition.Lottery
	auto    *autoPolicy // nil under every other policy
}

// New returns a pool with every frame free and no partitions.
func New(cfg Config) (*Pool, error) {
	d, err := designNamed(cfg.Name)
	if err := cmp.Or(err, cfg.Check(0)); err != nil {
		return nil, err
	}
	p := &Pool{
		design:   d,
		lockFree: d.order == byClock || d.order == byProbation,
		tuning:   cfg.Tuning,
		literal:  cfg.LiteralLottery,
	}
	if d.victims == lowestRank {
		p.ranking = &ranking{heap: rankHeap{index: new([]uint32)}, byCredit: d.order == byCredit}
	} else {
		p.lottery = partition.NewLottery(cfg.Seed)
	}
	switch d.order {
	case byProbation:
		p.auto = &autoPolicy{pool: p}
		p.queues = p.auto
	case byCredit:
		p.queues = &landlord{ranking: p.ranking}
	default:
		p.queues = &recency{pool: p}
	}
	if err := p.Resize(cfg.Frames); err != nil {
		return nil, err
	}
	return p, nil
}

// Key identifies a page to Admit, so that it is recognised if it comes back.
func Key(object uint64, index int64) uint64 {
	return mix(mix(object+1) + uint64(index))
}

// mix is the finaliser of SplitMix64, a bijection that scatters its input.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// position undoes mix, so that the keys of adjacent pages differ by one.
func position(key uint64) uint64 {
	x := (key ^ key>>31 ^ key>>62) * 0x319642b2d24d8ec3
	x = (x ^ x>>27 ^ x>>54) * 0x96de1b173f119089
	return x ^ x>>30 ^ x>>60
}

// Admit finds a frame for a new page of a partition: a free one, or a victim's.
// If evicted is true, the caller forgets the page that was there. If ok is
// false, the page is not to be cached: the policy is none, every page that
// could make room is held or within another partition's Min, or the policy is auto
// and finds a page that was read worth less than any that it would replace.
func (p *Pool) Admit(part int, key uint64, why Origin) (f Frame, evicted, ok bool) {
	if p.design.order == noOrder {
		return 0, false, false
	}
	pt := p.parts[part]
	var entry standing
	if p.auto != nil {
		if entry = p.auto.admit(pt, key, why); why == Read && p.auto.declines(pt, key) {
			return 0, false, false
		}
	}
	stale := p.reviewAhead(pt)
	switch {
	case pt.cfg.Max > 0 && pt.resident >= pt.cfg.Max:
		f, evicted = p.victimWithin(pt, stale), true
	case p.inUse < p.frames:
		f = p.takeFree()
	default:
		f, evicted = p.victimFor(pt, stale), true
	}
	if f == noFrame {
		return 0, false, false
	}
	if evicted {
		p.evict(f)
	}
	p.admissions++
	p.inUse++
	pt.resident++
	p.nodes[f] = node{part: uint16(part), born: p.admissions, standing: entry}
	if p.auto != nil {
		p.auto.keys[f] = key
	}
	p.used.clear(f, bothBits)
	if why == Ahead {
		p.nodes[f].place = waiting
		p.ahead.pushBack(p.nodes, f)
		pt.waiting++
		p.updateCandidate(pt)
	} else {
		p.enqueue(pt, f)
	}
	return f, evicted, true
}

// LockFreeTouch reports whether Touch may run beside every other call.
func (p *Pool) LockFreeTouch() bool { return p.lockFree }

// Touch records a hit. It accepts any frame that was ever handed out, and
// allocates nothing.
func (p *Pool) Touch(f Frame) {
	if p.lockFree {
		p.used.set(f, bothBits)
		return
	}
	p.used.set(f, callerBit)
	switch n := &p.nodes[f]; n.place {
	case queued:
		p.parts[n.part].queue.touch(f)
	case waiting:
		p.enqueue(p.unlist(f), f)
	}
}

// Used reports whether f was touched since it was admitted, or since the last
// call to Used. Asking does not affect what is evicted.
func (p *Pool) Used(f Frame) bool { return p.used.clear(f, callerBit) != 0 }

// Free returns the number of free frames.
func (p *Pool) Free() int { return max(0, p.frames-p.inUse) }

// Remove frees f, held or not, because its page is no longer wanted.
func (p *Pool) Remove(f Frame) {
	if p.nodes[f].place != free {
		p.updateCandidate(p.vacate(f))
		p.putFree(f)
	}
}

// Hold keeps f from being a victim until Release. It still counts toward its
// partition's size.
func (p *Pool) Hold(f Frame) {
	if n := &p.nodes[f]; n.place == queued || n.place == waiting {
		pt := p.unlist(f)
		n.place = held
		p.updateCandidate(pt)
	}
}

// Release lets a held frame be evicted again, as if it had just come in.
func (p *Pool) Release(f Frame) {
	if n := &p.nodes[f]; n.place == held {
		pt := p.parts[n.part]
		p.enqueue(pt, f)
		p.trimTo(pt, pt.cfg.Max)
	}
}

// Resize sets the number of frames. After a shrink the caller drains Surplus,
// and then calls Move for each frame in use at or above the new number.
func (p *Pool) Resize(frames int) error {
	switch {
	case frames < 1:
		return fmt.Errorf("a cache of %d pages holds nothing: make it at least one page", frames)
	case frames > math.MaxInt32:
		return fmt.Errorf("a cache of %d pages is above the limit of %d: use larger pages", frames, math.MaxInt32)
	case frames < p.reserved:
		return errMinimums(p.reserved, frames)
	}
	if frames > len(p.nodes) {
		p.nodes = extended(p.nodes, frames)
		p.used.grow(frames)
		p.queues.grow(frames)
	}
	p.frames = frames
	p.freed = list{}
	for f := min(p.fresh, frames) - 1; f >= 0; f-- {
		if p.nodes[f].place == free {
			p.putFree(Frame(f))
		}
	}
	p.divide()
	return nil
}

// Move gives the page at from a free frame below the limit, with the same place
// in its queue, use bit and hold. It fails if there is no such frame.
func (p *Pool) Move(from Frame) (to Frame, ok bool) {
	n := &p.nodes[from]
	if n.place == free {
		return 0, false
	}
	if to = p.takeFree(); to == noFrame {
		return 0, false
	}
	p.nodes[to] = *n
	if p.auto != nil {
		p.auto.keys[to] = p.auto.keys[from]
	}
	p.used.clear(to, bothBits)
	p.used.set(to, p.used.clear(from, bothBits))
	switch n.place {
	case queued:
		p.parts[n.part].queue.moved(from, to)
	case waiting:
		p.ahead.relink(p.nodes, to)
	}
	p.putFree(from)
	return to, true
}

func (p *Pool) takeFree() Frame {
	switch {
	case p.freed.len > 0:
		f := p.freed.tail
		p.freed.remove(p.nodes, f)
		return f
	case p.fresh < p.frames:
		p.fresh++
		return Frame(p.fresh - 1)
	}
	return noFrame
}

func (p *Pool) putFree(f Frame) {
	p.nodes[f].place = free
	if int(f) < p.frames {
		p.freed.pushBack(p.nodes, f)
	}
}

func (p *Pool) enqueue(pt *part, f Frame) {
	p.nodes[f].place = queued
	pt.queue.push(f)
	pt.queued++
	p.updateCandidate(pt)
}

// unlist takes f out of the queue or list that it is in, and returns its partition.
func (p *Pool) unlist(f Frame) *part {
	n := &p.nodes[f]
	pt := p.parts[n.part]
	switch n.place {
	case queued:
		pt.queue.remove(f)
		pt.queued--
	case waiting:
		p.ahead.remove(p.nodes, f)
		pt.waiting--
	}
	return pt
}

// vacate takes f away from its partition, and returns the partition.
func (p *Pool) vacate(f Frame) *part {
	pt := p.unlist(f)
	pt.resident--
	p.inUse--
	return pt
}

func (p *Pool) evict(f Frame) {
	if p.auto != nil {
		p.auto.addGhost(f)
	}
	p.updateCandidate(p.vacate(f))
}
