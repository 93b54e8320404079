package steer

import (
	"math"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

// model runs the policy on the page cache's events. It does no I/O and reads no clock.
type model struct {
	pool    *policy.Pool
	frames  int
	owners  []extentID // of each frame
	extents extentTable
	// mostExtents bounds the model's memory. Beyond it, victims are left to the kernel.
	mostExtents int
	shares      []*share // by partition; nil where one was removed

	surveys surveys
	pins    map[pagecache.Inode]pinnedInode
	// pinnedFrames is the most that the pins hold.
	pinnedFrames int

	now time.Duration
	// These run from the start.
	admitted, admittedPages int64
	addedPages              int64
	// lostPages counts those that the policy wanted and the kernel evicted.
	lostPages int64
}

// share is one device's part of the model. Sizes are in pages.
type share struct {
	partition int
	// cost is the waiting for one extent that misses, or 0 if it is not known.
	cost time.Duration

	frames, provenFrames int
	mappedPages          int64
	recent               evidence
	wanted, present      int64
	victims              victimList
	victimPages          int64
	streams              streams

	// hits is estimated from the sample, in extents.
	hits, missedExtents           uint64
	lastMiss, lastHit, lastAccess time.Duration
	// Since the last reckoning: misses of extents that the policy would have
	// kept, and hits of those that it would have dropped.
	needlessMisses, luckyHits uint64
}

// fill is the mean number of pages in an extent of the device.
func (s *share) fill() float64 {
	if s.frames == 0 {
		return extentPages
	}
	return float64(s.wanted) / float64(s.frames)
}

func newModel(config policy.Config) (*model, error) {
	pool, err := policy.New(config)
	return &model{pool: pool, frames: config.Frames, owners: make([]extentID, config.Frames), mostExtents: math.MaxInt32}, err
}

func (m *model) addShare() (*share, error) {
	partition, err := m.pool.AddPartition(policy.PartitionConfig{})
	if err != nil {
		return nil, err
	}
	if partition == len(m.shares) {
		m.shares = append(m.shares, nil)
	}
	m.shares[partition] = &share{partition: partition}
	return m.shares[partition], nil
}

// empty forgets all of a device's extents.
func (m *model) empty(s *share) {
	for id, e := range m.extents.all {
		if int(e.partition) == s.partition {
			m.forget(id)
		}
	}
}

func (m *model) removeShare(s *share) {
	m.empty(s)
	m.pool.RemovePartition(s.partition)
	m.shares[s.partition] = nil
}

// count adds an extent to its device's sums, or with a sign of -1 takes it out.
func (m *model) count(e *extent, sign int64) {
	s := m.shares[e.partition]
	s.present += sign * e.present.len()
	if e.mapped {
		s.mappedPages += sign * e.present.len()
	}
	if e.isVictim() {
		s.victimPages += sign * e.present.len()
		return
	}
	s.wanted += sign * e.wanted.len()
	s.frames += int(sign)
	if e.proven {
		s.provenFrames += int(sign)
	}
}

// apply takes an event of the device that has the share.
func (m *model) apply(s *share, event *pagecache.Event) {
	if event.Kind <= pagecache.Used {
		s.lastAccess = m.now
	}
	switch event.Kind {
	case pagecache.Missed:
		s.streams.missed(event, m.now)
		s.lastMiss = m.now
		m.addedPages += int64(event.Pages)
	case pagecache.Written:
		m.addedPages += int64(event.Pages)
	case pagecache.Used:
		s.streams.used(event)
	}
	for key, pages := range extentsOf(event.Inode, event.First, uint64(event.Pages)) {
		switch id := m.find(s, key); {
		case event.Kind <= pagecache.Used:
			m.access(s, id, key, pages, event)
		case id != 0:
			m.lose(id, pages, event.Kind)
		}
	}
}

// find returns 0 if the device has no such extent.
func (m *model) find(s *share, key extentKey) extentID {
	id := m.extents.find(key)
	if id != 0 && int(m.extents.at(id).partition) != s.partition {
		m.forget(id) // the address was that of a file elsewhere
		return 0
	}
	return id
}

// access notes that pages of one extent came in or were used.
func (m *model) access(s *share, id extentID, key extentKey, pages pageSet, event *pagecache.Event) {
	if id == 0 {
		if event.Kind == pagecache.Used {
			m.surveys.request(event, m.now)
			if event.Mapped {
				return // a fault reports the pages around it, cached or not
			}
		}
		id = m.addVictim(s, key)
		s.recent.arrived++
	}
	e := m.extents.at(id)
	before := *e
	// The first use of a page is part of its miss, or no scan could be told from
	// reuse. Nor is it reuse if a read begins in the page where the last one ended.
	again := pages & (before.wanted | before.present) &^ before.unused
	if event.Sequential && !before.proven && uint64(key.index) == event.First/extentPages {
		again &^= 1 << (event.First % extentPages)
	}
	admitted := e.isVictim() && m.admit(s, id, event)
	m.count(e, -1)
	if admitted {
		s.victims.remove(&m.extents, id)
		m.admitted++
		m.admittedPages += (e.present | pages).len()
	}
	if e.present |= pages; admitted || !before.isVictim() {
		e.wanted |= e.present
	}
	e.order, e.mapped = max(e.order, event.Order), event.Mapped
	switch event.Kind {
	case pagecache.Used:
		e.unused &^= pages
	case pagecache.Missed:
		e.unused |= pages &^ before.present
		again &^= before.present // this event has come after that of the first use
	default:
		again = 0
	}
	e.proven = e.proven || again != 0
	m.count(e, 1)

	lucky := again != 0 && before.isVictim()
	if again != 0 {
		s.lastHit, s.recent.hits = m.now, s.recent.hits+float64(event.Weight)
		if !before.proven {
			s.recent.proved++
		}
		if lucky {
			s.luckyHits += uint64(event.Weight)
		} else {
			m.pool.Touch(e.frame)
			s.hits += uint64(event.Weight)
		}
	}
	if event.Kind == pagecache.Missed {
		s.missedExtents++
		if pages&before.wanted&^before.present != 0 {
			s.needlessMisses++
		}
	}
	if (lucky || event.Kind == pagecache.Missed) && s.cost > 0 && m.pool.Observe(s.partition, m.now, s.cost, 1) {
		m.shed()
	}
	m.trim()
}

// addVictim makes a record with no pages.
func (m *model) addVictim(s *share, key extentKey) extentID {
	id := m.extents.add(key)
	m.extents.at(id).partition = uint16(s.partition)
	s.victims.push(&m.extents, id)
	return id
}

// adopt notes a folio that was found in the cache. Until it is used, it is a victim.
func (m *model) adopt(s *share, inode pagecache.Inode, first uint64, order uint8) {
	for key, pages := range extentsOf(inode, first, 1<<order) {
		id := m.extents.find(key)
		if id == 0 {
			if m.extents.len >= m.mostExtents {
				return
			}
			id = m.addVictim(s, key)
		}
		e := m.extents.at(id)
		m.count(e, -1)
		if e.present, e.order = e.present|pages, max(e.order, order); !e.isVictim() {
			e.wanted |= pages
		}
		m.count(e, 1)
	}
}

// admit asks the policy for a frame. It may make a victim of another extent.
func (m *model) admit(s *share, id extentID, event *pagecache.Event) bool {
	why := policy.Read
	if event.Kind == pagecache.Written {
		why = policy.Write
	}
	e := m.extents.at(id)
	frame, evicted, ok := m.pool.Admit(s.partition, policy.Key(event.File, int64(e.index)), why)
	if evicted {
		m.giveUp(frame)
	}
	if ok {
		e.frame, m.owners[frame] = frame, id
	}
	return ok
}

// giveUp makes a victim of the extent whose frame the policy has taken.
func (m *model) giveUp(frame policy.Frame) {
	id := m.owners[frame]
	e := m.extents.at(id)
	m.owners[frame] = 0
	m.count(e, -1)
	if e.wanted = 0; e.present == 0 {
		m.extents.remove(id)
		return
	}
	m.count(e, 1)
	m.shares[e.partition].victims.push(&m.extents, id)
}

// shed gives up the frames that the policy has in excess.
func (m *model) shed() {
	for frame, ok := m.pool.Surplus(); ok; frame, ok = m.pool.Surplus() {
		m.giveUp(frame)
	}
}

// trim forgets an old victim if the table is full.
func (m *model) trim() {
	if m.extents.len <= m.mostExtents {
		return
	}
	var longest victimList
	for _, s := range m.shares {
		if s != nil && s.victims.len > longest.len {
			longest = s.victims
		}
	}
	if longest.len > 0 {
		m.forget(longest.oldest)
	}
}

// lose notes that pages have left the kernel's cache. If it only lacked room
// the policy still wants them, or its cache would never fill and yield victims.
func (m *model) lose(id extentID, pages pageSet, why pagecache.Kind) {
	e := m.extents.at(id)
	wanted := e.wanted
	if why == pagecache.Reclaimed {
		m.lostPages += (pages & e.present & wanted).len()
	} else {
		wanted &^= pages
	}
	if wanted|e.present&^pages == 0 {
		m.forget(id)
		return
	}
	m.count(e, -1)
	e.wanted, e.present, e.unused = wanted, e.present&^pages, e.unused&^pages
	if e.present == 0 {
		e.order = 0
	}
	m.count(e, 1)
}

func (m *model) forget(id extentID) {
	e := m.extents.at(id)
	m.count(e, -1)
	if e.isVictim() {
		m.shares[e.partition].victims.remove(&m.extents, id)
	} else {
		m.pool.Remove(e.frame)
		m.owners[e.frame] = 0
	}
	m.extents.remove(id)
}

// resize sets the number of the policy's frames.
func (m *model) resize(frames int) error {
	if frames > len(m.owners) {
		// The policy forgets its ghosts whenever its tables grow, so grow them in strides.
		room := max(frames, min(frames+frames/4, m.mostExtents))
		if err := m.pool.Resize(room); err != nil {
			return err
		}
		m.owners = append(make([]extentID, 0, room), m.owners...)[:room]
	}
	if err := m.pool.Resize(frames); err != nil {
		return err
	}
	m.shed()
	for from := frames; from < m.frames; from++ {
		if id := m.owners[from]; id != 0 {
			to, _ := m.pool.Move(policy.Frame(from)) // shed has made room
			m.owners[from], m.owners[to], m.extents.at(id).frame = 0, id, to
		}
	}
	m.frames = frames
	return nil
}

// takeVictims removes a device's oldest victims until they add up to so many
// pages, and returns them. It passes over those that a stream is about to use.
func (m *model) takeVictims(s *share, pages int64) (runs []run, taken int64) {
	const mostAtOnce = 4096
	for left := min(s.victims.len, mostAtOnce); left > 0 && s.victims.len > 0 && taken < pages; left-- {
		id := s.victims.oldest
		e := *m.extents.at(id)
		// The kernel drops a folio only as a whole.
		length := max(extentPages, uint64(1)<<e.order)
		first := uint64(e.index) * extentPages &^ (length - 1)
		if s.streams.awaits(e.inode, first, first+length, m.now) {
			s.victims.remove(&m.extents, id)
			s.victims.push(&m.extents, id)
			continue
		}
		runs = append(runs, run{e.inode, first, first + length})
		for key := range extentsOf(e.inode, first, length) {
			if id := m.extents.find(key); id != 0 {
				taken += m.extents.at(id).present.len()
				m.forget(id)
			}
		}
	}
	return runs, taken
}
