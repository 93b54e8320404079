package steer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

const (
	// filesPerSecond bounds the work on a stream of small files to about a third
	// of a core. The kernel evicts those that are passed over.
	filesPerSecond = 20_000
	// Dirty pages are tried again until the kernel has written them back.
	dirtyRetry     = 500 * time.Millisecond
	mostDirtyRuns  = 4096
	longestRunSize = 512
	largeFile      = 64 << 20
	// mostFailures is how many files in a row may fail to open before status says so.
	mostFailures = 200
)

// A run is the pages of a file from first up to end.
type run struct {
	inode      pagecache.Inode
	first, end uint64
}

// evictor asks the kernel to drop the clean pages of one file system. It has a
// goroutine of its own, so a file system that hangs holds up no other.
type evictor struct {
	probe   *pagecache.Probe
	opener  opener
	batches chan batch

	pending   atomic.Int64 // pages handed over and not yet dropped
	busySince atomic.Int64 // in Unix nanoseconds, or 0
	hasDirty  atomic.Bool
	// root is the inode at a mount point, until the listing of cached files takes it.
	root    atomic.Uint64
	trouble atomic.Pointer[error]

	files     *rate.Limiter
	dirty     []run
	lastRetry time.Time
	failures  int
}

type batch struct {
	runs   []run
	pages  int64
	mounts []string
}

func startEvictor(probe *pagecache.Probe, fileSystem topology.FileSystem) *evictor {
	e := &evictor{
		probe:   probe,
		opener:  opener{probe: probe, fileSystem: fileSystem.Number, isRemote: fileSystem.Disks == nil},
		batches: make(chan batch, 16),
		files:   rate.NewLimiter(filesPerSecond, filesPerSecond),
	}
	go func() {
		if !e.opener.isRemote && !isFUSE(fileSystem) {
			top, _ := e.opener.describe(fileSystem.Mounts[0])
			e.root.Store(uint64(top.Inode))
		}
		for b := range e.batches {
			e.busySince.Store(time.Now().UnixNano())
			e.work(b)
			e.hasDirty.Store(len(e.dirty) > 0)
			e.pending.Add(-b.pages)
			e.busySince.Store(0)
		}
	}()
	return e
}

// stop does not wait, since the file system may hang.
func (e *evictor) stop() { close(e.batches) }

// busyFor returns how long the batch in hand has taken so far.
func (e *evictor) busyFor() time.Duration {
	if since := e.busySince.Load(); since != 0 {
		return time.Since(time.Unix(0, since))
	}
	return 0
}

func (e *evictor) hasRoom() bool { return len(e.batches) < cap(e.batches) }

// submit needs hasRoom.
func (e *evictor) submit(b batch) {
	e.pending.Add(b.pages)
	e.batches <- b
}

func (e *evictor) work(b batch) {
	runs := b.runs
	if len(e.dirty) > 0 && time.Since(e.lastRetry) > dirtyRetry {
		runs, e.dirty, e.lastRetry = append(runs, e.dirty...), nil, time.Now()
	}
	e.opener.setMounts(b.mounts)
	for runs = joined(runs); len(runs) > 0; {
		n := 1
		for n < len(runs) && runs[n].inode == runs[0].inode {
			n++
		}
		if e.files.Allow() {
			if err := e.evictFile(runs[:n]); err != nil {
				e.trouble.Store(&err)
			}
		}
		runs = runs[n:]
	}
}

// joined sorts runs by file, and makes one of those that touch.
func joined(runs []run) []run {
	slices.SortFunc(runs, func(a, b run) int { return cmp.Or(cmp.Compare(a.inode, b.inode), cmp.Compare(a.first, b.first)) })
	out := runs[:0]
	for _, r := range runs {
		if n := len(out) - 1; n >= 0 && out[n].inode == r.inode && r.first <= out[n].end && r.first < out[n].first+longestRunSize {
			out[n].end = max(out[n].end, r.end)
		} else {
			out = append(out, r)
		}
	}
	return out
}

