package nbd

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ballastcache/ballast/internal/handover"
)

const (
	quietInterval = 200 * time.Microsecond
	// handshakeGrace is how long a pause waits for clients that are still connecting.
	handshakeGrace = time.Second
)

// Session is a connection between two requests, as another process takes it over.
type Session struct {
	Socket                 handover.FD
	Address, Export        string
	Size                   int64
	Structured, Allocation bool
	// Unread is what the client has sent of its next requests.
	Unread []byte
	// Untold is set if the client has yet to hear of a failed flush.
	Untold bool
}

// Pause stops taking requests, and waits until those in flight are answered.
// Clients only see a delay. Stop the listeners first, and call resume even after
// an error, unless another process has taken over.
func (s *Server) Pause(ctx context.Context) (resume func(), err error) {
	gate := make(chan struct{})
	s.gate.Store(&gate)
	resume = func() {
		s.gate.Store(nil)
		close(gate)
	}
	for began := time.Now(); ; time.Sleep(quietInterval) {
		var busy *export
		connecting := false
		for c, e := range s.allConns() {
			if e == nil {
				connecting = true
			} else if !c.isQuiet() {
				busy = e
			}
		}
		switch {
		case busy == nil && (!connecting || time.Since(began) > handshakeGrace):
			return resume, nil
		case busy != nil && ctx.Err() != nil:
			return resume, fmt.Errorf("a request to %s over NBD does not end: its source or its client is stuck", busy.name)
		}
	}
}

func (s *Server) allConns() map[*conn]*export {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.conns)
}

// awaitResume holds the reader between two requests while the server is paused.
func (c *conn) awaitResume() {
	for gate := c.server.gate.Load(); gate != nil; gate = c.server.gate.Load() {
		c.sendBatch()
		c.parkedAt.Store(gate)
		<-*gate
	}
}

// isQuiet reports whether the reader has stopped and every request is answered.
// With the server paused, that then stays so.
func (c *conn) isQuiet() bool {
	if !c.transmitting.Load() {
		return false
	}
	if gate := c.server.gate.Load(); c.parkedAt.Load() != gate {
		if !c.reading.TryLock() {
			return false
		}
		defer c.reading.Unlock()
		if c.ended != nil { // It is about to close.
			return false
		}
		c.parkedAt.Store(gate) // The next reader holds the lock on its way there, but takes no request.
	}
	return c.unanswered.Load() == 0
}

// Encrypted counts the connections with TLS, whose state cannot be handed over.
func (s *Server) Encrypted() (count int) {
	for _, e := range s.allConns() {
		if e != nil && s.TLS != nil {
			count++
		}
	}
	return count
}

// Sessions describes the connections without TLS of a server that is paused.
func (s *Server) Sessions(files *handover.Files) (sessions []Session) {
	for c, e := range s.allConns() {
		if e == nil || !c.isQuiet() || c.encrypted {
			continue
		}
		buffered, _ := c.in.Peek(c.in.Buffered()) // which cannot fail
		sessions = append(sessions, Session{
			Socket: files.Add(c.socket.fd), Address: c.socket.remote.String(), Export: e.name, Size: c.size,
			Structured: c.structured, Allocation: c.allocation, Unread: slices.Concat(buffered, c.unread), Untold: c.flusher.Untold(),
		})
	}
	return sessions
}

// Adopt takes over another process's connection, and serves it once start is
// called. Until then it changes nothing that the other process could notice.
func (s *Server) Adopt(session Session, files *handover.Files) (start func(), err error) {
	s.mu.Lock()
	e := s.exports[session.Export]
	s.mu.Unlock()
	if e == nil || e.Size() < session.Size {
		return nil, errors.New("an NBD client has " + session.Export + " open, which is gone or has shrunk")
	}
	socket := &socket{fd: files.Take(session.Socket), remote: &net.UnixAddr{Name: session.Address}}
	family, err := unix.GetsockoptInt(socket.fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
	if err != nil {
		return nil, err
	}
	socket.isUnix = family == unix.AF_UNIX
	c := newConn(s, socket)
	if err := s.attach(c, e); err != nil {
		return nil, err
	}
	c.size, c.structured, c.allocation, c.unread = session.Size, session.Structured, session.Allocation, session.Unread
	c.flusher.SetUntold(session.Untold)
	return func() { go s.run(c) }, nil
}
