package coop

import (
	"iter"

	"github.com/ballastcache/ballast/internal/cluster/pagemap"
)

// slot is the index of a row in a table. Zero means no row.
type slot = int32

type row[T any] struct {
	page  Page
	live  bool
	value T
}

// table keeps a value for each of a set of pages. Adding a page invalidates
// pointers to the values.
type table[T any] struct {
	index pagemap.Map[Object]
	rows  []row[T]
	free  []slot
	len   int
}

func (t *table[T]) find(p Page) slot { return t.index.Get(p.Object, p.Index) }
func (t *table[T]) at(s slot) *T     { return &t.rows[s].value }
func (t *table[T]) page(s slot) Page { return t.rows[s].page }

// add makes a row for p, which must not have one. A reused row keeps its old
// value, so that the caller can reuse the memory that it points to.
func (t *table[T]) add(p Page) slot {
	var s slot
	if last := len(t.free) - 1; last >= 0 {
		s, t.free = t.free[last], t.free[:last]
	} else {
		if t.rows == nil {
			t.rows = make([]row[T], 1)
		}
		s = slot(len(t.rows))
		t.rows = append(t.rows, row[T]{})
	}
	t.rows[s].page, t.rows[s].live = p, true
	t.index.Set(p.Object, p.Index, s)
	t.len++
	return s
}

func (t *table[T]) remove(s slot) {
	r := &t.rows[s]
	t.index.Delete(r.page.Object, r.page.Index)
	r.live = false
	t.free = append(t.free, s)
	t.len--
}

// all yields every row. The loop may remove rows.
func (t *table[T]) all() iter.Seq2[slot, Page] {
	return func(yield func(slot, Page) bool) {
		for s := range t.rows {
			if t.rows[s].live && !yield(slot(s), t.rows[s].page) {
				return
			}
		}
	}
}

// within yields the rows of e's pages, in time bounded by the table's size
// however long e is. The loop may remove rows.
func (t *table[T]) within(e Extent) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		if e.Count > len(t.rows) {
			for s, p := range t.all() {
				if p.Object == e.Object && p.Index >= e.First && p.Index-e.First < int64(e.Count) && !yield(s) {
					return
				}
			}
			return
		}
		for p := range e.Pages() {
			if s := t.find(p); s != 0 && !yield(s) {
				return
			}
		}
	}
}

// queue is a doubly linked list of slots, threaded through links.
type queue struct {
	front, back slot
	len         int
}

type link struct{ prev, next slot }

// links holds the prev and next pointers of any number of queues. Each slot is
// in at most one of them.
type links []link

func (l *links) pushBack(q *queue, s slot)  { l.insert(q, s, q.back, 0) }
func (l *links) pushFront(q *queue, s slot) { l.insert(q, s, 0, q.front) }

func (l *links) insert(q *queue, s, prev, next slot) {
	for int(s) >= len(*l) {
		*l = append(*l, link{})
	}
	l.join(q, prev, s)
	l.join(q, s, next)
	q.len++
}

func (l *links) remove(q *queue, s slot) {
	l.join(q, (*l)[s].prev, (*l)[s].next)
	q.len--
}

// join makes b follow a, where zero is an end of the queue.
func (l *links) join(q *queue, a, b slot) {
	if a == 0 {
		q.front = b
	} else {
		(*l)[a].next = b
	}
	if b == 0 {
		q.back = a
	} else {
		(*l)[b].prev = a
	}
}