// evictFile drops runs of one file. It returns only errors that the user can cure.
func (e *evictor) evictFile(runs []run) error {
	file, err := e.probe.Inspect(runs[0].inode)
	if err != nil || file.FileSystem != e.opener.fileSystem || !file.Regular || file.CachedPages == 0 || file.Leased {
		return nil
	}
	// These come first: the answer is fresh, and no descriptor is held if they have to wait.
	for _, mapping := range file.Mappings {
		err = cmp.Or(err, pageOut(mapping, runs))
	}
	// Any close of a file that is being rewritten starts the flush that file systems
	// keep for its writer's close. A large file is being flushed anyway.
	if file.Dirty && file.OpenForWriting && file.Size < largeFile {
		e.retryLater(runs...)
		return err
	}
	descriptor, file, openErr := e.opener.open(file)
	if e.failures++; errors.Is(openErr, unix.EACCES) {
		return errors.New("some of its files cannot be opened: the daemon needs CAP_DAC_READ_SEARCH, and a server must let it read them")
	} else if openErr != nil && e.failures >= mostFailures {
		return errors.New("its files cannot be reached from the daemon's mounts: run it in the host's mount namespace")
	} else if openErr != nil {
		return err // the file has been renamed or removed
	}
	defer unix.Close(descriptor)
	if e.failures > mostFailures {
		e.trouble.Store(nil)
	}
	e.failures = 0
	for _, r := range runs {
		if file.Dirty && mayBeDirty(descriptor, r) {
			e.retryLater(r) // the advice would start to write them
			continue
		}
		_ = unix.Fadvise(descriptor, int64(r.first)*pageBytes, int64(r.end-r.first)*pageBytes, unix.FADV_DONTNEED) // advice may be ignored
	}
	return err
}

func (e *evictor) retryLater(runs ...run) {
	e.dirty = append(e.dirty, runs[:min(len(runs), mostDirtyRuns-len(e.dirty))]...)
}

// mayBeDirty is true if the kernel cannot tell, as before Linux 6.5.
func mayBeDirty(descriptor int, r run) bool {
	var state unix.Cachestat_t
	span := unix.CachestatRange{Off: r.first * uint64(pageBytes), Len: (r.end - r.first) * uint64(pageBytes)}
	return unix.Cachestat(uint(descriptor), &span, &state, 0) != nil || state.Dirty+state.Writeback > 0
}

// pageOut drops pages that one program has mapped, which fadvise leaves alone.
// The kernel keeps those that several programs have mapped.
func pageOut(mapping pagecache.Mapping, runs []run) error {
	const mostRanges = 1024 // IOV_MAX
	var ranges []unix.RemoteIovec
	mappedEnd := mapping.FirstPage + (mapping.End-mapping.Start)/uint64(pageBytes)
	for _, r := range runs {
		if first, end := max(r.first, mapping.FirstPage), min(r.end, mappedEnd); first < end {
			address := mapping.Start + (first-mapping.FirstPage)*uint64(pageBytes)
			ranges = append(ranges, unix.RemoteIovec{Base: uintptr(address), Len: int(end-first) * int(pageBytes)})
		}
	}
	if len(ranges) == 0 {
		return nil
	}
	process, err := unix.PidfdOpen(mapping.Process, 0)
	if err != nil {
		return nil // it has ended
	}
	defer unix.Close(process)
	for some := range slices.Chunk(ranges, mostRanges) {
		_, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE, uintptr(process), uintptr(unsafe.Pointer(&some[0])), uintptr(len(some)), unix.MADV_PAGEOUT, 0, 0)
		if errno == unix.EPERM || errno == unix.EACCES {
			return fmt.Errorf("pages that programs have mapped cannot be dropped (%w): the daemon needs CAP_SYS_NICE, CAP_SYS_PTRACE and CAP_FOWNER", errno)
		}
	}
	return nil
}
