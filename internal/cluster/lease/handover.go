package lease

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// In a restart, a home or an attachment moves to another process under the same
// name and with the same numbers. Its peers see only that a session has ended, which
// they must survive anyway, so this needs nothing new of the protocol.
//
// It is safe because one process at a time plays the part. Between Pause and Save,
// the old one stops doing all that another node could rely on: a home numbers no
// change and extends no lease, and an attachment acknowledges nothing. The new one
// does none of that before the old one has given way for good.
//
// The fields of the saved types are part of the hand-over's version.

const idleCheckInterval = 200 * time.Microsecond

// errHandedOver ends a session. Any status but OK lets the lessee keep its lease
// and its pages, and this one also has it come back at once.
var errHandedOver = status.Error(codes.Aborted, "a new process has taken the home over")

// SavedHome is a paused [Home].
type SavedHome struct {
	Device, LastChange uint64
	Size               int64
	// Grace is what is left of the wait for an earlier run's leases.
	Grace   time.Duration
	Holders []SavedHolder
	// WasLeased is set if a node had a lease when the pause began, which renews none.
	WasLeased bool
}

// SavedHolder is what a home knows of one attachment.
type SavedHolder struct {
	ID, Applied uint64
	// Lease is what is left of it. The new process counts from later, which is safe.
	Lease time.Duration
	// Untold is set if the holder has yet to hear of a failed flush.
	Untold bool
}

// Pause holds back new operations and renewals, and waits for the operations in
// flight. Follow it with Resume or Abandon, even after an error.
func (h *Home) Pause(ctx context.Context) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.resumed = make(chan struct{})
	h.wasLeased = slices.ContainsFunc(slices.Collect(maps.Values(h.lessees)), func(l *lessee) bool { return time.Now().Before(l.expiry) })
	for h.inFlight > 0 || len(h.writes) > 0 {
		if ctx.Err() != nil {
			return fmt.Errorf("a peer's request to %s does not end: its source is stuck", h.name)
		}
		h.mu.Unlock()
		time.Sleep(idleCheckInterval)
		h.mu.Lock()
	}
	return nil
}

// awaitResume runs under the lock, and releases it while the home is paused.
func (h *Home) awaitResume() {
	for h.resumed != nil {
		resumed := h.resumed
		h.mu.Unlock()
		<-resumed
		h.mu.Lock()
	}
}

// Resume undoes Pause.
func (h *Home) Resume() {
	h.mu.Lock()
	defer h.mu.Unlock()
	close(h.resumed)
	h.resumed = nil
	for _, l := range h.lessees {
		l.wake.Raise()
	}
}

// Abandon ends the sessions of a paused home that another process has taken over.
// It refuses the operations that were held back, so their nodes send them again.
func (h *Home) Abandon() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if t := h.offering; t != nil {
		close(t.ended)
	}
	close(h.resumed)
	h.offering, h.resumed, h.abandoned = nil, nil, true
}

// Save describes a paused home.
func (h *Home) Save() *SavedHome {
	h.mu.Lock()
	defer h.mu.Unlock()
	saved := &SavedHome{Device: h.terms.GetDevice(), LastChange: h.last, Size: h.terms.GetSize(), Grace: max(0, time.Until(h.graceEnd)), WasLeased: h.wasLeased}
	for id, client := range h.clients {
		holder := SavedHolder{ID: id, Untold: client.Untold()}
		if l := h.lessees[id]; l != nil && l.released {
			continue
		} else if l != nil {
			holder.Applied, holder.Lease = l.applied, max(0, time.Until(l.expiry))
		}
		saved.Holders = append(saved.Holders, holder)
	}
	return saved
}

