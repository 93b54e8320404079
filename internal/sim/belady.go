package sim

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/trace"
)

// maxBeladyAccesses keeps the trace and its table of next uses within a few GiB.
const maxBeladyAccesses = 1 << 27

// beladyRun collects the whole trace before it simulates any of it, because
// belady must know each page's next use.
type beladyRun struct {
	cfg      Config
	batches  [][]trace.Request
	accesses int64
}

func (b *beladyRun) feed(batch []trace.Request) error {
	for i := range batch {
		first, last := pagesOf(&batch[i], shiftOf(b.cfg.PageBytes))
		b.accesses += last - first + 1
	}
	if b.accesses > maxBeladyAccesses {
		return fmt.Errorf("belady holds the trace in memory, up to %d page accesses: use a shorter trace or larger pages", maxBeladyAccesses)
	}
	b.batches = append(b.batches, slices.Clone(batch))
	return nil
}

func (b *beladyRun) finish(ctx context.Context) (Result, error) {
	pool := &belady{next: make([]uint32, 0, b.accesses), frames: int(b.cfg.CacheBytes / b.cfg.PageBytes)}
	previous := map[uint64]uint32{}
	for _, batch := range b.batches {
		for i := range batch {
			base := firstKey(&batch[i])
			for page, last := pagesOf(&batch[i], shiftOf(b.cfg.PageBytes)); page <= last; page++ {
				key, now := base+uint64(page), uint32(len(pool.next))
				if before, seen := previous[key]; seen {
					pool.next[before] = now
				}
				previous[key] = now
				pool.next = append(pool.next, math.MaxUint32)
			}
		}
		if err := ctx.Err(); err != nil {
			return Result{}, err
		}
	}
	e, err := newEngine(b.cfg, pool)
	for i := 0; err == nil && i < len(b.batches); i++ {
		if err = e.feed(b.batches[i]); err == nil {
			err = ctx.Err()
		}
	}
	if err != nil {
		return Result{}, err
	}
	return e.finish(ctx)
}

// belady evicts the page whose next use is furthest away. It follows the trace
// by counting calls to Touch and Admit, and ignores costs and partition limits.
type belady struct {
	next   []uint32 // for each remaining access, the index of the next access to the same page
	frames int

	heap      []beladyFrame // a max-heap by next use
	heapIndex []int32       // each frame's index in heap
	resident  []int
}

type beladyFrame struct {
	nextUse uint32
	frame   policy.Frame
	part    int32 // -1 once removed
}

func (b *belady) AddPartition(policy.PartitionConfig) (int, error) {
	b.resident = append(b.resident, 0)
	return len(b.resident) - 1, nil
}

func (b *belady) Admit(part int, _ uint64, _ policy.Origin) (f policy.Frame, evicted, ok bool) {
	if f = policy.Frame(len(b.heap)); len(b.heap) < b.frames {
		b.heap, b.heapIndex = append(b.heap, beladyFrame{frame: f, part: -1}), append(b.heapIndex, int32(f))
	} else {
		f = b.heap[0].frame
	}
	evicted = b.vacate(f)
	b.heap[b.heapIndex[f]].part = int32(part)
	b.resident[part]++
	b.Touch(f)
	return f, evicted, true
}

func (b *belady) vacate(f policy.Frame) (wasUsed bool) {
	item := &b.heap[b.heapIndex[f]]
	if wasUsed = item.part >= 0; wasUsed {
		b.resident[item.part]--
		item.part = -1
	}
	return wasUsed
}

func (b *belady) Touch(f policy.Frame) {
	b.setNextUse(f, b.next[0])
	b.next = b.next[1:]
}

func (b *belady) Remove(f policy.Frame) {
	b.vacate(f)
	b.setNextUse(f, math.MaxUint32)
}

func (b *belady) setNextUse(f policy.Frame, nextUse uint32) {
	hole := b.heapIndex[f]
	item := b.heap[hole]
	item.nextUse = nextUse
	move := func(from int32) {
		b.heap[hole] = b.heap[from]
		b.heapIndex[b.heap[hole].frame], hole = hole, from
	}
	for hole > 0 && b.heap[(hole-1)/2].nextUse < nextUse {
		move((hole - 1) / 2)
	}
	for child := 2*hole + 1; int(child) < len(b.heap); child = 2*hole + 1 {
		if int(child)+1 < len(b.heap) && b.heap[child+1].nextUse > b.heap[child].nextUse {
			child++
		}
		if b.heap[child].nextUse <= nextUse {
			break
		}
		move(child)
	}
	b.heap[hole], b.heapIndex[f] = item, hole
}

func (b *belady) Status(part int) policy.PartitionStatus {
	return policy.PartitionStatus{Resident: b.resident[part], Target: b.resident[part]}
}

func (*belady) Surplus() (policy.Frame, bool)                       { return 0, false }
func (*belady) Observe(int, time.Duration, time.Duration, int) bool { return false }
func (*belady) Tick(time.Duration) bool                             { return false }
func (*belady) Epochs() uint64                                      { return 0 }
