package cache

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
)

// A cache's pages can move to the cache of another process, which is serving by
// then. That one asks for the pages that its readers miss, so they come first.
//
// All is little-endian. The exporter sends a moveHeader, and a movedPartition for
// each partition. Then the two take turns:
//
//	importer  a count of 32 bits and as many wantedRuns, or the count wantNothing
//	exporter  a batchHeader, its movedPages, and their bytes; an empty batch is the last

const (
	// A batch has up to maxWanted runs that were asked for, and a run's worth of other
	// pages. A run is short, since a read that misses waits for up to two batches.
	runBytes    = 128 * size.KiB
	maxWanted   = 8
	wantNothing = 1<<32 - 1
)

type moveHeader struct{ PageSize, Partitions uint32 }

type movedPartition struct {
	Target int64 // in bytes
	State  uint32
}

// wantedRun is the pages from First on that fit in runBytes, and at least one.
type wantedRun struct {
	Label Label
	First int64
}

// batchHeader counts the pages, and how many at their start were asked for.
type batchHeader struct{ Pages, Wanted uint32 }

type movedPage struct {
	Partition uint32
	Label     Label
	Page      int64
}

var errBadMove = errors.New("the other end does not move the pages of these partitions")

func (c *Cache) runPages() int { return max(1, runBytes>>c.pageShift) }

// exporter empties a cache. It keeps the pages that are left in the lowest frames,
// so the two caches together take no more memory than one.
type exporter struct {
	*Cache
	labels  map[*Object]Label
	byLabel map[Label]*Object
	places  map[int]uint32 // from a partition's id
	end     int            // no frame from here on has a page

	// The batch.
	moving []movedPage
	data   []byte
}

// Export sends the sizes of some partitions and their clean pages to
// [Cache.Import], and gives the cache's memory back as it goes. It sends the pages
// of shelved objects and of those in labels, and discards all others, dirty or not.
// The cache takes no page from then on. It returns the bytes of the pages sent.
func (c *Cache) Export(conn io.ReadWriter, partitions []*Partition, labels map[*Object]Label) (moved int64, err error) {
	x := &exporter{Cache: c, labels: labels, byLabel: map[Label]*Object{}, places: map[int]uint32{}}
	for o, label := range labels {
		x.byLabel[label] = o
	}
	sizes := make([]movedPartition, len(partitions))
	for i, p := range partitions {
		stats := p.Stats()
		sizes[i], x.places[p.id] = movedPartition{stats.Target, uint32(stats.State)}, uint32(i)
	}
	c.mu.Lock()
	c.exported, x.end = true, c.framesInUse
	c.mu.Unlock()
	if err := writeAll(conn, moveHeader{uint32(c.pageSize), uint32(len(sizes))}, sizes); err != nil {
		return 0, err
	}
	for kept := len(c.pages); ; moved += int64(len(x.data)) {
		var count uint32
		if err := readAll(conn, &count); err != nil || count == wantNothing {
			return moved, err
		} else if count > maxWanted {
			return moved, errBadMove
		}
		wanted := make([]wantedRun, count)
		if err := readAll(conn, wanted); err != nil {
			return moved, err
		}
		header := x.nextBatch(wanted)
		if err := writeAll(conn, header, x.moving, x.data); err != nil || header.Pages == 0 {
			return moved, err
		}
		// The kernel frees a huge page only as a whole.
		if needed := roundUp(x.end<<c.pageShift, hugePage); needed < kept {
			c.pageMemory.releaseFrom(needed)
			kept = needed
		}
	}
}

func (x *exporter) nextBatch(wanted []wantedRun) (header batchHeader) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.moving, x.data = x.moving[:0], x.data[:0]
	for _, run := range wanted {
		o := x.byLabel[run.Label]
		if id, ok := x.shelf.byLabel[run.Label]; o == nil && ok {
			o = &Object{cache: x.Cache, id: id}
		}
		for page := run.First; o != nil && page < run.First+int64(x.runPages()); page++ {
			if f, ok := o.find(page); ok {
				x.take(f)
			}
		}
	}
	header.Wanted = uint32(len(x.moving))
	for len(x.moving) < int(header.Wanted)+x.runPages() && x.findEnd() {
		x.take(policy.Frame(x.end - 1))
	}
	header.Pages = uint32(len(x.moving))
	return header
}

// findEnd passes over free frames, and reports whether any page is left.
func (x *exporter) findEnd() bool {
	for x.end > 0 && !x.frames[x.end-1].is(live) {
		x.end--
	}
	return x.end > 0
}

// take removes a page from the cache, and adds it to the batch if it can be sent.
// The page in the last frame then fills the gap. The policy is told only that the
// last frame is free, since its order no longer matters.
func (x *exporter) take(f policy.Frame) {
	x.findEnd()
	last := policy.Frame(x.end - 1)
	id, label, labelled := x.labelOf(f, x.labels)
	x.forget(f)
	if place, ok := x.places[id]; ok && labelled {
		x.moving, x.data = append(x.moving, movedPage{place, label, x.frames[f].page}), append(x.data, x.page(f)...)
	}
	if f != last {
		x.copyFrame(last, f)
	}
	x.pool.Remove(last)
	x.end--
}

// labelOf describes a frame's page, if it is clean and its object has a label.
func (c *Cache) labelOf(f policy.Frame, labels map[*Object]Label) (partitionID int, label Label, ok bool) {
	header := &c.frames[f]
	if !header.is(live) || header.is(dirty) {
		return 0, label, false
	}
	if o := c.objects[header.object]; o != nil {
		label, ok = labels[o]
		return o.partition.id, label, ok
	}
	s, ok := c.shelf.byID[header.object]
	return int(s.partition), s.label, ok
}

// writeAll sends the values in one write, except that it does not copy plain bytes.
func writeAll(w io.Writer, values ...any) (err error) {
	var encoded, plain []byte
	for _, value := range values {
		if data, ok := value.([]byte); ok {
			plain = data
		} else if encoded, err = binary.Append(encoded, binary.LittleEndian, value); err != nil {
			return err
		}
	}
	if _, err = w.Write(encoded); err == nil && len(plain) > 0 {
		_, err = w.Write(plain)
	}
	return err
}

func readAll(r io.Reader, value any) error { return binary.Read(r, binary.LittleEndian, value) }
