package tier

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	page   = 4 * size.KiB
	sector = 512
	// slowRead is far above a read of memory, however busy the machine is.
	slowRead = time.Millisecond
)

var errPowerCut = errors.New("the power is off")

func must(tb testing.TB, errs ...error) {
	tb.Helper()
	if err := errors.Join(errs...); err != nil {
		tb.Fatal(err)
	}
}

// medium is a disk in memory, with a write cache that a power cut empties.
type medium struct {
	mu       sync.Mutex
	data     []byte
	unsynced []write // over durable, in order
	durable  []byte
	off      bool
	fault    func(writes bool) error
	writes   []int // their lengths
}

type write struct {
	off  int64
	data []byte
}

func newMedium(data []byte) *medium { return &medium{data: data, durable: bytes.Clone(data)} }

func (m *medium) use(writes bool, do func()) error {
	m.mu.Lock()
	fault := m.fault
	m.mu.Unlock()
	if fault != nil {
		if err := fault(writes); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.off {
		return errPowerCut
	}
	do()
	return nil
}

func (m *medium) setFault(fault func(writes bool) error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault = fault
}

func (m *medium) ReadAt(p []byte, off int64) (n int, err error) {
	err = m.use(false, func() { n = copy(p, m.data[off:]) })
	return n, err
}

func (m *medium) WriteAt(p []byte, off int64) (n int, err error) {
	err = m.use(true, func() {
		n = copy(m.data[off:], p)
		m.unsynced, m.writes = append(m.unsynced, write{off, bytes.Clone(p)}), append(m.writes, n)
	})
	return n, err
}

func (m *medium) Flush() error {
	return m.use(true, func() {
		for _, w := range m.unsynced {
			copy(m.durable[w.off:], w.data)
		}
		m.unsynced = nil
	})
}

func (m *medium) Close() error { return nil }

func (m *medium) turnOff() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.off = true
}

// afterPowerCut returns the medium with each unsynced write kept, dropped or torn.
func (m *medium) afterPowerCut(random *rand.Rand) *medium {
	data := bytes.Clone(m.durable)
	for _, w := range m.unsynced {
		fate := random.IntN(4)
		for i := 0; i < len(w.data) && fate > 0; i += sector {
			if fate > 1 || random.IntN(2) == 0 {
				copy(data[w.off+int64(i):], w.data[i:min(i+sector, len(w.data))])
			}
		}
	}
	return newMedium(data)
}

// source is a slow store that counts its reads.
type source struct {
	*medium
	delay time.Duration
	read  atomic.Int64
}

func newSource(length int, seed byte, delay time.Duration) *source {
	return &source{medium: newMedium(testenv.RandomBytes(length, seed)), delay: delay}
}

func (s *source) ReadAt(p []byte, off int64) (int, error) {
	time.Sleep(s.delay)
	s.read.Add(int64(len(p)))
	return s.medium.ReadAt(p, off)
}

// rig is a small cache over a tier whose files are in memory.
type rig struct {
	*Tier
	t           *testing.T
	cache       *cache.Cache
	data, index *medium
	logged      logBuffer
	stop        func()
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) has(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Contains(b.text.String(), text)
}

func newRig(t *testing.T, config Config) *rig {
	return startRig(t, config, newMedium(make([]byte, config.Size)), newMedium(make([]byte, recordOffset(segmentID(segmentsIn(config.Size))))))
}

func startRig(t *testing.T, config Config, data, index *medium) *rig {
	r := &rig{t: t, data: data, index: index}
	config.Dir, config.PageSize, config.Log = t.TempDir(), page, slog.New(slog.NewTextHandler(&r.logged, nil))
	config.wrap = func(name string, opened file) file {
		opened.Close()
		return map[string]*medium{dataName: data, indexName: index}[name]
	}
	var err error
	r.Tier, err = Open(config)
	must(t, err)
	r.cache, err = cache.New(cache.Config{Size: 256 * size.KiB})
	must(t, err)
	r.stop = sync.OnceFunc(func() {
		r.cache.Close()
		r.Close()
	})
	t.Cleanup(r.stop)
	return r
}

func (r *rig) awaitLog(text string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the log to say "+text, func() bool { return r.logged.has(text) })
}

func (r *rig) awaitState(state string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the tier to be "+state, func() bool { return r.Status().State == state })
}

// awaitSaved waits until the index file lists every block that it may.
func (r *rig) awaitSaved() {
	r.t.Helper()
	testenv.Eventually(r.t, "the tier to be saved", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, e := range r.entries {
			if e.flags&(live|unflushed|flushing) == live && e.flags != live|recorded && !r.byPartition[e.share].volatile {
				return false
			}
		}
		r.index.mu.Lock()
		defer r.index.mu.Unlock()
		return r.loaded && len(r.dirty) == 0 && !r.sealsChanged && !r.marksChanged && len(r.index.unsynced) == 0
	})
}

// testDisk is a disk of a rig.
type testDisk struct {
	*Device
	t         *testing.T
	source    *source
	partition *cache.Partition
	pages     *cache.Object
}

func (r *rig) open(s *source, readAhead bool) *testDisk {
	d := &testDisk{t: r.t, source: s}
	var err error
	d.partition, err = r.cache.AddPartition(cache.PartitionConfig{NoReadAhead: !readAhead})
	must(r.t, err)
	d.pages, err = d.partition.Open(s, int64(len(s.data)))
	must(r.t, err)
	return d
}

func (r *rig) addDisk(s *source, c Disk) *testDisk {
	d := r.open(s, false)
	c.Name, c.Pages = cmp.Or(c.Name, c.Source), d.pages
	d.Device = r.AddDisk(c)
	r.t.Cleanup(d.Close)
	return d
}

func (r *rig) addExclusive(name string, s *source) *testDisk {
	r.awaitState(StateOK)
	return r.addDisk(s, Disk{Source: name, Exclusive: true})
}

// check reads a range, which must match the source.
func (d *testDisk) check(off, length int) {
	d.t.Helper()
	length = min(length, len(d.source.data)-off)
	got := make([]byte, length)
	if _, err := d.pages.ReadAt(got, int64(off)); err != nil && !errors.Is(err, io.EOF) {
		d.t.Fatal(err)
	}
	d.source.mu.Lock()
	defer d.source.mu.Unlock()
	if !bytes.Equal(got, d.source.data[off:][:length]) {
		d.t.Fatalf("the %d bytes at %d differ from the source's", length, off)
	}
}

// checkAll reads everything past the cache, and returns how much the source supplied.
func (d *testDisk) checkAll() int64 {
	d.t.Helper()
	d.partition.Drop()
	before := d.source.read.Load()
	for off := 0; off < len(d.source.data); off += 128 * size.KiB {
		d.check(off, 128*size.KiB)
	}
	return d.source.read.Load() - before
}

func (d *testDisk) warm() {
	d.t.Helper()
	testenv.Eventually(d.t, "the tier to hold the disk", func() bool { return d.checkAll() == 0 })
}

func inodeOf(t *testing.T, path string) uint64 {
	info, err := os.Stat(path)
	must(t, err)
	return info.Sys().(*syscall.Stat_t).Ino
}
