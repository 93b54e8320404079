package lease

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

const (
	firstRedialPause   = 20 * time.Millisecond
	longestRedialPause = 500 * time.Millisecond
)

var (
	errHomeSilent  = errors.New("it is silent")
	errKeysChanged = errors.New("the keys have changed")
	errHomeStopped = errors.New("it has stopped serving the device")
)

// session is one Lease stream, with a connection for I/O beside it, so that no
// renewal queues behind pages.
type session struct {
	number  uint64
	history *history
	conn    *member.Connection
	alive   context.Context
	end     context.CancelCauseFunc
	// operations outlast the session: a write's answer may still come.
	operations sync.WaitGroup
}

// keepLease starts one session after another, until keep ends.
func (a *Attachment) keepLease(keep context.Context) {
	pause, address := firstRedialPause, a.address
	for keep.Err() == nil {
		began, err := a.runSession(keep, address)
		if keep.Err() != nil {
			return
		}
		if errors.Is(err, errKeysChanged) || status.Code(err) == codes.Aborted {
			continue
		}
		if began {
			pause = firstRedialPause
			a.service.log.Warn("lost a device's home; its I/O waits", "device", a.name, "home", address, "error", err)
		} else if errors.As(err, new(member.Mismatch)) && (a.sessionErr == nil || err.Error() != a.sessionErr.Error()) {
			a.service.log.Error("a device's home is refused", "device", a.name, "error", err)
		}
		a.update(func() { a.sessionErr = err })
		wait.Sleep(keep, pause)
		pause = min(2*pause, longestRedialPause)
		// The home may have moved, or gossip alone may have lost it. Try each in turn.
		homes, _ := a.service.roster.HomesOf(a.name)
		if !slices.Contains(homes, a.address) {
			homes = append(homes, a.address)
		}
		if address = homes[a.sessions%uint64(len(homes))]; began {
			address = a.address
		}
	}
}

type renewalStream = grpc.BidiStreamingClient[wire.Renewal, wire.Grant]

func (a *Attachment) runSession(keep context.Context, address string) (began bool, err error) {
	a.sessions++
	s := &session{number: a.sessions}
	s.alive, s.end = context.WithCancelCause(context.Background())
	defer s.end(nil)
	silence := time.AfterFunc(sessionTimeout, func() { s.end(errHomeSilent) })
	defer silence.Stop()
	defer context.AfterFunc(keep, func() {
		if !errors.Is(context.Cause(keep), errPaused) {
			time.Sleep(member.LeaveTimeout) // The attachment is closed, and gives its lease back.
		}
		s.end(nil)
	})()

	keys := a.service.roster.Keys()
	conn := a.service.roster.Connect(address)
	defer conn.Close()
	stream, err := conn.Lease(s.alive)
	if err != nil {
		return false, conn.Cause(err)
	}
	hello := &wire.Renewal{Name: a.name, Holder: a.holder, Session: s.number, Ask: true}
	if a.object != nil {
		hello.Device, hello.Applied = uint64(a.device.ID), a.device.Changes.Settled()
	}
	asked := time.Now()
	_ = stream.Send(hello) // Recv tells why
	grant, err := stream.Recv()
	if err == nil {
		err = a.accept(address, grant.GetTerms())
	}
	if err != nil {
		return false, err
	}
	if a.sessionErr != nil {
		a.service.log.Info("reached a device's home", "device", a.name, "home", address)
	}
	s.conn = a.service.roster.Connect(address)
	s.conn.Connect()
	a.update(func() {
		// A home may offer the device again after its last flush, which covers no later write.
		if a.histories[len(a.histories)-1].durable {
			a.histories = append(a.histories, new(history))
		}
		s.history, a.session, a.sessionErr = a.histories[len(a.histories)-1], s, nil
	})

	// The connections will be cut once their key is removed, so move while none is busy.
	defer context.AfterFunc(keys, func() {
		a.update(func() {
			if a.session == s {
				a.session = nil
			}
		})
		s.operations.Wait()
		s.end(errKeysChanged)
	})()
	err = a.renew(s, stream, grant, asked, silence)
	a.update(func() {
		a.session = nil
		if errors.Is(err, io.EOF) {
			s.history.durable, err = true, errHomeStopped
			a.lease.Store(nil)
			a.lapse.Reset(0)
		}
	})
	go func() {
		s.operations.Wait()
		s.conn.Close()
	}()
	if cause := context.Cause(s.alive); cause != nil {
		err = cause
	}
	return true, err
}

