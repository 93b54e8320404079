package cache

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"
)

const page = defaultPageSize

var errInjected = errors.New("injected failure")

type call struct{ off, length int64 }

// memStore is a fixed-size store that logs its calls, and can be slowed,
// stalled or failed.
type memStore struct {
	mu            sync.Mutex
	data          []byte
	reads, writes []call
	flushes       int
	delay         time.Duration
	stall         chan struct{} // calls return only once it is closed
	err           error
}

func newMemStore(size int) *memStore { return &memStore{data: randomBytes(uint64(size), size)} }

func randomBytes(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}

// do acts at once but returns late, which is what makes a read go stale.
func (s *memStore) do(act func()) error {
	s.mu.Lock()
	err, delay, stall := s.err, s.delay, s.stall
	if err == nil {
		act()
	}
	s.mu.Unlock()
	time.Sleep(delay)
	if stall != nil {
		<-stall
	}
	return err
}

func (s *memStore) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *memStore) ReadAt(p []byte, off int64) (n int, err error) {
	err = s.do(func() {
		s.reads = append(s.reads, call{off, int64(len(p))})
		n = copy(p, s.data[min(off, int64(len(s.data))):])
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (s *memStore) WriteAt(p []byte, off int64) (n int, err error) {
	err = s.do(func() {
		s.writes = append(s.writes, call{off, int64(len(p))})
		n = copy(s.data[off:], p)
	})
	return n, err
}

func (s *memStore) Flush() error { return s.do(func() { s.flushes++ }) }

func (s *memStore) Trim(off, length int64) error {
	return s.do(func() { clear(s.data[off : off+length]) })
}

func (s *memStore) contents() (data []byte) {
	s.set(func() { data = slices.Clone(s.data) })
	return data
}

func (s *memStore) calls() (reads, writes []call) {
	s.set(func() { reads, writes = slices.Clone(s.reads), slices.Clone(s.writes) })
	return reads, writes
}

type tester interface {
	Helper()
	Cleanup(func())
	Fatalf(format string, args ...any)
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func newCache(t tester, config Config) *Cache {
	t.Helper()
	c, err := New(config)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func open(t tester, c *Cache, config PartitionConfig, store Store, size int) *Object {
	t.Helper()
	p, err := c.AddPartition(config)
	must(t, err)
	o, err := p.Open(store, int64(size))
	must(t, err)
	return o
}

// front puts a store of so many pages behind a cache of so many.
func front(t testing.TB, cachePages, storePages int, config PartitionConfig) (*Object, *memStore) {
	t.Helper()
	store := newMemStore(storePages * page)
	return open(t, newCache(t, Config{Size: int64(cachePages) * page}), config, store, len(store.data)), store
}

func read(t tester, o *Object, off int64, length int) []byte {
	t.Helper()
	p := make([]byte, length)
	_, err := o.ReadAt(p, off)
	must(t, err)
	return p
}

func write(t tester, o *Object, off int64, p []byte) {
	t.Helper()
	_, err := o.WriteAt(p, off)
	must(t, err)
}

func wantBytes(t tester, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		at := 0
		for at < min(len(got), len(want)) && got[at] == want[at] {
			at++
		}
		t.Fatalf("%s: %d bytes differ from the %d wanted, first at %d", what, len(got), len(want), at)
	}
}

// checkInvariants compares the index, the frames, the policy and the counts of
// a cache that nobody is using.
func checkInvariants(t tester, c *Cache) {
	t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	resident, dirtyPages := map[*Object]int{}, 0
	for f := range c.framesInUse {
		header := &c.frames[f]
		if !header.is(live) {
			continue
		}
		o := c.objects[header.object]
		resident[o]++
		if found, ok := o.find(header.page); !ok || int(found) != f {
			t.Fatalf("frame %d is not in the index", f)
		}
		if _, listed := o.dirty[header.page]; listed != header.is(dirty) {
			t.Fatalf("frame %d: listed as dirty: %v, but its flag differs", f, listed)
		} else if listed {
			dirtyPages++
		}
		if len(o.claims) == 0 && header.is(pinCount|locked) {
			t.Fatalf("frame %d is still pinned or locked", f)
		}
	}
	for p := range c.partitions {
		total := 0
		for o := range p.objects {
			if o.resident != resident[o] {
				t.Fatalf("an object counts %d pages and has %d", o.resident, resident[o])
			}
			total += o.resident
		}
		if counted := c.pool.Status(p.id).Resident; counted != total {
			t.Fatalf("the policy counts %d pages in a partition that has %d", counted, total)
		}
	}
	if dirtyPages != c.dirtyPages {
		t.Fatalf("%d pages are dirty and %d counted", dirtyPages, c.dirtyPages)
	}
}
