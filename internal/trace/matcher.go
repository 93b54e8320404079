package trace

// A stage is a point in a block request's life. The blktrace decoders pass it to
// an eventMatcher in Request.Object, which block traces do not otherwise use.
type stage uint64

const (
	completed stage = iota + 1
	issued
	queued
)

const (
	// heldRequests is how many requests are buffered while they wait for their
	// completions. One whose completion comes later gets no latency.
	heldRequests = 1 << 12
	slotBits     = 16
)

// An eventMatcher turns block-layer events into requests. A capture may hold
// only issues or only completions, so it counts each request at the earliest
// stage that the trace has, and times it from there to its completion.
type eventMatcher struct {
	events decoder
	cursor cursor
	stages []stage // the earliest seen on each device

	held       [heldRequests]Request
	head, tail uint64 // how many requests have left the buffer, and entered it
	// slots is a hash table that finds a held request by its start. A collision only
	// loses a latency.
	slots [1 << slotBits]uint16
}

func (m *eventMatcher) read(batch []Request) (int, error) {
	for n := 0; n < len(batch); m.head++ {
		for m.tail-m.head < heldRequests {
			if err := m.cursor.fill(m.events); err != nil {
				if m.head == m.tail {
					return n, err
				}
				break
			}
			m.take(&m.cursor.pending[0])
			m.cursor.pending = m.cursor.pending[1:]
		}
		// Skip a request first seen at a later stage: it was in flight when the capture began.
		if r := &m.held[m.head%heldRequests]; stage(r.Object) == m.stages[r.Device] {
			batch[n] = *r
			batch[n].Object = 0
			n++
		}
	}
	return len(batch), nil
}

func (m *eventMatcher) take(event *Request) {
	for int(event.Device) >= len(m.stages) {
		m.stages = append(m.stages, completed)
	}
	at := stage(event.Object)
	m.stages[event.Device] = max(m.stages[event.Device], at)
	switch at {
	case m.stages[event.Device]:
		index := m.tail % heldRequests
		m.held[index], m.slots[slot(event.Device, event.Offset)] = *event, uint16(index)
		m.tail++
	case completed:
		// One completion covers every request that was merged into it.
		for offset := event.Offset; offset < event.Offset+event.Length; {
			r := &m.held[m.slots[slot(event.Device, offset)]]
			if r.Offset != offset || r.Device != event.Device || r.Length == 0 {
				return
			}
			if r.Write == event.Write {
				r.Latency = max(r.Latency, event.Time-r.Time)
			}
			offset += r.Length
		}
	}
}

func slot(device uint32, offset int64) uint64 {
	return (uint64(offset)/sectorBytes + uint64(device)<<40) * 0x9e3779b97f4a7c15 >> (64 - slotBits)
}
