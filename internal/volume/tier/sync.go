package tier

import (
	"errors"
	"time"
)

// This file syncs the sources of marked files, which ends their marks. A sync writes
// every program's dirty pages on that file system, so it is kept rare.

const (
	// lazySync is how long a mark may stay if it puts no new block at risk. By then,
	// a sync has little left to write.
	lazySync = 40 * time.Second
	// A sync is followed by a rest that is syncShare times as long, at least.
	syncShare = 10
)

// fileSystem is one of those that a directory's files are on. Tier.mu guards it.
type fileSystem struct {
	device  *Device
	id      uint64
	marks   map[tag]*mark
	durable time.Time     // what was written before then has been synced
	ended   time.Time     // when the last sync did
	rest    time.Duration // before the next
	syncing bool          // [fileSystem.syncWhileMarked] runs
	urgent  bool          // a marked file has new blocks
	failing bool
}

// syncWhileMarked ends marks in the background. Those that a closed device leaves
// stay in the index file.
func (fs *fileSystem) syncWhileMarked() {
	t := fs.device.tier
	for last := time.Now(); ; {
		select {
		case <-t.stop:
			return
		case <-time.After(tickInterval):
		}
		t.mu.Lock()
		fs.syncing = len(fs.marks) > 0 && !fs.device.closed
		goOn := fs.syncing
		if goOn && time.Since(fs.ended) >= fs.rest && (fs.urgent || time.Since(last) >= lazySync) {
			fs.sync()
			last = time.Now()
		}
		t.mu.Unlock()
		if !goOn {
			return
		}
	}
}

// restAfter doubles the rest while files keep changing. So files that were copied in
// once are safe at once, and a busy source is synced no more often than by the kernel.
func restAfter(rest, idle, took time.Duration) time.Duration {
	if idle > 2*lazySync {
		rest = 0
	}
	return max(min(2*rest+tickInterval, lazySync), syncShare*took)
}

// sync does nothing unless that would end a mark. The caller holds the lock, which
// is released meanwhile.
func (fs *fileSystem) sync() {
	d, t := fs.device, fs.device.tier
	worthwhile := false
	for _, m := range fs.marks {
		worthwhile = worthwhile || m.writers == 0
	}
	if fs.urgent = false; !worthwhile {
		return
	}
	began := time.Now()
	t.mu.Unlock()
	err := d.directory.sync(fs.id)
	t.mu.Lock()
	fs.rest, fs.ended = restAfter(fs.rest, began.Sub(fs.ended), time.Since(began)), time.Now()
	switch {
	case err == nil:
		fs.endMarks(began)
	case errors.Is(err, errors.ErrUnsupported):
		fs.endMarks(began.Add(-writeBackTime))
	default:
		if !fs.failing {
			d.log.Warn("the source cannot be synced, so the tier forgets the files that have just changed", "error", err)
		}
		// The source may have lost bytes that the tier has, and reports that only once.
		t.killWhere(func(e *entry) bool { return fs.marks[t.tagOf[e.frame]] != nil })
	}
	fs.failing = err != nil && !errors.Is(err, errors.ErrUnsupported)
}
