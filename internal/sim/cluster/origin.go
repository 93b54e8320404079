package cluster

import (
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/sim"
	"github.com/ballastcache/ballast/internal/storage/model"
)

// FileDisk is a disk whose files are contiguous within chunks: a read seeks,
// unless it begins in the chunk where the last one ended.
type FileDisk struct {
	Seek       time.Duration
	Rate       float64 // bytes a second
	ChunkBytes int64
}

type disk interface {
	// serve queues a request, and returns when it is done.
	serve(now time.Duration, object coop.Object, offset, length int64, write bool) time.Duration
	Utilization(elapsed time.Duration) float64
}

func newDisk(m model.Model, spec *FileDisk, seed uint64) disk {
	if spec != nil {
		return &fileDisk{FileDisk: *spec}
	}
	return modelDisk{sim.NewServer(m, seed)}
}

type modelDisk struct{ *sim.Server }

func (d modelDisk) serve(now time.Duration, object coop.Object, offset, length int64, write bool) time.Duration {
	// Objects start at scattered places in the first GiB.
	done, _ := d.Serve(now, offset+int64(object.ID>>46<<12), length, write)
	return done
}

type fileDisk struct {
	FileDisk
	free, busy time.Duration
	object     coop.Object
	chunk      int64
}

func (d *fileDisk) serve(now time.Duration, object coop.Object, offset, length int64, _ bool) time.Duration {
	first, last := offset/d.ChunkBytes, (offset+length-1)/d.ChunkBytes
	seeks := last - first
	if object != d.object || first != d.chunk || offset%d.ChunkBytes == 0 {
		seeks++
	}
	service := time.Duration(seeks)*d.Seek + transferTime(length, d.Rate)
	d.object, d.chunk = object, last
	d.free, d.busy = max(d.free, now)+service, d.busy+service
	return d.free
}

func (d *fileDisk) Utilization(elapsed time.Duration) float64 {
	return float64(d.busy) / float64(max(elapsed, 1))
}

func (e *engine) useDisk(h *host, extent coop.Extent, write bool, then func()) {
	d := h.disks[h.cache.partition(extent.Object)]
	e.events.Push(d.serve(e.now, extent.Object, extent.First<<e.pageShift, int64(extent.Count)<<e.pageShift, write), then)
}

// readOrigin reads from the origin, as a node without peers would.
func (e *engine) readOrigin(reader *host, extent coop.Extent, then func()) {
	home := e.homeOf(extent.Object.Device)
	if e.Layout == Local && e.strategy.Dispatched {
		home = reader
	}
	e.send(reader, home, 0, func() {
		b := newBarrier(func() { e.send(home, reader, extent.Count, then) })
		var missing []coop.Extent
		for p := range extent.Pages() {
			if home != e.server || !home.cache.hit(p) {
				missing = coop.AppendPage(missing, p)
			}
		}
		for _, run := range missing {
			e.load(home, run, b)
		}
		b.done()
	})
}

// load reads from a host's disk. b waits for it.
func (e *engine) load(h *host, extent coop.Extent, b *barrier) {
	e.meter.DiskReads += int64(extent.Count)
	b.left++
	started := e.now
	e.readDisk(h, extent, func() {
		if h == e.server && !e.writtenSince(extent, started) {
			e.cacheAtServer(extent)
		}
		b.done()
	})
}

func (e *engine) readDisk(h *host, extent coop.Extent, then func()) {
	if !e.strategy.PageAtATime || extent.Count == 1 {
		e.useDisk(h, extent, false, then)
		return
	}
	e.useDisk(h, extent.Page(0).Extent(), false, func() {
		e.readDisk(h, coop.Extent{Object: extent.Object, First: extent.First + 1, Count: extent.Count - 1}, then)
	})
}

func (e *engine) cacheAtServer(extent coop.Extent) {
	s := e.server
	switch {
	case s.cache.pool != nil:
		s.cache.store(extent, policy.Read)
		s.node.Filled(e.now, extent)
		e.share(s, extent)
	case e.strategy.NeedsServer():
		s.cache.victims = append(s.cache.victims, extent)
	}
	e.runBackgroundWork(s, e.now)
}
