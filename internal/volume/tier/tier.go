// Package tier keeps clean pages on a fast disk, below the cache and above the
// peers and the sources. Losing or deleting it loses nothing.
//
// It stores blocks of 32 KiB in a log of 1 MiB segments. Package policy decides
// which blocks stay. Once most of a segment is dead, its live blocks are copied
// to the head of the log and it is used again, so the data file sees only long
// writes. An index file has one record for each segment.
//
// Nothing that is read from the tier is trusted. A block is served only if it
// matches checksums that cover its bytes, its place in its object, and the
// object's name, which includes its version. So a crash may leave any mix of
// old and new in both files. The one write that must be durable is a revocation:
// before Ballast changes a source, the index stops listing a disk's old bytes, or
// marks the file (see marks.go).
package tier

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/internal/storage/health"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume/tier/admission"
)

const (
	// MinSize is the smallest tier.
	MinSize = 8 * size.MiB
	// MaxSize is the largest.
	MaxSize = 32 * size.TiB

	// A block costs about 90 bytes of RAM, so this is the smallest block that
	// keeps the index under 0.3% of the tier.
	minBlockSize = 32 * size.KiB
	segmentSize  = size.MiB
	// One segment in spareShare holds dead blocks, so that cleaning copies little.
	spareShare = 8
	minSpare   = 4

	// tickInterval bounds how long a block waits to be written, and then indexed.
	tickInterval = 250 * time.Millisecond
	// loadWait is how long Open waits for the index, which a small tier loads at once.
	loadWait = 20 * time.Millisecond
	// closeWait is how long Close waits for a tier that has hung.
	closeWait = 5 * time.Second
)

// Config describes a tier.
type Config struct {
	// Dir holds the tier's two files. It is created if need be.
	Dir string
	// Size bounds the two files together.
	Size int64
	// Budget bounds the bytes written in any 24 hours. Zero is [DefaultBudget].
	Budget int64
	// PageSize is the cache's.
	PageSize int
	// Policy divides the space among the devices.
	Policy string
	Log    *slog.Logger

	wrap func(name string, f file) file // for tests
}

// Tier is one directory on a fast disk. It is safe for concurrent use.
type Tier struct {
	config     Config
	blockSize  int64
	slotSize   int64 // of a block in the data file
	perSegment int
	files      *files
	health     *health.Monitor
	started    time.Time

	wakeWriter, wakeIndexer chan struct{}
	stop                    chan struct{}
	writerDone, indexerDone chan struct{}

	// mu guards the rest, and the state of every [Device]. It is never held
	// across I/O, or while the cache is called.
	mu sync.Mutex
	index
	log
	persistence
	marks
	speed  speed
	wear   wear
	recent admission.Recent
	// readErr and writeErr are set while the data file fails.
	readErr, writeErr error
	damagedBlocks     uint64
}

// Open starts a tier, and loads its index in the background.
func Open(config Config) (*Tier, error) {
	config.Budget = cmp.Or(config.Budget, DefaultBudget(config.Size))
	t := &Tier{
		config: config, blockSize: int64(max(minBlockSize, config.PageSize)), started: time.Now(),
		health:     health.New(config.Log.With("tier", config.Dir)),
		wakeWriter: make(chan struct{}, 1), wakeIndexer: make(chan struct{}, 1),
		stop: make(chan struct{}), writerDone: make(chan struct{}), indexerDone: make(chan struct{}),
	}
	t.perSegment, t.slotSize = int(segmentSize/t.blockSize), t.blockSize/cellData*cellSize
	segments := segmentsIn(config.Size)
	pool, err := policy.New(policy.Config{Name: config.Policy, Frames: (segments - spareOf(segments)) * t.perSegment})
	if err != nil {
		return nil, err
	}
	t.index = newIndex(pool, segments, t.perSegment)
	t.staging = map[segmentID]*batch{}
	t.persistence, t.marked = newPersistence(), map[tag]int{}
	t.recent = admission.NewRecent(len(t.entries))
	if t.files, err = openFiles(config, segments); err != nil {
		return nil, err
	}
	if err := t.loadHeader(); err != nil {
		t.files.close()
		return nil, err
	}
	loaded := make(chan struct{})
	go t.runIndexer(loaded)
	go t.runWriter()
	go t.runProbe()
	select {
	case <-loaded:
	case <-time.After(loadWait):
	}
	return t, nil
}

