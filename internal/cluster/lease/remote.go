package lease

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/ballastcache/ballast/internal/cluster/wait"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// history counts this node's changes and flushes during one run of the home, so
// that a flush can report the writes that a crash lost. Attachment.mu guards it.
type history struct {
	changed, flushed uint64
	durable          bool // the home has flushed, and takes no more
}

func (t *history) atRisk() bool { return t.changed > t.flushed && !t.durable }

// homeError is a failure at the home, or on the way there.
type homeError struct {
	errno syscall.Errno
	text  string
}

func (e homeError) Error() string { return e.text }
func (e homeError) Unwrap() error { return e.errno }

// Size returns the device's length in bytes.
func (a *Attachment) Size() int64 { return a.size }

// ReadOnly reports whether this node or the home refuses changes.
func (a *Attachment) ReadOnly() bool { return a.readOnly }

// ReadAt implements [io.ReaderAt].
func (a *Attachment) ReadAt(p []byte, start int64) (int, error) {
	length := max(0, min(int64(len(p)), a.size-start))
	n, err := inPieces(start, length, maxTransfer, func(off, length int64) error {
		outcome, err := a.operate(&wire.Operation{Kind: wire.Operation_READ, Offset: off, Length: length})
		copy(p[off-start:], outcome.GetData().GetBytes())
		return err
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// WriteAt implements [io.WriterAt]. After an error, the write may still be made,
// but never after a later one of this node's.
func (a *Attachment) WriteAt(p []byte, start int64) (int, error) {
	return inPieces(start, int64(len(p)), maxTransfer, func(off, length int64) error {
		return a.change(&wire.Operation{Kind: wire.Operation_WRITE, Offset: off, Length: length, Data: wire.Seal(p[off-start:][:length], a.service.pageSize)})
	})
}

// Zero implements [devices.Zeroer].
func (a *Attachment) Zero(off, length int64, deallocate bool) error {
	_, err := inPieces(off, length, maxErasure, func(off, length int64) error {
		return a.change(&wire.Operation{Kind: wire.Operation_ZERO, Offset: off, Length: length, Deallocate: deallocate})
	})
	return err
}

// Trim implements [devices.Trimmer].
func (a *Attachment) Trim(off, length int64) error {
	_, err := inPieces(off, length, maxErasure, func(off, length int64) error {
		return a.change(&wire.Operation{Kind: wire.Operation_TRIM, Offset: off, Length: length})
	})
	return err
}

// Extent implements [devices.Mapper].
func (a *Attachment) Extent(off, limit int64) (length int64, hole bool, err error) {
	outcome, err := a.operate(&wire.Operation{Kind: wire.Operation_EXTENT, Offset: off, Length: min(limit, a.size-off)})
	return outcome.GetLength(), outcome.GetHole(), err
}

// Flush makes every write that has returned durable. It fails, once, if the home
// has crashed with writes of this node's that were not.
func (a *Attachment) Flush() error {
	a.mu.Lock()
	idle := a.readOnly || a.session == nil && !slices.ContainsFunc(a.histories, (*history).atRisk)
	a.mu.Unlock()
	if idle {
		return nil
	}
	if _, err := a.operate(&wire.Operation{Kind: wire.Operation_FLUSH}); err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	var err error
	for _, t := range a.histories[:len(a.histories)-1] {
		if t.atRisk() {
			t.flushed = t.changed
			err = fmt.Errorf("the device's home crashed after writes that were not flushed, which may be lost: %w", syscall.EIO)
		}
	}
	return err
}

// inPieces cuts a range at the multiples of limit, so that no page is cut.
func inPieces(start, length, limit int64, do func(off, length int64) error) (int, error) {
	for off, end := start, start+length; off < end; {
		piece := min(end-off, limit-off%limit)
		if err := do(off, piece); err != nil {
			return int(off - start), err
		}
		off += piece
	}
	return int(length), nil
}

func (a *Attachment) change(op *wire.Operation) error {
	if a.readOnly {
		return fmt.Errorf("the device is read-only: %w", syscall.EROFS)
	}
	_, err := a.operate(op)
	if a.cached != nil {
		// Without a lease this node may have missed earlier changes. The cache must
		// not patch the new bytes into a page that is out of date.
		a.cached.Drop(op.GetOffset(), op.GetLength())
	}
	return err
}

func changes(op *wire.Operation) bool {
	return op.GetKind() == wire.Operation_WRITE || op.GetKind() == wire.Operation_ZERO || op.GetKind() == wire.Operation_TRIM
}

// operate tries one session after another. A change that may have been made is
// not sent again, since it could then undo another node's.
func (a *Attachment) operate(op *wire.Operation) (*wire.Outcome, error) {
	deadline := time.Now().Add(homeTimeout)
	for {
		var s *session
		var changed uint64
		err := a.await(deadline, func() bool {
			if s = a.session; s == nil || s.alive.Err() != nil {
				return false
			}
			s.operations.Add(1)
			changed = s.history.changed
			return true
		})
		if err != nil {
			return nil, err
		}
		outcome, sent, err := a.attempt(s, op, deadline)
		if err == nil {
			a.account(s.history, op, changed, outcome)
			if errno := syscall.Errno(outcome.GetErrno()); errno != 0 {
				return nil, homeError{errno, "at the device's home: " + outcome.GetError()}
			}
			return outcome, nil
		}
		refused := status.Code(err) == codes.FailedPrecondition
		if refused {
			// A home that is stopping has yet to say that it has flushed.
			wait.Sleep(s.alive, time.Until(deadline))
		}
		s.end(err)
		if time.Now().After(deadline) || changes(op) && sent && !refused {
			return nil, homeError{syscall.EIO, fmt.Sprintf("the device's home did not answer: %v", err)}
		}
	}
}

func (a *Attachment) attempt(s *session, op *wire.Operation, deadline time.Time) (outcome *wire.Outcome, sent bool, err error) {
	defer s.operations.Done()
	parent := s.alive
	if changes(op) {
		parent = a.open
	}
	ctx, cancel := context.WithDeadline(parent, deadline)
	defer cancel()
	op.Name, op.Holder, op.Session = a.name, a.holder, s.number
	var reached grpcpeer.Peer // stays empty unless a stream was opened
	outcome, err = s.conn.Access(ctx, op, grpc.Peer(&reached))
	if err == nil && outcome.GetErrno() == 0 && op.GetKind() == wire.Operation_READ && !wire.Intact(outcome.GetData(), int(op.GetLength()), a.service.pageSize) {
		err = errors.New("its bytes failed their checksum")
	}
	return outcome, reached.Addr != nil, err
}

// account records a change or a flush. before counts the changes made before op.
func (a *Attachment) account(t *history, op *wire.Operation, before uint64, outcome *wire.Outcome) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case outcome.GetErrno() != 0:
	case changes(op):
		t.changed++
	case op.GetKind() == wire.Operation_FLUSH:
		t.flushed = max(t.flushed, before)
	}
}
