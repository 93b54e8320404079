package trace

import (
	"container/heap"
	"errors"
	"io"
	"time"
)

// A sequence reads files one after another, each starting at the time when the
// one before ended.
type sequence struct {
	decoders   []decoder
	started    bool
	shift, end time.Duration
}

func (s *sequence) read(batch []Request) (int, error) {
	n, err := s.decoders[0].read(batch)
	if n > 0 && !s.started {
		s.started, s.shift = true, s.end-batch[0].Time
	}
	for i := range batch[:n] {
		batch[i].Time += s.shift
		s.end = max(s.end, batch[i].Time)
	}
	if errors.Is(err, io.EOF) && len(s.decoders) > 1 {
		s.decoders, s.started, err = s.decoders[1:], false, nil
	}
	return n, err
}

// A cursor steps through a decoder's requests one at a time.
type cursor struct {
	buffer  [256]Request
	pending []Request
	err     error
}

// fill reads until pending holds a request, or returns the error that ended the file.
func (c *cursor) fill(d decoder) error {
	for len(c.pending) == 0 {
		if c.err != nil {
			return c.err
		}
		var n int
		n, c.err = d.read(c.buffer[:])
		c.pending = c.buffer[:n]
	}
	return nil
}

// A merge interleaves files by time. The file named first wins a tie.
type merge struct {
	unread []*lane
	ready  lanes
}

type lane struct {
	cursor
	decoder decoder
	rank    int
}

func newMerge(decoders []decoder) *merge {
	m := new(merge)
	for rank, d := range decoders {
		m.unread = append(m.unread, &lane{decoder: d, rank: rank})
	}
	return m
}

func (m *merge) read(batch []Request) (int, error) {
	for _, l := range m.unread {
		if err := l.fill(l.decoder); err == nil {
			heap.Push(&m.ready, l)
		} else if !errors.Is(err, io.EOF) {
			return 0, err
		}
	}
	m.unread = nil
	for n := range batch {
		if len(m.ready) == 0 {
			return n, io.EOF
		}
		l := m.ready[0]
		batch[n], l.pending = l.pending[0], l.pending[1:]
		switch err := l.fill(l.decoder); {
		case err == nil:
			heap.Fix(&m.ready, 0)
		case errors.Is(err, io.EOF):
			heap.Pop(&m.ready)
		default:
			return n + 1, err
		}
	}
	return len(batch), nil
}

// lanes is a heap with the earliest request on top.
type lanes []*lane

func (h lanes) Len() int      { return len(h) }
func (h lanes) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *lanes) Push(l any)   { *h = append(*h, l.(*lane)) }

func (h lanes) Less(i, j int) bool {
	lead := h[j].pending[0].Time - h[i].pending[0].Time
	return lead > 0 || lead == 0 && h[i].rank < h[j].rank
}

func (h *lanes) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
