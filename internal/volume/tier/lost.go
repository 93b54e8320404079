package tier

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/cache"
)

// reopenWait is how long [Reopen] waits for the tier's disk.
const reopenWait = 2 * time.Second

// Lost stands for a tier that a running daemon has closed and cannot open again.
// Writes no longer revoke its blocks, so they need care until its index is erased.
type Lost struct {
	config Config
	cause  error
	erased atomic.Bool
}

// Reopen is [Open] for a daemon that serves on whatever happens, and returns one of
// its two results. It tries to erase a lost tier's index until stop is closed.
func Reopen(config Config, stop <-chan struct{}) (*Tier, *Lost) {
	lost := &Lost{config: config, cause: fmt.Errorf("it has not answered for %v", reopenWait)}
	opened, failed, abandoned := make(chan *Tier), make(chan error, 1), make(chan struct{})
	go func() {
		if t, err := Open(config); err != nil {
			failed <- err
		} else {
			select {
			case opened <- t:
				return
			case <-abandoned:
				t.Close()
			}
		}
		lost.erase(stop)
	}()
	select {
	case t := <-opened:
		return t, nil
	case lost.cause = <-failed:
	case <-time.After(reopenWait):
		close(abandoned)
	}
	config.Log.Error("the tier is lost until the next restart", "tier", config.Dir, "error", lost.cause)
	return nil, lost
}

// IsErased reports whether no later start can find the tier's blocks. It is true of nil.
func (l *Lost) IsErased() bool { return l == nil || l.erased.Load() }

// Status says what went wrong.
func (l *Lost) Status() Status {
	problem := fmt.Sprintf("cannot open the tier again: %v; mend its disk, and run `ballast restart`", l.cause)
	return Status{State: StateBypassed, Problems: []string{problem}, Size: l.config.Size}
}

func (l *Lost) erase(stop <-chan struct{}) {
	for eraseIndex(l.config.Dir) != nil {
		select {
		case <-stop:
			return
		case <-time.After(time.Second):
		}
	}
	l.erased.Store(true)
}

func eraseIndex(dir string) error {
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer parent.Close()
	if err := os.Remove(filepath.Join(dir, indexName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return parent.Sync()
}

// Guard keeps a disk's writes from leaving stale blocks in the index. An image
// file gets a new version first, and an exclusive disk refuses them. l may be nil.
func (l *Lost) Guard(c Disk) {
	if l.IsErased() || c.Leased {
		return
	}
	var outdated atomic.Bool
	c.Pages.AddTier(cache.Tier{Changing: func(int64, int64) error {
		switch {
		case l.IsErased() || outdated.Load():
			return nil
		case c.Exclusive:
			return fmt.Errorf("cannot revoke the tier's copy, since the tier is lost; mend the tier's disk: %w", syscall.EIO)
		}
		err := c.outdate()
		outdated.Store(err == nil)
		return err
	}})
}
