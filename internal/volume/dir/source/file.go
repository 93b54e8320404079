package source

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Timeout is how long a version is trusted without another look at the file.
const Timeout = time.Second

// ErrChanged fails a read whose bytes might not be those of the file's version.
// It is no failure of the source, and EAGAIN tells the cache so.
var ErrChanged = fmt.Errorf("the file was changed behind the cache: %w", unix.EAGAIN)

var started = time.Now()

// File follows the version of one file for as long as only the daemon changes
// it. After any other change it is stale, and stays so.
//
// It is also the store behind the file's cache object. Changes reach the source
// before the cache is told of them, so WriteAt and Truncate have nothing to do.
type File struct {
	// mu is never held across I/O.
	mu       sync.Mutex
	reader   *Reader // nil while nobody has the file open for reading
	version  Version
	checked  time.Duration // when the version was last confirmed, since started
	changes  uint32        // how many of the daemon's own changes have begun
	doubts   uint32        // how many stats have shown another version
	changing uint16        // how many of them are under way
	setID    bool          // the mode has the set-user-ID or set-group-ID bit
	unlinked bool
	stale    bool
}

// State is a snapshot of a [File].
type State struct {
	Version Version
	// Changes counts the daemon's own changes, including those under way.
	Changes uint32
	// Doubts counts the stats that have shown another version.
	Doubts uint32
	// Changing is set while one of those is under way, and Version lags behind.
	Changing bool
	// SetID is set if the mode has the set-user-ID or set-group-ID bit.
	SetID bool
	// Unlinked is set if the file has no name left.
	Unlinked bool
	Stale    bool
}

// Start begins to follow the file that stat describes.
func (f *File) Start(stat *unix.Statx_t) {
	f.version = VersionOf(stat)
	f.note(stat)
}

// note records what else a stat says. The caller holds mu.
func (f *File) note(stat *unix.Statx_t) {
	f.checked = time.Since(started)
	f.setID, f.unlinked = stat.Mode&(unix.S_ISUID|unix.S_ISGID) != 0, stat.Nlink == 0
}

// State never blocks.
func (f *File) State() State {
	f.mu.Lock()
	defer f.mu.Unlock()
	return State{f.version, f.changes, f.doubts, f.changing > 0, f.setID, f.unlinked, f.stale}
}

// Fresh reports whether the version can be trusted without a look at the source.
func (f *File) Fresh() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return !f.stale && time.Since(started)-f.checked < Timeout
}

// Doubt makes the next use of the file check it first.
func (f *File) Doubt() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.checked = -Timeout
}

// MarkStale says that the cached pages may no longer be the file's.
func (f *File) MarkStale() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stale = true
}

// Confirm reports whether a stat that was just made shows the version. If not,
// the file stops being fresh: whoever sees that stat must not read older bytes.
// It does not turn stale, since the stat may have raced with an own change.
func (f *File) Confirm(stat *unix.Statx_t) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.version != VersionOf(stat) {
		f.checked = -Timeout
		f.doubts++
		return false
	}
	return !f.stale
}

// Check marks the file stale if someone else has changed it. With force, a
// network file system asks its server instead of using the attributes it has cached.
func (f *File) Check(fd int, force bool) error {
	before := f.State()
	if before.Changing {
		return nil // That change has made its own check.
	}
	var stat unix.Statx_t
	err := statFile(fd, force, &stat)
	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil {
		f.stale = true
	} else if f.changes == before.Changes {
		f.stale = f.stale || f.version != VersionOf(&stat)
		if f.note(&stat); f.doubts != before.Doubts { // That stat may be the later one.
			f.checked = -Timeout
		}
	}
	return err
}

func statFile(fd int, force bool, stat *unix.Statx_t) error {
	flags := unix.AT_EMPTY_PATH
	if force {
		flags |= unix.AT_STATX_FORCE_SYNC
	}
	return unix.Statx(fd, "", flags, VersionMask, stat)
}

// Change runs one of the daemon's own changes, and adopts the version that it
// leaves. It asks the server first, or that version could hide another host's
// change. A stale file has nothing to adopt, and is spared both looks.
func (f *File) Change(fd int, change func() error) error {
	if !f.State().Stale {
		_ = f.Check(fd, true) // A failure marks the file stale.
	}
	f.mu.Lock()
	f.changes++
	f.changing++
	stale := f.stale
	f.mu.Unlock()

	err := change()

	var stat unix.Statx_t
	stale = stale || statFile(fd, false, &stat) != nil
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changing--
	f.stale = f.stale || stale
	// Changes that overlap can end in any order.
	if now := VersionOf(&stat); !stale && now.Ctime >= f.version.Ctime {
		f.version = now
		f.note(&stat)
	}
	return err
}

// NoteEarlierChange counts a change that the daemon made before a restart.
func (f *File) NoteEarlierChange() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changes++
}

// SetReader gives the file the descriptor that its misses are read through.
func (f *File) SetReader(r *Reader) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.reader = r
}

// ReadAt fails unless the file still has its version afterwards, so that the
// pages of two versions never mix.
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	f.mu.Lock()
	r := f.reader
	f.mu.Unlock()
	if r == nil {
		return 0, errors.Join(os.ErrClosed, unix.EAGAIN)
	}
	n, err := r.ReadAt(p, off)
	// A direct read can return newer bytes than cached attributes describe.
	if err := r.Control(func(fd int) error { return f.Check(fd, true) }); err != nil {
		return 0, err
	}
	// The file ends early if the daemon has just truncated it.
	if f.State().Stale || n < len(p) && errors.Is(err, io.EOF) {
		return 0, ErrChanged
	}
	return n, err
}

// WriteAt accepts bytes that the source already has.
func (*File) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }

// Truncate accepts a size that the source already has.
func (*File) Truncate(int64) error { return nil }
