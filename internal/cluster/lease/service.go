// Package lease lets several nodes read and write one disk. The node that has the
// disk is its [Home], and orders its writes. The others reach it through an
// [Attachment], and may use their cached pages while they hold a lease.
// docs/peers.md has the guarantees.
package lease

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"syscall"

	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxTransfer bounds the bytes of one operation, and maxErasure the range of
	// one that carries none. Both are multiples of any page size.
	maxTransfer = 8 * size.MiB
	maxErasure  = 256 * size.MiB
)

// Service is one node's homes and attachments. It answers lessees' calls.
type Service struct {
	roster   *member.Roster
	exchange *transfer.Exchange
	pageSize int
	log      *slog.Logger
	homes    sync.Map // of *Home that are offered, by name
}

// NewService returns a service without any disk.
func NewService(roster *member.Roster, exchange *transfer.Exchange, pageSize int, log *slog.Logger) *Service {
	return &Service{roster: roster, exchange: exchange, pageSize: pageSize, log: log}
}

// Access carries out a lessee's read, write or flush.
func (s *Service) Access(_ context.Context, op *wire.Operation) (*wire.Outcome, error) {
	h, err := s.home(op.GetName())
	if err != nil {
		return nil, err
	}
	if op.GetKind() == wire.Operation_WRITE && !wire.Intact(op.GetData(), int(op.GetLength()), h.service.pageSize) {
		return &wire.Outcome{Errno: uint32(syscall.EIO), Error: "the bytes to write failed their checksum"}, nil
	}
	refusal := h.check(op)
	t, w, err := h.admit(op, refusal == nil && changes(op))
	if err != nil {
		return nil, err
	}
	defer func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.inFlight--
		t.operations.Done()
	}()
	outcome := new(wire.Outcome)
	if err = refusal; err == nil {
		err = h.perform(op, w, outcome)
	}
	if err != nil {
		errno := syscall.EIO
		errors.As(err, &errno)
		return &wire.Outcome{Errno: uint32(errno), Error: err.Error()}, nil
	}
	return outcome, nil
}

// check returns why an operation cannot be carried out, if it cannot.
func (h *Home) check(op *wire.Operation) error {
	kind, off, length := op.GetKind(), op.GetOffset(), op.GetLength()
	known := changes(op) || kind == wire.Operation_EXTENT || kind == wire.Operation_READ && length <= maxTransfer
	switch {
	case kind == wire.Operation_FLUSH:
	case !known || !h.contains(off, length):
		return fmt.Errorf("cannot %s %d bytes at offset %d: %w", kind, length, off, syscall.EINVAL)
	case changes(op) && h.terms.GetReadOnly():
		return fmt.Errorf("the device is read-only: %w", syscall.EROFS)
	}
	return nil
}

// admit checks the session and numbers a write in one step. So a write that its
// node has given up on comes before that node's next write, or never happens.
func (h *Home) admit(op *wire.Operation, writes bool) (t *offering, w *write, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.awaitResume()
	l := h.lessees[op.GetHolder()]
	if h.offering == nil || l == nil || l.offering != h.offering || l.session == 0 || l.session != op.GetSession() {
		return nil, nil, errOldSession
	}
	h.offering.operations.Add(1)
	h.inFlight++
	if writes {
		w = h.startWrite(op.GetOffset(), op.GetLength())
	}
	return h.offering, w, nil
}

func (h *Home) perform(op *wire.Operation, w *write, outcome *wire.Outcome) (err error) {
	off, length := op.GetOffset(), op.GetLength()
	switch op.GetKind() {
	case wire.Operation_FLUSH:
		h.mu.Lock()
		disk := cmp.Or(h.clients[op.GetHolder()], h.disk)
		h.mu.Unlock()
		return disk.Flush()
	case wire.Operation_EXTENT:
		outcome.Length, outcome.Hole, err = h.disk.Extent(off, length)
		return err
	case wire.Operation_READ:
		outcome.Data, err = h.read(off, length)
		return err
	}
	defer h.disk.ChangedByPeer(off, length)
	return h.finishWrite(w, func() error {
		switch op.GetKind() {
		case wire.Operation_ZERO:
			return h.disk.Zero(off, length, op.GetDeallocate())
		case wire.Operation_TRIM:
			return h.disk.Trim(off, length)
		}
		_, err := h.disk.WriteAt(op.GetData().GetBytes(), off)
		return err
	})
}