// Restore makes a home that has served nobody the one that was saved.
func (h *Home) Restore(saved *SavedHome) error {
	if saved.Size != h.terms.GetSize() {
		if saved.WasLeased {
			return fmt.Errorf("%s has changed its size, which the nodes that use it would refuse: remove it on those first", h.name)
		}
		return nil // To the cluster it is a new device.
	}
	h.mu.Lock()
	h.device.ID, h.terms.Device = coop.DeviceID(saved.Device), saved.Device
	h.last, h.graceEnd = saved.LastChange, time.Now().Add(saved.Grace)
	h.device.Changes = logAt(h.last)
	for _, holder := range saved.Holders {
		h.clients[holder.ID] = h.disk.ForClient()
		h.clients[holder.ID].SetUntold(holder.Untold)
		if holder.Lease > 0 {
			l := &lessee{applied: holder.Applied, expiry: time.Now().Add(holder.Lease)}
			h.lessees[holder.ID] = l
			h.forgetAtExpiry(holder.ID, l)
		}
	}
	h.mu.Unlock()
	if len(saved.Holders) > 0 {
		h.startExchange()
	}
	h.Offer()
	return nil
}

// logAt returns a log that knows no details of the changes up to number. Whoever
// is further behind must drop every page.
func logAt(number uint64) *transfer.ChangeLog {
	log := new(transfer.ChangeLog)
	log.Add(transfer.Everything(number))
	log.Settle(number)
	return log
}

// AttachmentOffer is the part of an [Attachment] that never changes.
type AttachmentOffer struct {
	Holder   uint64
	Size     int64
	ReadOnly bool
}

// SavedAttachment is the rest of a paused [Attachment]. It has no lease: the new
// process gets one in its first session, after the changes that it has missed.
type SavedAttachment struct {
	// These describe the home.
	Address, Source, Host string
	Device, Run           uint64

	Sessions uint64
	// HasPages is set once the cache has followed the home, up to the change Applied.
	HasPages bool
	Applied  uint64
	// Unflushed is set if a crash of the home could still lose writes of this node's,
	// and Lost if one may have, and no flush has said so.
	Unflushed, Lost bool
}

// Offer describes the attachment, which goes on serving.
func (a *Attachment) Offer() *AttachmentOffer { return &AttachmentOffer{a.holder, a.size, a.readOnly} }

// Reattach is [Service.Attach] for another process's attachment. After
// [Attachment.Keep] it stays paused, for Restore and then Resume.
func (s *Service) Reattach(name string, offer *AttachmentOffer) *Attachment {
	a := &Attachment{service: s, name: name, holder: offer.Holder, size: offer.Size, readOnly: offer.ReadOnly, changed: make(chan struct{})}
	a.open, a.shut = context.WithCancel(s.roster.Running())
	return a
}

var errPaused = errors.New("the daemon is restarting")

// Pause ends the session without giving the lease back, so the home's writes wait
// for whichever process starts the next. The disk's clients must be paused.
func (a *Attachment) Pause() {
	a.pause(errPaused)
	a.keeping.Wait()
}

// Resume starts to keep the lease.
func (a *Attachment) Resume() {
	var keep context.Context
	keep, a.pause = context.WithCancelCause(a.open)
	a.keeping.Go(func() { a.keepLease(keep) })
}

// Save describes a paused attachment.
func (a *Attachment) Save() *SavedAttachment {
	saved := &SavedAttachment{
		Address: a.address, Source: a.terms.GetSource(), Host: a.terms.GetHost(), Device: a.terms.GetDevice(), Run: a.terms.GetRun(),
		Sessions: a.sessions, HasPages: a.object != nil,
	}
	if saved.HasPages {
		a.mu.Lock()
		defer a.mu.Unlock()
		last := len(a.histories) - 1
		saved.Applied = a.device.Changes.Settled()
		saved.Unflushed, saved.Lost = a.histories[last].atRisk(), slices.ContainsFunc(a.histories[:last], (*history).atRisk)
	}
	return saved
}

// Restore gives a paused attachment the state of the one that was saved.
func (a *Attachment) Restore(saved *SavedAttachment) {
	a.address, a.sessions = saved.Address, saved.Sessions
	a.terms = &wire.Terms{Device: saved.Device, Size: a.size, Source: saved.Source, Host: saved.Host, Run: saved.Run}
	if !saved.HasPages {
		return
	}
	a.startExchange(logAt(saved.Applied))
	a.update(func() {
		for _, atRisk := range []bool{saved.Lost, saved.Unflushed} {
			t := new(history)
			if atRisk {
				t.changed = 1
			}
			a.histories = append(a.histories, t)
		}
	})
}
