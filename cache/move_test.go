package cache

import (
	"bytes"
	"flag"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
)

// startExport returns the importer's end, and a wait for the bytes that were moved.
func startExport(t *testing.T, c *Cache, partitions []*Partition, labels map[*Object]Label) (conn net.Conn, wait func() int64) {
	conn, theirs := net.Pipe()
	t.Cleanup(func() { conn.Close() })
	moved := make(chan int64, 1)
	go func() {
		defer theirs.Close()
		n, _ := c.Export(theirs, partitions, labels) // The importer fails too.
		moved <- n
	}()
	return conn, func() int64 { return <-moved }
}

// labelled returns a cache with one object, whose label is fixed.
func labelled(t *testing.T, pages int64, store Store, prepare func(*Cache)) (*Cache, []*Partition, *Object) {
	c := newCache(t, Config{Size: pages * page, Policy: "lru"})
	prepare(c)
	p, err := c.AddPartition(PartitionConfig{NoReadAhead: true})
	must(t, err)
	o, err := p.Reopen(Label{1}, store, pages*page)
	must(t, err)
	return c, []*Partition{p}, o
}

// pacedConn sends the importer's requests only when it is let.
type pacedConn struct {
	net.Conn
	beforeRequest func()
}

func (c pacedConn) Write(p []byte) (int, error) {
	c.beforeRequest()
	return c.Conn.Write(p)
}

func TestReadsDuringAnImportHitAndTheExporterShrinksAsMuch(t *testing.T) {
	const pages = 4096
	store := newMemStore(pages * page)
	old, oldParts, o := labelled(t, pages, store, func(*Cache) {})
	random := rand.New(rand.NewPCG(1, 2))
	for _, i := range random.Perm(pages) {
		read(t, o, int64(i)*page, page)
	}
	conn, exported := startExport(t, old, oldParts, map[*Object]Label{o: {1}})
	var receive func(io.ReadWriter, []*Partition) error
	c, parts, o := labelled(t, pages, store, func(c *Cache) { receive = c.Import() })

	// A batch moves only for a read that waits, so the pages cannot all come first.
	var readsDone atomic.Bool
	isAwaited := func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return slices.ContainsFunc(slices.Collect(maps.Values(c.importer.asked)), func(arrived chan struct{}) bool { return arrived != nil })
	}
	received := make(chan error, 1)
	go func() {
		received <- receive(pacedConn{conn, func() {
			for !isAwaited() && !readsDone.Load() {
				runtime.Gosched()
			}
			old.mu.Lock()
			defer old.mu.Unlock()
			for f := pages - old.pool.Free(); f < pages; f++ {
				if old.frames[f].is(live) {
					t.Errorf("frame %d is in use, above a free one", f)
					return
				}
			}
		}}, parts)
	}()
	want := store.contents()
	for range 20 {
		off := random.Int64N(pages) * page
		wantBytes(t, "a page", read(t, o, off, page), want[off:][:page])
	}
	if resident := parts[0].Stats().Resident; resident == pages*page {
		t.Error("the reads waited for every page")
	}
	readsDone.Store(true)
	must(t, <-received)
	wantBytes(t, "the disk", read(t, o, 0, pages*page), want)
	if moved, misses := exported(), parts[0].Stats().Misses; moved != pages*page || misses > 0 {
		t.Errorf("%d bytes moved, and %d pages were missed", moved, misses)
	}
	checkInvariants(t, c)
}

func TestAReadOutlastsAnExporterThatIsSilent(t *testing.T) {
	store := newMemStore(8 * page)
	_, _, o := labelled(t, 8, store, func(c *Cache) { c.Import() })
	wantBytes(t, "the disk", read(t, o, 0, 8*page), store.contents())
}

var recordExport = flag.Bool("record-export", false, "write the fixture of an export that has none yet")