// accept checks that a home has the device that was attached. If the home has
// opened it anew, its pages get a new name and the old ones are dropped.
func (a *Attachment) accept(address string, terms *wire.Terms) error {
	old := a.terms
	if terms.GetDevice() != old.GetDevice() {
		switch {
		case terms.GetSource() != old.GetSource() || terms.GetSize() != old.GetSize():
			return member.Mismatch{Reason: fmt.Errorf("%s now serves %s (%d bytes), and not %s (%d bytes): remove the device and add it again if that is meant",
				address, terms.GetSource(), terms.GetSize(), old.GetSource(), old.GetSize())}
		case address != a.address && terms.GetHost() != old.GetHost():
			return member.Mismatch{Reason: fmt.Errorf("%s is another host than the home, %s: remove the device and add it again if that is meant", address, a.address)}
		}
	} else if a.object != nil {
		return nil
	}
	a.address, a.terms = address, terms
	a.lease.Store(nil)
	if a.object != nil {
		a.object.Remove()
	}
	a.cached.Drop(0, a.size)
	a.startExchange(new(transfer.ChangeLog))
	a.update(func() { a.histories = append(a.histories, new(history)) })
	return nil
}

// startExchange shares the pages under the name that the terms give them.
func (a *Attachment) startExchange(changes *transfer.ChangeLog) {
	a.device = &transfer.Device{ID: coop.DeviceID(a.terms.GetDevice()), PeerBytes: a.peerBytes, Home: coop.NodeID(a.terms.GetRun()), Changes: changes}
	a.object = a.service.exchange.AddDisk(a.device, a.cached)
	a.service.roster.Publish(a.entryName(), &wire.Source{Kind: wire.Source_ATTACHED, Name: a.entryName(), Device: a.terms.GetDevice()})
}

// renew applies grants, starting with the first, until the stream ends.
func (a *Attachment) renew(s *session, stream renewalStream, grant *wire.Grant, asked time.Time, silence *time.Timer) (err error) {
	var sending sync.Mutex // guards asked too
	send := func(renewal *wire.Renewal) {
		sending.Lock()
		defer sending.Unlock()
		if renewal.GetAsk() {
			asked = time.Now()
		}
		_ = stream.Send(renewal) // Recv tells why
	}
	defer context.AfterFunc(a.open, func() {
		a.update(func() { a.lease.Store(nil) })
		send(&wire.Renewal{Release: true})
	})()
	for ; err == nil; grant, err = stream.Recv() {
		silence.Reset(sessionTimeout)
		if changes := grant.GetChanges(); len(changes) > 0 {
			a.apply(changes)
			send(&wire.Renewal{Applied: a.device.Changes.Settled()})
		}
		if !grant.GetAnswers() {
			continue
		}
		sending.Lock()
		until, next := asked.Add(leaseUsed), asked.Add(renewInterval)
		sending.Unlock()
		a.update(func() {
			if a.open.Err() == nil {
				a.lease.Store(&lease{until, until.UnixNano()})
				a.lapse.Reset(time.Until(until))
			}
		})
		time.AfterFunc(time.Until(next), func() {
			if s.alive.Err() == nil {
				send(&wire.Renewal{Ask: true})
			}
		})
	}
	return err
}

// apply drops the pages that the home has changed. It never waits for I/O.
func (a *Attachment) apply(changes []*wire.Change) {
	o, pageSize := a.object, int64(a.service.pageSize)
	for _, c := range changes {
		e := o.Extent(c.GetFirst(), c.GetEnd())
		off := e.First * pageSize
		length := min(int64(e.Count)*pageSize, a.size-off)
		a.device.Changes.Add(transfer.Change{Number: c.GetNumber(), First: c.GetFirst(), End: c.GetEnd()})
		a.cached.Drop(off, length)
		a.device.Changes.Settle(c.GetNumber())
		o.Changed(e, false)
		a.disk.ChangedByPeer(off, length)
	}
}
