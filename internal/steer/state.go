package steer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/bypath"
	"github.com/ballastcache/ballast/internal/steer/pagecache"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// The time between saves doubles from firstSave up to longestSave.
	firstSave   = 5 * time.Second
	longestSave = 5 * time.Minute
	// lastSaveWait is how long a stop waits for the last save.
	lastSaveWait = 3 * time.Second
	// A cost that rests on fewer reads does not replace the saved one.
	leastReadsForCost = 256
)

// state is `--state DIR`. It saves the extents that the policy keeps, and loads
// them when their file system is next seen.
type state struct {
	steerer *Steerer
	dir     string

	// restored has the devices whose files may be replaced, since they have been
	// loaded. An evictor stands for one mounting of a device.
	mu       sync.Mutex
	restored map[*evictor]activity
}

// activity differs if a device's extents may have changed.
type activity struct {
	misses uint64
	wanted int64
}

func (s *Steerer) startState(dir string) error {
	if dir == "" {
		return nil
	}
	if err := cmp.Or(os.MkdirAll(dir, 0o700), unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS)); err != nil {
		return fmt.Errorf("cannot keep the state in %s: %w; give --state a directory that the daemon may write", dir, err)
	}
	st := &state{steerer: s, dir: dir, restored: map[*evictor]activity{}}
	saved := make(chan struct{})
	go st.restoreAsMounted()
	go func() {
		defer close(saved)
		for interval, stopping := firstSave, false; !stopping; interval = min(2*interval, longestSave) {
			stopping = !st.wait(interval)
			st.saveAll()
		}
	}()
	s.closers = append(s.closers, func() {
		select {
		case <-saved:
		case <-time.After(lastSaveWait):
			s.log.Warn("the state was not saved in time, so the last one stays", "state", dir)
		}
	})
	return nil
}

// wait reports false if the daemon is stopping.
func (st *state) wait(duration time.Duration) bool {
	select {
	case <-st.steerer.done:
		return false
	case <-time.After(duration):
		return true
	}
}

// mounted is a device at one moment.
type mounted struct {
	mounts  []mount
	evictor *evictor
	file    string
	cost    time.Duration
	// reads is how many the cost rests on.
	reads    uint64
	activity activity
}

// devices returns those that have been restored, or those that have not.
func (st *state) devices(restored bool) (chosen []mounted) {
	s := st.steerer
	s.mu.Lock()
	defer s.mu.Unlock()
	st.mu.Lock()
	defer st.mu.Unlock()
	present := map[*evictor]activity{}
	for _, d := range s.devices {
		if !d.canDrop() {
			continue
		}
		saved, done := st.restored[d.evictor]
		if done {
			present[d.evictor] = saved
		}
		now := activity{d.share.missedExtents, d.share.wanted}
		if done == restored && (!done || now != saved && now.wanted > 0) {
			chosen = append(chosen, mounted{s.mountsOf(d), d.evictor, stateFileOf(st.dir, d.point), d.weighted(d.price.latency()), d.price.seen.count, now})
		}
	}
	st.restored = present
	return chosen
}

func (st *state) note(d mounted, saved activity) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.restored[d.evictor] = saved
}

func (st *state) saveAll() {
	for _, d := range st.devices(true) {
		if err := st.save(d); err != nil {
			st.steerer.log.Warn("cannot save the state", "device", d.mounts[0].name, "error", err)
		} else {
			st.note(d, d.activity)
		}
	}
}

// kept is the pages from first up to end of an extent that the policy keeps.
type kept struct {
	inode      pagecache.Inode
	index      uint32
	first, end uint8
}

