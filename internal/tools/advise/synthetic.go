package advise

import (
	"io"
	"math"
	"math/rand/v2"
	"sort"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

const (
	// A synthetic trace is scaled so that the cache holds about this many requests, or
	// more with many devices.
	syntheticCache     = 1024
	syntheticPerDevice = 32
	// The trace is syntheticTurns times as long as that, within a limit of
	// syntheticPages page accesses.
	syntheticTurns = 120
	syntheticPages = 1 << 22
	// maxDepth bounds each device's LRU list. Reuse from further back would miss anyway.
	maxDepth = 1 << 14
)

// A syntheticTrace is a long trace with a workload's mix of devices, mean
// request sizes and miss curves. It is shrunk by scale, so that a cache of any
// size soon settles.
type syntheticTrace struct {
	scale   float64
	page    int64
	left    int
	rand    *rand.Rand
	devices []syntheticDevice
	// upTo holds the running sum of the devices' requests, for drawing a device.
	upTo []float64
}

type syntheticDevice struct {
	curve  curve
	writes float64
	block  int64
	// blocksPerPage converts a depth on the curve to a depth in recent, an LRU list with
	// the newest block last.
	blocksPerPage float64
	recent        []int32
	unused        int32
}

func (w *workload) newSyntheticTrace(cachePages int64) *syntheticTrace {
	s := &syntheticTrace{page: 16 * size.MiB, rand: rand.New(rand.NewPCG(1, 0x7374616e64))}
	// blockOf returns the memory that a device's mean request fills.
	blockOf := func(d *device) float64 {
		return (d.reads.pages + d.writes.pages) / float64(d.requests()) * float64(w.page)
	}
	for _, d := range w.devices {
		for s.page > w.page && float64(s.page) > blockOf(d)/4 {
			s.page /= 2
		}
	}
	meanBlock := float64(w.summary.PageAccesses) / float64(w.requests) * float64(w.page)
	cacheBlocks := float64(max(syntheticCache, syntheticPerDevice*len(w.devices)))
	s.scale = min(1, cacheBlocks*meanBlock/float64(cachePages*w.page))
	s.left = int(max(min(syntheticTurns*cacheBlocks, syntheticPages*float64(s.page)/meanBlock), 16*syntheticCache))
	requests := 0.0
	for _, d := range w.devices {
		block := int64(math.Round(blockOf(d)/float64(s.page))) * s.page
		device := syntheticDevice{
			curve: d.curve, writes: float64(d.writes.count) / float64(d.requests()),
			block: block, blocksPerPage: s.scale * float64(w.page) / float64(block),
		}
		for range int(min(d.curve.last().pages*device.blocksPerPage, maxDepth)) + 1 {
			device.recent = append(device.recent, device.unused)
			device.unused++
		}
		requests += float64(d.requests())
		s.devices, s.upTo = append(s.devices, device), append(s.upTo, requests)
	}
	return s
}

func (s *syntheticTrace) Read(batch []trace.Request) (int, error) {
	if s.left == 0 {
		return 0, io.EOF
	}
	batch = batch[:min(len(batch), s.left)]
	s.left -= len(batch)
	for i := range batch {
		id := sort.SearchFloat64s(s.upTo, s.rand.Float64()*s.upTo[len(s.upTo)-1])
		d := &s.devices[id]
		batch[i] = trace.Request{Device: uint32(id), Offset: d.next(s.rand.Float64()) * d.block, Length: d.block, Write: s.rand.Float64() < d.writes}
	}
	return len(batch), nil
}

// next picks a block by its depth, given a uniform draw from [0, 1).
func (d *syntheticDevice) next(draw float64) int64 {
	top := len(d.recent) - 1
	from, block := 0, d.unused
	if depth, reused := d.curve.depthAt(draw); reused && depth*d.blocksPerPage < float64(len(d.recent)) {
		from = top - int(depth*d.blocksPerPage)
		block = d.recent[from]
	} else {
		d.unused++
	}
	if from == 0 { // Every read of a scan comes here, so avoid the copy.
		d.recent = append(d.recent[1:], block)
	} else {
		copy(d.recent[from:], d.recent[from+1:])
		d.recent[top] = block
	}
	return int64(block)
}
