package sim

import (
	"math"
	"time"
)

// Queue holds events in order of time. Events at one time leave in an order
// that depends only on the calls made. The zero Queue is empty.
type Queue[T any] struct{ heap []timed[T] }

type timed[T any] struct {
	at    time.Duration
	event T
}

// Len returns the number of events.
func (q *Queue[T]) Len() int { return len(q.heap) }

// Next returns the time of the earliest event, or the end of time if there is none.
func (q *Queue[T]) Next() time.Duration {
	if len(q.heap) == 0 {
		return math.MaxInt64
	}
	return q.heap[0].at
}

// Push adds an event.
func (q *Queue[T]) Push(at time.Duration, event T) {
	q.heap = append(q.heap, timed[T]{})
	q.rise(len(q.heap)-1, timed[T]{at, event})
}

func (q *Queue[T]) rise(hole int, item timed[T]) {
	for heap := q.heap; hole > 0 && heap[(hole-1)/2].at > item.at; hole = (hole - 1) / 2 {
		heap[hole] = heap[(hole-1)/2]
	}
	q.heap[hole] = item
}

// Pop removes the earliest event. The queue must not be empty.
func (q *Queue[T]) Pop() (time.Duration, T) {
	heap, last := q.heap, len(q.heap)-1
	first, hole := heap[0], 0
	// The last item usually belongs near the bottom, so sink the hole all the way.
	for child := 1; child < last; child = 2*hole + 1 {
		child += int(uint64(heap[child+1].at-heap[child].at) >> 63)
		heap[hole], hole = heap[child], child
	}
	if hole != last {
		q.rise(hole, heap[last])
	}
	q.heap = heap[:last]
	return first.at, first.event
}
