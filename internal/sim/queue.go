package sim

import (
	"math"
	"time"
)

// Queue is a priority queue of events by time. Ties are broken
// deterministically. The zero Queue is empty.
type Queue[T any] struct{ heap []timed[T] }

type timed[T any] struct {
	at    time.Duration
	event T
}

// Len returns the number of events.
func (q *Queue[T]) Len() int { return len(q.heap) }

// Next returns the time of the earliest event, or the largest Duration if there is none.
func (q *Queue[T]) Next() time.Duration {
	if len(q.heap) == 0 {
		return math.MaxInt64
	}
	return q.heap[0].at
}

// Push adds an event.
func (q *Queue[T]) Push(at time.Duration, event T) {
	q.heap = append(q.heap, timed[T]{})
	q.siftUp(len(q.heap)-1, timed[T]{at, event})
}

func (q *Queue[T]) siftUp(hole int, item timed[T]) {
	for heap := q.heap; hole > 0 && heap[(hole-1)/2].at > item.at; hole = (hole - 1) / 2 {
		heap[hole] = heap[(hole-1)/2]
	}
	q.heap[hole] = item
}

// Pop removes the earliest event. The queue must not be empty.
func (q *Queue[T]) Pop() (time.Duration, T) {
	heap, last := q.heap, len(q.heap)-1
	first, hole := heap[0], 0
	// The last item usually belongs near the bottom, so move the hole down to a leaf
	// first, and then sift that item up.
	for child := 1; child < last; child = 2*hole + 1 {
		child += int(uint64(heap[child+1].at-heap[child].at) >> 63)
		heap[hole], hole = heap[child], child
	}
	if hole != last {
		q.siftUp(hole, heap[last])
	}
	q.heap = heap[:last]
	return first.at, first.event
}
