package cluster

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/text/size"
)

const (
	// maxTransfer bounds the bytes of one operation, and maxErasure the range of
	// one that carries none. Both are multiples of any page size.
	maxTransfer = 8 * size.MiB
	maxErasure  = 256 * size.MiB
)

func (s service) Access(_ context.Context, op *wire.Operation) (*wire.Outcome, error) {
	h, err := s.node.home(op.GetName())
	if err != nil {
		return nil, err
	}
	if op.GetKind() == wire.Operation_WRITE && !intact(op.GetData(), int(op.GetLength()), h.node.pageSize) {
		return &wire.Outcome{Errno: uint32(syscall.EIO), Error: "the bytes to write failed their checksum"}, nil
	}
	// The session is checked and a change is numbered in one step. So a write
	// that its node has given up on comes before that node's next, or never.
	h.mu.Lock()
	t, l := h.term, h.lessees[op.GetHolder()]
	if t == nil || l == nil || l.session == 0 || l.session != op.GetSession() {
		h.mu.Unlock()
		return nil, errOldSession
	}
	t.operations.Add(1)
	defer t.operations.Done()
	outcome := new(wire.Outcome)
	if err := h.operateAndUnlock(op, outcome); err != nil {
		errno := syscall.EIO
		errors.As(err, &errno)
		return &wire.Outcome{Errno: uint32(errno), Error: err.Error()}, nil
	}
	return outcome, nil
}

func (h *Home) operateAndUnlock(op *wire.Operation, outcome *wire.Outcome) (err error) {
	off, length := op.GetOffset(), op.GetLength()
	var apply func() error
	switch kind := op.GetKind(); {
	case kind == wire.Operation_FLUSH:
		h.mu.Unlock()
		return h.disk.Flush()
	case !h.contains(off, length):
	case kind == wire.Operation_EXTENT:
		h.mu.Unlock()
		outcome.Length, outcome.Hole, err = h.disk.Extent(off, length)
		return err
	case kind == wire.Operation_READ && length <= maxTransfer:
		outcome.Data, err = h.readAndUnlock(off, length)
		return err
	case kind == wire.Operation_WRITE:
		apply = func() error {
			_, err := h.disk.WriteAt(op.GetData().GetBytes(), off)
			return err
		}
	case kind == wire.Operation_ZERO:
		apply = func() error { return h.disk.Zero(off, length, op.GetDeallocate()) }
	case kind == wire.Operation_TRIM:
		apply = func() error { return h.disk.Trim(off, length) }
	}
	switch {
	case apply == nil:
		h.mu.Unlock()
		return fmt.Errorf("cannot %s %d bytes at offset %d: %w", op.GetKind(), length, off, syscall.EINVAL)
	case h.terms.GetReadOnly():
		h.mu.Unlock()
		return fmt.Errorf("the device is read-only: %w", syscall.EROFS)
	}
	defer h.disk.ChangedByPeer(off, length)
	return h.changeAndUnlock(off, length, apply)
}
