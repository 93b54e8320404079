package cache

import (
	"bytes"
	"testing"
)

// filled is a store whose every byte is the same.
type filled byte

func (f filled) ReadAt(p []byte, _ int64) (int, error) {
	return copy(p, bytes.Repeat([]byte{byte(f)}, len(p))), nil
}

func (filled) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }

func TestShelvedPagesStayUntilTheyAreEvictedOrDropped(t *testing.T) {
	const frames, length = 64, 2 * defaultPageSize
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	c, err := New(Config{Size: frames * defaultPageSize, Policy: "lru"})
	check(err)
	defer c.Close()
	p, err := c.AddPartition(PartitionConfig{NoReadAhead: true})
	check(err)
	visit := func(first, end byte, wantReads uint64) {
		t.Helper()
		before, data := p.Stats().Reads, make([]byte, length)
		for i := first; i < end; i++ {
			o, err := p.Reopen(Label{i}, filled(i), length)
			check(err)
			_, err = o.ReadAt(data, 0)
			if check(err); bytes.Count(data, []byte{i}) != length {
				t.Fatalf("object %d has another's bytes", i)
			}
			if check(o.Shelve(Label{i})); o.ReadCached(data, 0) {
				t.Fatal("a shelved object can still be read")
			}
		}
		if got := p.Stats().Reads - before; got != wantReads {
			t.Fatalf("objects %d to %d took %d reads, want %d", first, end, got, wantReads)
		}
	}
	visit(0, 20, 20)
	visit(0, 20, 0)
	p.Drop()
	visit(0, 200, 200)
	if got := len(c.shelf.byLabel); got != frames/2 {
		t.Errorf("%d objects are shelved, want the %d that have pages", got, frames/2)
	}
	if check(p.Close()); len(c.shelf.byID) != 0 {
		t.Errorf("%d objects outlast their partition", len(c.shelf.byID))
	}
}
