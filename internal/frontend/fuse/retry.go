package fuse

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// retryTime ends a retry whose last request gave no sign of being the last.
	retryTime = 2 * time.Second
	// maxKept is enough for a rename's two names and their directories.
	maxKept = 4
	// maxRetryLookups keeps a thread's later calls, which may pass for its retry,
	// from being slowed for long.
	maxRetryLookups = 64
	// noticeTimeout ends the wait for the kernel to drop a name. To do that the
	// kernel locks the directory, which the waiting request may have locked itself.
	noticeTimeout = 100 * time.Millisecond
)

// retry is a system call that was answered with ESTALE. The kernel looks its
// path up again, but only once, so the files that it finds are kept open for a
// moment: one that is replaced over and over must not fail to open. Its fields
// are guarded by folder.mu.
type retry struct {
	// displacements is folder.displacements at the time of the ESTALE.
	displacements uint64
	kept          []keptFile
	lookups       int
	latest        *node // that the thread was refused, or has looked up since
	timer         *time.Timer
}

type keptFile struct {
	place
	node *node
}

// find returns where the retry found a node, if it did. The retry may be nil.
func (r *retry) find(n *node) *place {
	if r != nil {
		if i := slices.IndexFunc(r.kept, func(k keptFile) bool { return k.node == n }); i >= 0 {
			return &r.kept[i].place
		}
	}
	return nil
}

// follows reports whether the retry began after a displacement, and so cannot
// have used the lost name. The retry may be nil.
func (r *retry) follows(d *displacement) bool { return r != nil && r.displacements >= d.number }

// retryIfStale prepares for the kernel's retry if err, from a request about n, is
// ESTALE. It returns err. The caller does not hold renames.
func (f *folder) retryIfStale(caller *fuse.Caller, n *node, err error) error {
	if !errors.Is(err, unix.ESTALE) {
		return err
	}
	if n.kind == unix.S_IFDIR || errors.Is(err, errAmbiguous) {
		f.checkOpenDirs(caller)
	}
	f.askRetry(caller.Pid, n)
	return err
}

// checkOpenDirs finds all the open directories that have been displaced. A call
// such as renameat may use two of them, and has only one retry.
func (f *folder) checkOpenDirs(caller *fuse.Caller) {
	f.mu.Lock()
	dirs := slices.Collect(maps.Keys(f.openDirs))
	f.mu.Unlock()
	for _, n := range dirs {
		p, _ := search{folder: f, caller: caller, lenient: true}.find(n) // which notes a lost name
		p.drop()
	}
}

// askRetry records that a thread is about to get ESTALE for a node, and waits
// until the kernel has dropped the names that are known to be lost. It reports
// false if the thread has come to the node in its one retry.
func (f *folder) askRetry(thread uint32, n *node) bool {
	f.mu.Lock()
	again := f.retrying[thread]
	isFirst := again == nil || again.latest != n
	if again == nil {
		again = new(retry)
		again.timer = time.AfterFunc(retryTime, func() { f.endRetry(thread, again) })
		f.retrying[thread] = again
	} else {
		again.timer.Reset(retryTime)
	}
	again.displacements, again.lookups, again.latest = f.displacements, 0, n
	notices := slices.Collect(maps.Keys(f.notices))
	f.mu.Unlock()

	if len(notices) > 0 {
		timeout := time.After(noticeTimeout)
		for _, done := range notices {
			select {
			case <-done:
			case <-timeout:
				return isFirst
			}
		}
	}
	return isFirst
}

// revoke has the kernel drop a name. It runs under mu.
func (f *folder) revoke(at link) {
	done := make(chan struct{})
	f.notices[done] = struct{}{}
	go func() {
		f.fs.server.EntryNotify(at.parent.id, at.name)
		f.mu.Lock()
		delete(f.notices, done)
		f.mu.Unlock()
		close(done)
	}()
}

// keepsLookups reports whether what a thread's lookup finds should be kept.
func (f *folder) keepsLookups(thread uint32) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	again := f.retrying[thread]
	if again == nil {
		return false
	}
	again.lookups++
	return again.lookups <= maxRetryLookups
}

// keep gives a thread's retry a file that it has found under at, to drop later.
func (f *folder) keep(thread uint32, at link, found keptFile) {
	f.mu.Lock()
	again := f.retrying[thread]
	if again != nil {
		again.latest = found.node
	}
	// By another leased name, a later call could come without a lookup and pass for the retry.
	hasOtherName := slices.ContainsFunc(found.node.names, func(b binding) bool { return b.link != at && b.leased() })
	if again != nil && again.find(found.node) == nil && !hasOtherName {
		found.node.retries++
		again.kept, found = append(again.kept, found), keptFile{}
		if len(again.kept) > maxKept {
			found, again.kept = again.kept[0], again.kept[1:]
			found.node.retries--
		}
	}
	f.mu.Unlock()
	found.drop()
}

// endCall is for the last request of a system call, which ends its retry.
func (f *folder) endCall(thread uint32) {
	f.mu.Lock()
	again := f.retrying[thread]
	f.mu.Unlock()
	if again != nil {
		f.endRetry(thread, again)
	}
}

func (f *folder) endRetry(thread uint32, again *retry) {
	f.mu.Lock()
	if f.retrying[thread] != again {
		f.mu.Unlock()
		return
	}
	delete(f.retrying, thread)
	for _, k := range again.kept {
		k.node.retries--
	}
	again.timer.Stop()
	f.mu.Unlock()
	for _, k := range again.kept {
		k.drop()
	}
}
