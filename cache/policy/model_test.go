package policy

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// A model is what a cache knows about its frames. It drives a pool at random
// and checks every answer against the pool's documented promises.
type model struct {
	*testing.T
	pool   *Pool
	random *rand.Rand
	frames int
	pages  map[Frame]*modelPage
	parts  map[int]PartitionConfig
	now    time.Duration
}

type modelPage struct {
	part int
	held bool
}

func TestPoolKeepsItsPromises(t *testing.T) {
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(12) {
				m := &model{
					T: t, random: rand.New(rand.NewPCG(seed, 1)), frames: 1 + 4*int(seed),
					pages: map[Frame]*modelPage{}, parts: map[int]PartitionConfig{},
				}
				var err error
				m.pool, err = New(Config{Name: name, Frames: m.frames, Seed: seed, Tuning: Tuning{Window: 7}, LiteralLottery: seed%5 == 4})
				if err != nil {
					t.Fatal(err)
				}
				for range 1200 {
					m.step()
					m.check()
				}
			}
		})
	}
}

func pick[K int | Frame, V any](random *rand.Rand, from map[K]V) (key K, ok bool) {
	keys := make([]K, 0, len(from))
	for k := range from {
		keys = append(keys, k)
	}
	if len(keys) == 0 {
		return 0, false
	}
	slices.Sort(keys)
	return keys[random.IntN(len(keys))], true
}

func (m *model) step() {
	part, anyPart := pick(m.random, m.parts)
	f, anyPage := pick(m.random, m.pages)
	m.now += 10 * time.Millisecond
	switch n := m.random.IntN(100); {
	case !anyPart || n < 1 && len(m.parts) < 6:
		m.configure(-1)
	case n < 3:
		m.configure(part)
	case n < 4 && len(m.parts) > 2:
		m.removePartition(part)
	case n < 6:
		m.resize(1 + m.random.IntN(60))
	case n < 50 || !anyPage:
		m.admit(part)
	case n < 65:
		m.pool.Touch(f)
	case n < 70:
		m.pool.Hold(f)
		m.pages[f].held = true
	case n < 80:
		m.pool.Release(f)
		m.pages[f].held = false
		m.drain()
	case n < 83:
		m.pool.Remove(f)
		m.pool.Touch(f) // a hit that lost the race
		delete(m.pages, f)
	default:
		ended := m.pool.Observe(part, m.now, time.Duration(1+part*part*m.random.IntN(1e6)), 1+part)
		if m.pool.Tick(m.now) || ended {
			m.drain()
		}
	}
}

func (m *model) count(part int) (resident, evictable int) {
	for _, page := range m.pages {
		if page.part == part {
			resident++
			if !page.held {
				evictable++
			}
		}
	}
	return resident, evictable
}

func (m *model) reserved() (sum int) {
	for _, cfg := range m.parts {
		sum += cfg.Min
	}
	return sum
}

// configure gives a partition, or a new one if id is negative, random limits.
func (m *model) configure(id int) {
	cfg := PartitionConfig{ExpectedCost: time.Duration(m.random.IntN(1e6))}
	if m.random.IntN(3) == 0 {
		cfg.Min = m.random.IntN(12)
	}
	if m.random.IntN(3) == 0 {
		cfg.Max = cfg.Min + m.random.IntN(12)
	}
	fits := m.reserved()-m.parts[id].Min+cfg.Min <= m.frames
	var err error
	if id < 0 {
		id, err = m.pool.AddPartition(cfg)
	} else {
		err = m.pool.SetPartition(id, cfg)
	}
	if fits != (err == nil) {
		m.Fatalf("minimums fit: %v, but the error is %v", fits, err)
	}
	if fits {
		m.parts[id] = cfg
		m.drain()
	}
}

func (m *model) removePartition(id int) {
	for f := range Frame(64) {
		if page := m.pages[f]; page != nil && page.part == id {
			m.pool.Remove(f)
			delete(m.pages, f)
		}
	}
	m.pool.RemovePartition(id)
	delete(m.parts, id)
}