// Shape returns how many bytes of live blocks a tier holds, and the size of a block.
// It fails for a size that no tier can have.
func Shape(bytes, pageSize int64) (capacity, blockSize int64, err error) {
	if bytes < MinSize || bytes > MaxSize {
		return 0, 0, fmt.Errorf("a tier cannot be %s: give --tier-size from %s to %s, with its unit", size.Format(bytes), size.Format(MinSize), size.Format(MaxSize))
	}
	segments := segmentsIn(bytes)
	return int64(segments-spareOf(segments)) * segmentSize, max(minBlockSize, pageSize), nil
}

func segmentsIn(bytes int64) int {
	return int((bytes - headerSize - probeSize) / (storedSegment + recordSize))
}

func spareOf(segments int) int { return max(minSpare, segments/spareShare) }

// Close writes what is pending and unlocks the tier. Close its devices first. The
// tier may be nil.
func (t *Tier) Close() {
	if t == nil {
		return
	}
	close(t.stop)
	closed := make(chan struct{})
	go func() {
		<-t.indexerDone
		t.files.close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(closeWait):
		t.config.Log.Warn("the tier does not answer, so its latest blocks are not saved", "tier", t.config.Dir)
	}
}

func wake(worker chan struct{}) {
	select {
	case worker <- struct{}{}:
	default:
	}
}

// The values of [Status.State].
const (
	StateOK      = "ok"
	StateLoading = "loading"
	// StateReadOnly serves what it has, and takes no more.
	StateReadOnly = "read-only"
	StateBypassed = "bypassed"
)

// Status describes a tier as it is now.
type Status struct {
	State string
	// Problems gives the cause and the cure of each thing that is wrong.
	Problems []string
	// Capacity is the part of the size that can hold live blocks.
	Size, Capacity, Used int64
	// Latency is the measured time to read one block.
	Latency time.Duration
	// Written counts the bytes of the last 24 hours, against Budget.
	Written, Budget int64
	DamagedBlocks   uint64
}

// Status never waits for the tier's disk.
func (t *Tier) Status() Status {
	problems := t.health.Report().Problems
	t.mu.Lock()
	defer t.mu.Unlock()
	frames := len(t.slotOf)
	s := Status{
		State: StateOK, Problems: problems,
		Size: t.config.Size, Capacity: int64(frames) * t.blockSize, Used: int64(frames-t.pool.Free()) * t.blockSize,
		Latency: t.speed.timeFor(t.blockSize, t.blockSize), Written: t.wear.total(time.Now()), Budget: t.config.Budget,
		DamagedBlocks: t.damagedBlocks,
	}
	switch {
	case t.readErr != nil:
		s.State = StateBypassed
	case !t.loaded:
		s.State = StateLoading
	case t.writeErr != nil || t.indexErr != nil || t.wear.spent:
		s.State = StateReadOnly
	}
	return s
}

// Failing reports whether the tier's disk fails or stalls. The tier may be nil.
func (t *Tier) Failing() bool {
	if t == nil {
		return false
	}
	stalled := t.health.Report().State == health.Stalled
	t.mu.Lock()
	defer t.mu.Unlock()
	return stalled || t.readErr != nil || t.writeErr != nil || t.indexErr != nil
}

// report keeps the outcome of an operation on the tier's disk in current, and
// logs a change. The caller holds the lock.
func (t *Tier) report(operation string, current *error, err error) {
	if err != nil && *current == nil {
		t.health.Fail(operation, health.WithCure(err, "check its disk and its free space; reads go to the sources meanwhile"))
	} else if err == nil {
		t.health.Recover(operation)
	}
	*current = err
}