func (st *state) save(d mounted) error {
	var extents []kept
	err := d.mounts[0].locked(func(m *model, s *share) {
		extents = make([]kept, 0, s.frames)
		for _, e := range m.extents.all {
			if pages := uint16(e.wanted); int(e.partition) == s.partition && !e.isVictim() {
				extents = append(extents, kept{e.inode, e.index, uint8(bits.TrailingZeros16(pages)), uint8(bits.Len16(pages))})
			}
		}
	})
	names := d.mounts[0].namer()
	if err != nil || len(names.mounts) == 0 {
		return nil // It has been unmounted, and its last state stays.
	}
	slices.SortFunc(extents, func(a, b kept) int { return cmp.Or(cmp.Compare(a.inode, b.inode), cmp.Compare(a.index, b.index)) })
	if d.reads < leastReadsForCost {
		d.cost = cmp.Or(savedCost(d.file), d.cost)
	}
	return writeState(d.file, d.cost, func(add func(string, []byteRange)) {
		var ranges []byteRange
		for i, e := range extents {
			start := int64(e.index) * extentBytes
			next := byteRange{start + int64(e.first)*pageBytes, start + int64(e.end)*pageBytes}
			if last := len(ranges) - 1; last >= 0 && ranges[last].end == next.start {
				ranges[last].end = next.end
			} else {
				ranges = append(ranges, next)
			}
			if i+1 == len(extents) || extents[i+1].inode != e.inode || len(ranges) == rangesPerLine {
				if _, in, path, ok := names.name(e.inode); ok {
					add(filepath.Join(in.point, path), ranges)
				}
				ranges = ranges[:0]
			}
		}
	})
}

// restoreAsMounted loads each device's state once it is mounted, slowest first.
func (st *state) restoreAsMounted() {
	for running := true; running; running = st.wait(time.Second) {
		waiting := st.devices(false)
		for i := range waiting {
			waiting[i].cost = savedCost(waiting[i].file)
		}
		slices.SortStableFunc(waiting, func(a, b mounted) int { return cmp.Compare(b.cost, a.cost) })
		for _, d := range waiting {
			st.restore(d)
		}
	}
}

// restore loads a device's saved ranges while there is memory to spare for them.
func (st *state) restore(d mounted) {
	s, began, loaded := st.steerer, time.Now(), int64(0)
	log, pacer := s.log.With("device", d.mounts[0].name), bypath.NewPacer(d.mounts[0])
	_, err := readState(d.file, func(path string, ranges []byteRange) bool {
		file := openSaved(d.mounts, path)
		if file == nil {
			return s.working.Err() == nil
		}
		defer file.Close()
		for _, r := range ranges {
			for at := r.start; at < min(r.end, file.file.Size); at += size.MiB {
				if !st.hasRoom(file) || pacer.Load(s.working, file, at, min(at+size.MiB, r.end), func(bytes int64) { loaded += bytes }) != nil {
					return s.working.Err() == nil
				}
			}
		}
		return true
	})
	switch {
	case s.working.Err() != nil:
		return // What has been loaded so far must not replace the whole.
	case err == nil:
		log.Info("warmed the saved state", "loaded", size.Format(loaded), "took", time.Since(began).Round(time.Millisecond))
	case !errors.Is(err, fs.ErrNotExist):
		log.Warn("cannot use the saved state, which the next save replaces", "file", d.file, "error", err)
	}
	st.note(d, activity{})
}

// openSaved returns nil if the file has gone or cannot be opened.
func openSaved(mounts []mount, path string) *openFile {
	for _, m := range mounts {
		if below, within := strings.CutPrefix(path+"/", strings.TrimSuffix(m.point, "/")+"/"); within {
			if file, err := m.open(filepath.Clean(below)); err == nil {
				return file
			}
		}
	}
	return nil
}

// hasRoom reports whether more of a file can be loaded at no other page's expense.
func (st *state) hasRoom(file *openFile) (room bool) {
	s := st.steerer
	_ = file.locked(func(_ *model, share *share) { // A file system that has gone has none.
		var wanted int64
		for _, d := range s.devices {
			wanted += d.share.wanted * pageBytes
		}
		limit := int64(file.device.config.Max)
		// After a restart of the daemon alone, the pages are still cached.
		isCached := file.file.CachedPages >= pagesIn(file.file.Size)
		room = wanted < s.budget.bytes && (limit == 0 || share.wanted*pageBytes < limit) && (isCached || s.domain.Free() > s.budget.headroom+size.MiB)
	})
	return room
}