func (m *model) resize(frames int) {
	err := m.pool.Resize(frames)
	if fits := frames >= m.reserved(); fits != (err == nil) {
		m.Fatalf("Resize(%d) with %d reserved: %v", frames, m.reserved(), err)
	}
	if err != nil {
		return
	}
	m.frames = frames
	m.drain()
	for from := Frame(frames); from < 64; from++ {
		if m.pages[from] == nil {
			continue
		}
		to, ok := m.pool.Move(from)
		if !ok && len(m.pages) > frames {
			continue
		}
		if !ok || int(to) >= frames || m.pages[to] != nil {
			m.Fatalf("Move(%d) = %d, %v with %d frames", from, to, ok, frames)
		}
		m.pages[to] = m.pages[from]
		delete(m.pages, from)
	}
}

// canEvict reports whether any page could make room for asker.
func (m *model) canEvict(asker int) bool {
	for id, cfg := range m.parts {
		if resident, evictable := m.count(id); evictable > 0 && (id == asker || resident > cfg.Min) {
			return true
		}
	}
	return false
}

func (m *model) forget(f Frame, asker int) {
	page := m.pages[f]
	if page == nil || page.held {
		m.Fatalf("victim %d is free or held: %+v", f, page)
	}
	if resident, _ := m.count(page.part); page.part != asker && resident <= m.parts[page.part].Min {
		m.Fatalf("partition %d was pushed below its min", page.part)
	}
	delete(m.pages, f)
}

func (m *model) admit(part int) {
	resident, evictable := m.count(part)
	atMax := m.parts[part].Max > 0 && resident >= m.parts[part].Max
	room := !atMax && len(m.pages) < m.frames
	possible := room || atMax && evictable > 0 || !atMax && m.canEvict(part)
	f, evicted, ok := m.pool.Admit(part, Key(uint64(part), m.random.Int64N(40)), Origin(m.random.IntN(3)))
	switch {
	case !ok && m.pool.auto != nil && resident == 0 && !room && m.parts[part].Min == 0: // It may decline.
		return
	case ok != (possible && m.pool.design.name != "none"):
		m.Fatalf("Admit: ok = %v, but possible = %v", ok, possible)
	case !ok:
		return
	case evicted == room:
		m.Fatalf("Admit: evicted = %v, and room = %v", evicted, room)
	case evicted && atMax && m.pages[f].part != part:
		m.Fatalf("partition %d grew past its max", part)
	case evicted:
		m.forget(f, part)
	case m.pages[f] != nil || int(f) >= m.frames:
		m.Fatalf("frame %d of %d is not free", f, m.frames)
	}
	m.pages[f] = &modelPage{part: part}
}

func (m *model) drain() {
	for f, ok := m.pool.Surplus(); ok; f, ok = m.pool.Surplus() {
		m.forget(f, -1)
	}
	if len(m.pages) > m.frames && m.canEvict(-1) {
		m.Fatalf("Surplus left %d pages in %d frames", len(m.pages), m.frames)
	}
	for id, cfg := range m.parts {
		if resident, evictable := m.count(id); cfg.Max > 0 && resident > cfg.Max && evictable > 0 {
			m.Fatalf("Surplus left partition %d with %d pages, above its max of %d", id, resident, cfg.Max)
		}
	}
}

func (m *model) check() {
	targets, ceilings := 0, 0
	for id, cfg := range m.parts {
		pt := m.pool.parts[id]
		if resident, evictable := m.count(id); pt.resident != resident || pt.queued+pt.waiting != evictable {
			m.Fatalf("partition %d counts %d pages, %d+%d evictable; want %d and %d", id, pt.resident, pt.queued, pt.waiting, resident, evictable)
		}
		if m.pool.design.sizing == noTargets {
			continue
		}
		ceiling := cfg.Max
		if ceiling == 0 {
			ceiling = m.frames
		}
		if pt.Target < cfg.Min || pt.Target > ceiling {
			m.Fatalf("target %d is outside %+v", pt.Target, cfg)
		}
		targets += pt.Target
		ceilings += ceiling
	}
	if want := min(ceilings, m.frames); targets != want {
		m.Fatalf("the targets add up to %d, want %d", targets, want)
	}
}
