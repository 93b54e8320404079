// Package pagemap maps pages to small integers. Neighbouring pages share one
// hash table entry, so walking an extent costs about one lookup.
package pagemap

const (
	groupShift = 4
	groupPages = 1 << groupShift
)

type groupKey[O comparable] struct {
	object O
	group  int64
}

type group struct {
	values [groupPages]int32
	used   int32
}

// Map maps (object, index) to a nonzero value. The zero Map is empty. It is not
// safe for concurrent use, even by Get alone, which caches its last lookup.
type Map[O comparable] struct {
	index  map[groupKey[O]]int32
	groups []group // groups[0] stays empty and stands for every absent group
	free   []int32

	lastKey groupKey[O]
	last    int32
}

func (m *Map[O]) find(object O, index int64) int32 {
	if key := (groupKey[O]{object, index >> groupShift}); key != m.lastKey {
		m.lastKey, m.last = key, m.index[key]
	}
	return m.last
}

// Get returns the page's value, or zero.
func (m *Map[O]) Get(object O, index int64) int32 {
	g := m.find(object, index)
	if g == 0 {
		return 0
	}
	return m.groups[g].values[index&(groupPages-1)]
}

// Set gives the page a value, which must not be zero.
func (m *Map[O]) Set(object O, index int64, value int32) {
	if m.find(object, index) == 0 {
		m.last = m.newGroup()
		m.index[m.lastKey] = m.last
	}
	g := &m.groups[m.last]
	slot := &g.values[index&(groupPages-1)]
	if *slot == 0 {
		g.used++
	}
	*slot = value
}

func (m *Map[O]) newGroup() int32 {
	if m.index == nil {
		m.index = map[groupKey[O]]int32{}
		m.groups = make([]group, 1)
	}
	if last := len(m.free) - 1; last >= 0 {
		g := m.free[last]
		m.free = m.free[:last]
		return g
	}
	m.groups = append(m.groups, group{})
	return int32(len(m.groups) - 1)
}

// Delete forgets the page.
func (m *Map[O]) Delete(object O, index int64) {
	if m.Get(object, index) == 0 {
		return
	}
	g := &m.groups[m.last]
	g.values[index&(groupPages-1)] = 0
	if g.used--; g.used == 0 {
		delete(m.index, m.lastKey)
		m.free = append(m.free, m.last)
		m.last = 0
	}
}