func TestAnExportOfVersion1IsImported(t *testing.T) {
	const fixture = "../testdata/v1/handover-pages.bin"
	var receive func(io.ReadWriter, []*Partition) error
	_, parts, o := labelled(t, 2, filled(0), func(c *Cache) { receive = c.Import() })
	if *recordExport {
		old, oldParts, o := labelled(t, 2, filled(7), func(*Cache) {})
		read(t, o, 0, 2*page)
		var sent bytes.Buffer
		_, err := old.Export(duplex{bytes.NewReader(make([]byte, 8)), &sent}, oldParts, map[*Object]Label{o: {1}})
		must(t, err)
		must(t, os.WriteFile(fixture, sent.Bytes(), 0o644))
	}
	sent, err := os.ReadFile(fixture)
	must(t, err)
	var asked bytes.Buffer
	must(t, receive(duplex{bytes.NewReader(sent), &asked}, parts))
	wantBytes(t, "the requests", asked.Bytes(), make([]byte, 8))
	wantBytes(t, "the pages", read(t, o, 0, 2*page), bytes.Repeat([]byte{7}, 2*page))
}

type duplex struct {
	io.Reader
	io.Writer
}

func TestImportedPagesNeverHideALaterChange(t *testing.T) {
	const pages = 600 // more than a batch
	store := newMemStore(pages * page)
	disk, file := Label{1}, Label{2}
	start := func() (*Cache, []*Partition) {
		c := newCache(t, Config{Size: 2 * pages * page, Policy: "static"})
		first, err := c.AddPartition(PartitionConfig{WriteBack: true, NoReadAhead: true})
		must(t, err)
		second, err := c.AddPartition(PartitionConfig{NoReadAhead: true})
		must(t, err)
		return c, []*Partition{first, second}
	}
	reopen := func(p *Partition, label Label, store Store, size int64) *Object {
		o, err := p.Reopen(label, store, size)
		must(t, err)
		return o
	}
	old, oldParts := start()
	o, closed := reopen(oldParts[0], disk, store, pages*page), reopen(oldParts[1], file, filled(7), 3*page)
	read(t, o, 0, pages*page)
	read(t, closed, 0, 3*page)
	must(t, closed.Shelve(file))
	conn, exported := startExport(t, old, oldParts, map[*Object]Label{o: disk})

	c, parts := start()
	receive := c.Import()
	o = reopen(parts[0], disk, store, pages*page)
	write(t, o, 5*page+1, []byte("changed"))
	must(t, o.Flush())
	must(t, o.Zero(9*page, 2*page, true))
	store.set(func() { clear(store.data[20*page:][:page]) })
	o.Drop(20*page, 1)
	o.Pages().Drop(5) // as an eviction would
	must(t, receive(conn, parts))
	if moved := exported(); moved != (pages+3)*page {
		t.Errorf("moved %d bytes", moved)
	}

	wantBytes(t, "the disk", read(t, o, 0, pages*page), store.contents())
	wantBytes(t, "the file", read(t, reopen(parts[1], file, filled(0), 3*page), 0, 3*page), bytes.Repeat([]byte{7}, 3*page))
	checkInvariants(t, c)
	if misses := parts[0].Stats().Misses; misses != 4 {
		t.Errorf("%d pages were missing, want the 4 that changed", misses)
	}
}

func TestAnImportKeepsThePartitionsSizes(t *testing.T) {
	start := func(limit int64) (*Cache, []*Partition) {
		c := newCache(t, Config{Size: 100 * page})
		first, err := c.AddPartition(PartitionConfig{Max: limit})
		must(t, err)
		second, err := c.AddPartition(PartitionConfig{})
		must(t, err)
		return c, []*Partition{first, second}
	}
	old, oldParts := start(10 * page)
	c, parts := start(0)
	conn, exported := startExport(t, old, oldParts, nil)
	must(t, c.Import()(conn, parts))
	exported()
	if target := parts[0].Stats().Target; target != 10*page {
		t.Errorf("the target is %d pages, want 10", target/page)
	}
}
