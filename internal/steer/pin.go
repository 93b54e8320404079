package steer

import (
	"errors"

	"github.com/ballastcache/ballast/internal/steer/pagecache"
)

// A pin locks nothing in the kernel. The policy holds the file's extents, so they
// never become victims and other pages are dropped first. If the kernel evicts
// some all the same, package bypath finds that out and reads them again.

// pinnedInode is the pins of one file.
type pinnedInode struct {
	count int32
	// extents is how many, from the file's start, the longest pin has covered.
	extents uint32
}

// pin holds the extents of a file's first pages, whether or not they are cached.
// It reports whether the policy had a frame for each. Call unpin either way.
func (m *model) pin(s *share, inode pagecache.Inode, pages uint64) (complete bool) {
	p := m.pins[inode]
	extents := max(p.extents, uint32((pages+extentPages-1)/extentPages))
	m.pinnedFrames += int(extents - p.extents)
	if m.pins == nil {
		m.pins = map[pagecache.Inode]pinnedInode{}
	}
	m.pins[inode] = pinnedInode{p.count + 1, extents}
	if least := m.leastFrames(); least > m.frames && m.resize(least) != nil {
		return false
	}
	for key, wanted := range extentsOf(inode, 0, pages) {
		id := m.find(s, key)
		if id == 0 {
			id = m.addVictim(s, key)
		}
		e := m.extents.at(id)
		wasVictim := e.isVictim()
		if wasVictim && !m.admit(s, id, &pagecache.Event{File: uint64(inode)}) {
			if e.present == 0 {
				m.forget(id)
			}
			return false
		}
		m.count(e, -1)
		if wasVictim {
			s.victims.remove(&m.extents, id)
		}
		e.wanted |= wanted | e.present
		m.count(e, 1)
		m.pool.Hold(e.frame)
		m.trim()
	}
	return true
}

func (m *model) unpin(inode pagecache.Inode) {
	p := m.pins[inode]
	if p.count--; p.count > 0 {
		m.pins[inode] = p
		return
	}
	delete(m.pins, inode)
	m.pinnedFrames -= int(p.extents)
	for index := range p.extents {
		if id := m.extents.find(extentKey{inode, index}); id != 0 && !m.extents.at(id).isVictim() {
			m.pool.Release(m.extents.at(id).frame)
		}
	}
	m.shed()
}

// leastFrames is the smallest size of the policy that leaves room beside the pins.
func (m *model) leastFrames() int { return m.pinnedFrames + m.pinnedFrames/8 + leastFrames }

// filePin is a [bypath.Pin].
type filePin struct {
	steerer *Steerer
	inode   pagecache.Inode
	pages   uint64
	// name is a hash of the file's path. If all its pages go, the kernel may give
	// the inode's address to another file.
	name     uint64
	complete bool
}

var errNotSteered = errors.New("its file system is no longer steered")

func (p *filePin) Intact() bool {
	file, err := p.steerer.pages.Inspect(p.inode)
	return p.complete && err == nil && file.CachedPages >= p.pages && hashOf(file.Path) == p.name
}

func (p *filePin) Release() {
	p.steerer.mu.Lock()
	defer p.steerer.mu.Unlock()
	p.steerer.model.unpin(p.inode)
}
