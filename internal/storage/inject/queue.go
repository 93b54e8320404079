package inject

import (
	"slices"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
)

// Queue gives live requests a modelled device's queueing and service times. It
// is safe for concurrent use.
type Queue struct {
	mu    sync.Mutex
	timer *model.Timer
	free  []time.Time // when each channel's last request ends
}

// NewQueue returns an idle device. Equal seeds draw equal service times.
func NewQueue(kind model.Model, seed uint64) *Queue {
	return &Queue{timer: kind.NewTimer(seed), free: make([]time.Time, kind.Channels)}
}

// schedule books the first channel to come free, and returns when the request
// ends. Channels keep their own time, so a late wake-up costs no throughput.
func (q *Queue) schedule(r *model.Request, slow float64, now time.Time) time.Time {
	q.mu.Lock()
	defer q.mu.Unlock()
	channel := slices.IndexFunc(q.free, now.After)
	start := now
	if channel < 0 {
		start = slices.MinFunc(q.free, time.Time.Compare)
		channel = slices.IndexFunc(q.free, start.Equal)
	}
	q.free[channel] = start.Add(model.Scale(q.timer.Service(r.Offset, r.Moved, r.Op == model.Write), slow))
	return q.free[channel]
}
