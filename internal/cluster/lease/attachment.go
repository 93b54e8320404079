package lease

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/volume"
)

const (
	// homeTimeout is how long I/O waits for the home. It is below the 30 s of the
	// kernel's NBD client.
	homeTimeout = 20 * time.Second
	// attachTimeout lets nodes start in any order.
	attachTimeout = 15 * time.Second
	searchPause   = 50 * time.Millisecond
)

// Attachment is a device that another node is the home of. It is a
// [devices.Device] without a cache, and keeps one cache object in step with the
// home. That object must be write-through.
type Attachment struct {
	peerBytes *atomic.Uint64
	disk      *volume.Volume
	service   *Service
	name      string
	holder    uint64
	readOnly  bool
	size      int64
	cached    *cache.Object
	lease     atomic.Pointer[lease]
	lapse     *time.Timer // fires when the lease ends

	open    context.Context
	shut    context.CancelFunc
	pause   context.CancelCauseFunc
	keeping sync.WaitGroup

	// Only the goroutine that keeps the lease uses these.
	address  string // of the home
	terms    *wire.Terms
	device   *transfer.Device
	object   *transfer.Object
	sessions uint64

	mu         sync.Mutex
	session    *session      // nil between sessions
	changed    chan struct{} // closed and replaced when the session or the lease changes
	histories  []*history    // the last is the present one
	sessionErr error         // why there is no session
}

// lease is valid until a time by both clocks, since the monotonic one stops
// while a host sleeps, and the other can be set back.
type lease struct {
	until     time.Time
	wallUntil int64
}

// Attach finds the home of the named device. Follow it with [Attachment.Keep].
func (s *Service) Attach(ctx context.Context, name string, readOnly bool) (*Attachment, error) {
	ctx, cancel := context.WithTimeout(ctx, attachTimeout)
	defer cancel()
	a := &Attachment{service: s, name: name, holder: wire.NewID(), changed: make(chan struct{})}
	var err error
	for a.terms == nil {
		homes, names := s.roster.HomesOf(name)
		switch {
		case len(homes) > 1:
			return nil, fmt.Errorf("%s each have a device named %q: rename all but one", strings.Join(homes, " and "), name)
		case len(homes) == 1:
			a.address = homes[0]
			if a.terms, err = s.askTerms(ctx, a.address, name); err == nil {
				continue
			}
			err = fmt.Errorf("cannot reach %s, the home of %q: %w", a.address, name, err)
		case !s.roster.HasPeers():
			err = fmt.Errorf("no other node can be reached, so %q has no home: start that node, and check --join", name)
		case len(names) == 0:
			err = fmt.Errorf("no node is the home of %q: serve it on one, as a file, a block device or an NBD remote that is not shared", name)
		default:
			err = fmt.Errorf("no node is the home of %q: choose one of %s", name, strings.Join(names, ", "))
		}
		if !wait.Sleep(ctx, searchPause) {
			return nil, err
		}
	}
	a.size, a.readOnly = a.terms.GetSize(), readOnly || a.terms.GetReadOnly()
	a.open, a.shut = context.WithCancel(s.roster.Running())
	return a, nil
}

func (s *Service) askTerms(ctx context.Context, address, name string) (*wire.Terms, error) {
	conn := s.roster.Connect(address)
	defer conn.Close()
	stream, err := conn.Lease(ctx)
	if err != nil {
		return nil, conn.Cause(err)
	}
	_ = stream.Send(&wire.Renewal{Name: name}) // Recv tells why
	grant, err := stream.Recv()
	return grant.GetTerms(), err
}

// Keep starts to keep disk in step with the home. Its pages are cached, whose
// source must be the attachment.
func (a *Attachment) Keep(disk *volume.Volume, cached *cache.Object, peerBytes *atomic.Uint64) {
	a.disk, a.cached, a.peerBytes = disk, cached, peerBytes
	disk.SetLease(a)
	// The kernel's hits on a mapping check no lease, so its pages go with the lease.
	a.lapse = time.AfterFunc(leaseUsed, func() { disk.ChangedByPeer(0, a.size) })
	if a.terms != nil { // Otherwise it is another process's so far.
		a.Resume()
	}
}

// Valid implements [volume.Lease].
func (a *Attachment) Valid() bool {
	l, now := a.lease.Load(), time.Now()
	return l != nil && now.Before(l.until) && now.UnixNano() < l.wallUntil
}

// Await implements [volume.Lease].
func (a *Attachment) Await() error { return a.await(time.Now().Add(homeTimeout), a.Valid) }

// await waits until ready, which it asks under the lock.
func (a *Attachment) await(deadline time.Time, ready func() bool) error {
	for {
		a.mu.Lock()
		ok, changed, sessionErr := ready(), a.changed, a.sessionErr
		a.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-a.open.Done():
			return fmt.Errorf("the device is detached: %w", syscall.ESHUTDOWN)
		case <-time.After(time.Until(deadline)):
			return homeError{syscall.EIO, fmt.Sprintf("the device's home has not answered for %v: %v", homeTimeout, sessionErr)}
		}
	}
}

// update makes a change under the lock that somebody may be waiting for.
func (a *Attachment) update(change func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	change()
	close(a.changed)
	a.changed = make(chan struct{})
}

// Close gives the lease back, so that the home's writes need not wait for it.
func (a *Attachment) Close() error {
	a.shut()
	a.keeping.Wait()
	if a.lapse != nil {
		a.lapse.Stop()
	}
	if a.object != nil {
		a.service.roster.Publish(a.entryName(), nil)
		a.object.Remove()
	}
	return nil
}

// entryName is the attachment's name in this node's catalogue. The slash keeps it
// from colliding with a local device of the same name.
func (a *Attachment) entryName() string { return "/" + a.name }
