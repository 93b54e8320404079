package lease

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

const (
	// leaseTime is part of the protocol: a home that restarts waits for this long.
	// The home counts it from its answer, and the lessee from its question.
	leaseTime = 2 * time.Second
	// leaseUsed leaves a margin for clocks that run at different rates.
	leaseUsed     = leaseTime * 9 / 10
	renewInterval = leaseTime / 5
	// sessionTimeout is how long either end keeps a silent stream.
	sessionTimeout = leaseTime * 3 / 2
)

// lessee is a node that has attached a device, as the home sees it. Home.mu
// guards it. It is remembered while it has a session or a lease.
type lessee struct {
	session  uint64    // zero once it has ended
	offering *offering // whose last flush will cover the session's writes
	wake     wait.Signal
	asked    bool
	released bool // it has detached for good
	applied  uint64
	expiry   time.Time
	// progress is closed when applied or expiry changes, if a write waits for that.
	progress chan struct{}
}

func (l *lessee) progressed() {
	if l.progress != nil {
		close(l.progress)
		l.progress = nil
	}
}

// recall is a write's wait for one lessee. Renewals do not put the deadline off,
// since any that is granted later comes with the change.
type recall struct {
	*lessee
	deadline time.Time
}

// recall tells the lessees of the latest change. The caller holds the lock.
func (h *Home) recall() (recalls []recall) {
	for _, l := range h.lessees {
		l.wake.Raise()
		recalls = append(recalls, recall{l, l.expiry})
	}
	return recalls
}

func (h *Home) awaitRecall(r recall, number uint64) {
	for {
		h.mu.Lock()
		if r.applied >= number || r.expiry.IsZero() || time.Now().After(r.deadline) {
			h.mu.Unlock()
			return
		}
		if r.progress == nil {
			r.progress = make(chan struct{})
		}
		progress := r.progress
		h.mu.Unlock()
		select {
		case <-progress:
		case <-time.After(time.Until(r.deadline)):
		}
	}
}

// Lessees counts the nodes that have the device attached.
func (h *Home) Lessees() (count int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, l := range h.lessees {
		if l.session != 0 && time.Now().Before(l.expiry) {
			count++
		}
	}
	return count
}

func (s *Service) home(name string) (*Home, error) {
	h, ok := s.homes.Load(name)
	if !ok {
		return nil, errNotHome
	}
	return h.(*Home), nil
}

var (
	errNotHome    = status.Error(codes.FailedPrecondition, "the node is not the device's home")
	errOldSession = status.Error(codes.FailedPrecondition, "the session has ended")
)

type leaseStream = grpc.BidiStreamingServer[wire.Renewal, wire.Grant]

// Lease runs one session of a lessee.
func (s *Service) Lease(stream leaseStream) error {
	hello, err := stream.Recv()
	if err != nil {
		return err
	}
	h, err := s.home(hello.GetName())
	if err != nil {
		return err
	}
	if hello.GetSession() == 0 {
		return stream.Send(&wire.Grant{Terms: h.terms})
	}
	if hello.GetDevice() != h.terms.GetDevice() {
		hello.Applied = 0
	}
	l, t, err := h.startSession(hello)
	if err != nil {
		return err
	}
	defer h.endSession(hello, l)
	return h.grant(stream, hello, l, t)
}

func (h *Home) startExchange() {
	h.firstLease.Do(func() {
		o := h.service.exchange.AddDisk(h.device, h.cached)
		h.mu.Lock()
		defer h.mu.Unlock()
		h.object = o
	})
}

// startSession starts a session, which ends the holder's earlier one.
func (h *Home) startSession(hello *wire.Renewal) (*lessee, *offering, error) {
	h.startExchange()
	h.mu.Lock()
	defer h.mu.Unlock()
	l := h.lessees[hello.GetHolder()]
	switch {
	case h.offering == nil:
		return nil, nil, errNotHome
	case l == nil:
		l = new(lessee)
		h.lessees[hello.GetHolder()] = l
	case l.session >= hello.GetSession():
		return nil, nil, errOldSession
	}
	if h.clients[hello.GetHolder()] == nil {
		h.clients[hello.GetHolder()] = h.disk.ForClient()
	}
	l.session, l.wake, l.asked, l.applied = hello.GetSession(), wait.NewSignal(), hello.GetAsk(), hello.GetApplied()
	l.offering = h.offering
	l.progressed()
	return l, h.offering, nil
}

func (h *Home) endSession(hello *wire.Renewal, l *lessee) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if l.session != hello.GetSession() {
		return
	}
	l.session = 0
	h.forgetAtExpiry(hello.GetHolder(), l)
}

// forgetAtExpiry runs under the lock, for a lessee that has no session.
func (h *Home) forgetAtExpiry(holder uint64, l *lessee) {
	time.AfterFunc(time.Until(l.expiry), func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.lessees[holder] == l && l.session == 0 && !time.Now().Before(l.expiry) {
			delete(h.lessees, holder)
			if l.released {
				delete(h.clients, holder)
			}
		}
	})
}

// grant sends changes and renewals until the session ends.
func (h *Home) grant(stream leaseStream, hello *wire.Renewal, l *lessee, t *offering) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	go h.receiveRenewals(stream, hello.GetSession(), l, cancel)
	sent := hello.GetApplied()
	// The terms go with the first grant that is sent, which a pause may put off.
	for grant := (&wire.Grant{Terms: h.terms}); ; {
		h.mu.Lock()
		if l.session != hello.GetSession() {
			h.mu.Unlock()
			return errOldSession
		}
		for _, c := range h.device.Changes.Since(sent) {
			grant.Changes, sent = append(grant.Changes, &wire.Change{Number: c.Number, First: c.First, End: c.End}), c.Number
		}
		if l.asked && h.resumed == nil && !h.abandoned {
			grant.Answers, l.asked, l.expiry = true, false, time.Now().Add(leaseTime)
		}
		wake := l.wake
		h.mu.Unlock()
		if grant.GetAnswers() || len(grant.GetChanges()) > 0 {
			if err := stream.Send(grant); err != nil {
				return err
			}
			grant = new(wire.Grant)
		}
		select {
		case <-wake:
		case <-ctx.Done():
			return errOldSession
		case <-t.ended:
			h.mu.Lock()
			abandoned := h.abandoned
			h.mu.Unlock()
			if abandoned {
				return errHandedOver
			}
			return t.errs[hello.GetHolder()]
		}
	}
}

// receiveRenewals takes a session's renewals, and calls end when they stop.
func (h *Home) receiveRenewals(stream leaseStream, session uint64, l *lessee, end func()) {
	defer end()
	silence := time.AfterFunc(sessionTimeout, end)
	defer silence.Stop()
	for {
		renewal, err := stream.Recv()
		h.mu.Lock()
		if err != nil || l.session != session {
			h.mu.Unlock()
			return
		}
		silence.Reset(sessionTimeout)
		l.applied = max(l.applied, renewal.GetApplied())
		l.progressed()
		if renewal.GetRelease() {
			l.expiry, l.asked, l.released = time.Time{}, false, true
			h.mu.Unlock()
			return
		}
		if renewal.GetAsk() {
			l.asked = true
			l.wake.Raise()
		}
		h.mu.Unlock()
	}
}
