package cache

import (
	"bytes"
	"testing"
)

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
	var stream bytes.Buffer
	if moved, err := old.Export(&stream, oldParts, map[*Object]Label{o: disk}); err != nil || moved != (pages+3)*page {
		t.Fatalf("moved %d bytes (%v)", moved, err)
	}

	c, parts := start()
	c.ExpectImport()
	o = reopen(parts[0], disk, store, pages*page)
	write(t, o, 5*page+1, []byte("changed"))
	must(t, o.Flush())
	must(t, o.Zero(9*page, 2*page, true))
	store.set(func() { clear(store.data[20*page:][:page]) })
	o.Drop(20*page, 1)
	o.Pages().Drop(5) // as an eviction would
	must(t, c.Import(&stream, parts))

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
	var stream bytes.Buffer
	_, err := old.Export(&stream, oldParts, nil)
	must(t, err)
	must(t, c.Import(&stream, parts))
	if target := parts[0].Stats().Target; target != 10*page {
		t.Errorf("the target is %d pages, want 10", target/page)
	}
}
