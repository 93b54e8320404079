package cache

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/partition"
)

// A cache's pages can move to the cache of another process, which is serving by
// then. The stream is little-endian: a moveHeader, a movedPartition for each
// partition, and then batches. A batch is a count of 32 bits, as many movedPages,
// and their bytes. A count of zero ends the stream.

// moveBatch is the most bytes of pages that move at once.
const moveBatch = 1 * size.MiB

type moveHeader struct{ PageSize, Partitions uint32 }

type movedPartition struct {
	Target int64 // in bytes
	State  uint32
}

type movedPage struct {
	Partition uint32
	Label     Label
	Page      int64
}

// Export writes the sizes of some partitions and their clean pages, for
// [Cache.Import], and gives the cache's memory back as it goes. It writes the
// pages of shelved objects and of those in labels. Nothing else may use the cache
// from then on. It returns the bytes of the pages.
func (c *Cache) Export(w io.Writer, partitions []*Partition, labels map[*Object]Label) (moved int64, err error) {
	sizes := make([]movedPartition, len(partitions))
	places := map[int]uint32{} // from a partition's id
	for i, p := range partitions {
		stats := p.Stats()
		sizes[i], places[p.id] = movedPartition{stats.Target, uint32(stats.State)}, uint32(i)
	}
	if err := writeAll(w, moveHeader{uint32(c.pageSize), uint32(len(sizes))}, sizes); err != nil {
		return 0, err
	}
	var pages []movedPage
	data := make([]byte, 0, moveBatch)
	c.mu.Lock()
	defer c.mu.Unlock()
	for f := c.framesInUse - 1; f >= 0; f-- {
		if id, label, ok := c.labelOf(policy.Frame(f), labels); ok {
			if place, ok := places[id]; ok {
				c.frames[f].lock() // A read ahead may still be filling it.
				pages, data = append(pages, movedPage{place, label, c.frames[f].page}), append(data, c.page(policy.Frame(f))...)
				c.frames[f].unlock()
			}
		}
		if len(data) == cap(data) || f == 0 && len(data) > 0 {
			c.mu.Unlock()
			c.releaseFrom(f)
			err = writeAll(w, uint32(len(pages)), pages, data)
			c.mu.Lock()
			if err != nil {
				return moved, err
			}
			moved, pages, data = moved+int64(len(data)), pages[:0], data[:0]
		}
	}
	return moved, writeAll(w, uint32(0))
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

func writeAll(w io.Writer, values ...any) error {
	for _, value := range values {
		var err error
		if data, ok := value.([]byte); ok {
			_, err = w.Write(data)
		} else {
			err = binary.Write(w, binary.LittleEndian, value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// arrival is what has happened here to some contents whose pages may yet arrive.
// Cache.mu guards it.
type arrival struct {
	object *Object // nil unless the contents are open
	// changed holds pages, and changedSpans the changes that are too long for that.
	changed      map[int64]struct{}
	changedSpans []span
}

// ExpectImport makes the cache track changes to the objects that
// [Partition.Reopen] opens, from now until [Cache.Import] returns.
func (c *Cache) ExpectImport() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.arrivals = map[Label]*arrival{}
	c.importing.Store(true)
}

// expect runs under the lock, for an object that has just been opened.
func (o *Object) expect(label Label) {
	c := o.cache
	if c.arrivals == nil {
		return
	}
	if c.arrivals[label] == nil {
		c.arrivals[label] = &arrival{changed: map[int64]struct{}{}}
	}
	o.arrival = c.arrivals[label]
	o.arrival.object = o
}

// outdateArrivals keeps old copies of some pages from being imported. The caller
// has a claim on them, and does not hold the lock.
func (o *Object) outdateArrivals(pages span) {
	if c := o.cache; c.importing.Load() {
		c.mu.Lock()
		defer c.mu.Unlock()
		o.arrival.outdate(pages)
	}
}

// outdate does nothing on a nil arrival.
func (a *arrival) outdate(pages span) {
	const longest = 4096
	switch {
	case a == nil || a.changed == nil:
	case pages.len() > longest:
		a.changedSpans = append(a.changedSpans, pages)
	default:
		for page := pages.first; page < pages.end; page++ {
			a.changed[page] = struct{}{}
		}
	}
}

func (a *arrival) isOutdated(page int64) bool {
	_, changed := a.changed[page]
	return changed || slices.ContainsFunc(a.changedSpans, func(s span) bool { return s.has(page) })
}

// Import reads what [Cache.Export] wrote, while the cache is in use. partitions
// are in the same order, and may be nil. It takes pages only while there is free
// memory, and none if the page size differs.
func (c *Cache) Import(r io.Reader, partitions []*Partition) error {
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, a := range c.arrivals {
			*a = arrival{}
		}
		c.arrivals = nil
		c.importing.Store(false)
	}()
	read := func(value any) error { return binary.Read(r, binary.LittleEndian, value) }
	var header moveHeader
	if err := read(&header); err != nil {
		return err
	}
	sizes := make([]movedPartition, len(partitions))
	if int(header.Partitions) != len(sizes) || header.PageSize == 0 || header.PageSize > maxPageSize {
		return errBadImport
	}
	if err := read(sizes); err != nil {
		return err
	}
	c.adoptSizes(partitions, sizes)
	buffer := make([]byte, moveBatch)
	for {
		var count uint32
		if err := read(&count); err != nil || count == 0 {
			return err
		}
		if count > moveBatch/header.PageSize {
			return errBadImport
		}
		pages, data := make([]movedPage, count), buffer[:count*header.PageSize]
		if err := read(pages); err != nil {
			return err
		}
		if _, err := io.ReadFull(r, data); err != nil {
			return err
		}
		c.mu.Lock()
		for i, page := range pages {
			if int(header.PageSize) == c.pageSize && int(page.Partition) < len(partitions) && c.pool.Free() > 0 {
				partitions[page.Partition].importPage(page.Label, page.Page, data[i<<c.pageShift:])
			}
		}
		c.mu.Unlock()
	}
}

var errBadImport = errors.New("the stream is not an export of these partitions")

func (c *Cache) adoptSizes(partitions []*Partition, sizes []movedPartition) {
	c.mu.Lock()
	defer c.mu.Unlock()
	shares := map[int]partition.Partition{}
	for i, p := range partitions {
		if p != nil && !p.closed {
			shares[p.id] = partition.Partition{Target: int(sizes[i].Target >> c.pageShift), State: partition.State(sizes[i].State)}
		}
	}
	c.pool.Adopt(shares)
}

// importPage runs under the lock, which it releases while it copies. The
// partition may be nil.
func (p *Partition) importPage(label Label, page int64, data []byte) {
	if p == nil || p.closing || p.droppedInImport {
		return
	}
	c := p.cache
	a := c.arrivals[label]
	switch {
	case a != nil && a.isOutdated(page):
	case a != nil && !a.object.closed():
		o := a.object
		if _, cached := o.find(page); !cached && o.partition == p && page<<c.pageShift < o.Size() && o.firstClaimOn(span{page, page + 1}) == nil {
			o.insert(page, data, policy.Read)
		}
	default:
		p.importToShelf(label, page, data)
	}
}

func (p *Partition) importToShelf(label Label, page int64, data []byte) {
	c := p.cache
	id, shelvedAlready := c.shelf.byLabel[label]
	if !shelvedAlready {
		id = c.newObjectID()
	}
	standIn := Object{cache: c, partition: p, id: id}
	if _, cached := standIn.find(page); cached || shelvedAlready && int(c.shelf.byID[id].partition) != p.id {
		return
	}
	// The entry counts the page first, since to admit it may evict its last other.
	c.shelf.put(id, shelved{label: label, partition: int32(p.id), resident: c.shelf.byID[id].resident + 1})
	if f, ok := standIn.admit(page, policy.Read); ok {
		c.overwrite(f, data)
	} else {
		c.shelf.forgetPage(id)
	}
}
