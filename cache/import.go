package cache

import (
	"io"
	"slices"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/partition"
)

// arrivalTimeout is how long a read waits for the exporter before it turns to the store.
const arrivalTimeout = time.Second

// importer is the state of an import; export.go has the protocol. Cache.mu guards it.
type importer struct {
	arrivals map[Label]*arrival
	// asked has every run that was ever wanted, with a channel until its batch is in.
	asked   map[wantedRun]chan struct{}
	unsent  []wantedRun
	stalled bool // a read has waited in vain since the last batch
}

// arrival is what has happened here to some contents whose pages may yet arrive.
// Cache.mu guards it.
type arrival struct {
	label  Label
	object *Object // nil unless the contents are open
	// changed holds pages, and changedSpans the changes that are too long for that.
	changed      map[int64]struct{}
	changedSpans []span
}

// Import prepares the cache for the pages of [Cache.Export], and returns the function
// that receives them while the cache is in use. Until that ends, the objects from
// [Partition.Reopen] ask the exporter for what they miss, and refuse pages that
// they have changed.
//
// partitions are in the exporter's order, and may be nil. Pages that nobody has
// asked for are taken only while there is free memory, and none are if the page
// size differs.
func (c *Cache) Import() (receive func(conn io.ReadWriter, partitions []*Partition) error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.importer = &importer{arrivals: map[Label]*arrival{}, asked: map[wantedRun]chan struct{}{}}
	c.importing.Store(true)
	return c.receive
}

// expect runs under the lock, for an object that has just been opened.
func (o *Object) expect(label Label) {
	in := o.cache.importer
	if in == nil {
		return
	}
	if in.arrivals[label] == nil {
		in.arrivals[label] = &arrival{label: label, changed: map[int64]struct{}{}}
	}
	o.arrival = in.arrivals[label]
	o.arrival.object = o
}

// awaitArrival has the exporter send whatever it has of some pages.
func (o *Object) awaitArrival(pages span) {
	c := o.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	in, step := c.importer, int64(c.runPages())
	if in == nil || in.stalled || o.arrival == nil {
		return
	}
	var waits []chan struct{}
	for first := pages.first / step * step; first < pages.end; first += step {
		run := wantedRun{o.arrival.label, first}
		if _, ok := in.asked[run]; !ok {
			in.asked[run], in.unsent = make(chan struct{}), append(in.unsent, run)
		}
		if arrived := in.asked[run]; arrived != nil {
			waits = append(waits, arrived)
		}
	}
	for _, arrived := range waits {
		c.mu.Unlock()
		select {
		case <-arrived:
			c.mu.Lock()
		case <-time.After(arrivalTimeout):
			c.mu.Lock()
			in.stalled = true
			return
		}
	}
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

func (c *Cache) receive(conn io.ReadWriter, partitions []*Partition) error {
	defer c.endImport()
	var header moveHeader
	if err := readAll(conn, &header); err != nil {
		return err
	}
	sizes := make([]movedPartition, len(partitions))
	if int(header.Partitions) != len(sizes) {
		return errBadMove
	}
	if err := readAll(conn, sizes); err != nil {
		return err
	}
	c.adoptSizes(partitions, sizes)
	if int(header.PageSize) != c.pageSize {
		return writeAll(conn, uint32(wantNothing))
	}
	buffer := make([]byte, (maxWanted+1)*c.runPages()<<c.pageShift)
	wanted, err := c.askForBatch(conn)
	for err == nil {
		var batch batchHeader
		if err := readAll(conn, &batch); err != nil || batch.Pages == 0 {
			return err
		}
		if int(batch.Pages) > len(buffer)>>c.pageShift {
			return errBadMove
		}
		pages, data := make([]movedPage, batch.Pages), buffer[:int(batch.Pages)<<c.pageShift]
		if err := readAll(conn, pages); err != nil {
			return err
		}
		if _, err := io.ReadFull(conn, data); err != nil {
			return err
		}
		answered := wanted
		wanted, err = c.askForBatch(conn) // The exporter prepares it meanwhile.
		c.importBatch(partitions, pages, data, int(batch.Wanted), answered)
	}
	return err
}

func (c *Cache) askForBatch(w io.Writer) ([]wantedRun, error) {
	c.mu.Lock()
	in := c.importer
	wanted := in.unsent[:min(maxWanted, len(in.unsent))]
	in.unsent = in.unsent[len(wanted):]
	c.mu.Unlock()
	return wanted, writeAll(w, uint32(len(wanted)), wanted)
}

// importBatch takes pages, of which the first few answer some runs.
func (c *Cache) importBatch(partitions []*Partition, pages []movedPage, data []byte, few int, answered []wantedRun) {
	c.mu.Lock()
	defer c.mu.Unlock()
	put := func(first, end int) {
		for i := first; i < end; i++ {
			if page := pages[i]; int(page.Partition) < len(partitions) && (i < few || c.pool.Free() > 0) {
				partitions[page.Partition].importPage(page.Label, page.Page, data[i<<c.pageShift:])
			}
		}
	}
	few = min(few, len(pages))
	put(0, few)
	for _, run := range answered {
		close(c.importer.asked[run])
		c.importer.asked[run] = nil
	}
	c.importer.stalled = false
	put(few, len(pages))
}

func (c *Cache) endImport() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, a := range c.importer.arrivals {
		*a = arrival{}
	}
	for _, arrived := range c.importer.asked {
		if arrived != nil {
			close(arrived)
		}
	}
	c.importer = nil
	c.importing.Store(false)
}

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
	a := c.importer.arrivals[label]
	switch {
	case a != nil && a.isOutdated(page):
	case a != nil && !a.object.closed():
		o := a.object
		if _, cached := o.find(page); !cached && o.partition == p && page<<c.pageShift < o.Size() && o.firstClaimOn(span{page, page + 1}) == nil {
			o.insert(page, data, policy.Read)
			c.tellFilled(o.tiers(), span{page, page + 1})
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
