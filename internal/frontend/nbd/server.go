// Package nbd serves disks over the Network Block Device protocol.
package nbd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdproto"
	"github.com/ballastcache/ballast/internal/volume"
)

const (
	// maxExportConnections leaves room for other exports when the clients of
	// a stalled one reconnect again and again.
	maxConnections       = 512
	maxExportConnections = 128
	handshakeTimeout     = 10 * time.Second
)

// Server serves exports to NBD clients. The zero value is ready for use; set
// the fields before the first call.
type Server struct {
	// TLS, if set, is required of every client.
	TLS *tls.Config
	// Log, if set, hears of clients that were refused or broke the protocol.
	Log *slog.Logger
	// BeforeLookup, if set, is called when a client names an export, and may add
	// or replace it.
	BeforeLookup func(name string)

	handshakeTimeout time.Duration // for tests
	shared           atomic.Int64  // bytes of the shared budget in use
	runners          atomic.Int64
	gate             atomic.Pointer[chan struct{}] // nil unless paused; closed to resume

	mu        sync.Mutex
	exports   map[string]*export
	listeners map[net.Listener]struct{}
	conns     map[*conn]*export // nil during the handshake
	closed    bool
	lastLog   time.Time
}

type export struct {
	*volume.Volume
	name     string
	readOnly bool
	shared   atomic.Int64 // its part of Server.shared
	conns    int          // guarded by Server.mu
}

// Add offers a disk to new connections. The [syscall.Errno] in an error of the
// disk's, if there is one, picks the client's error code.
func (s *Server) Add(name string, disk *volume.Volume) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(name) > nbdproto.MaxString {
		return fmt.Errorf("an NBD export's name has %d bytes at most", nbdproto.MaxString)
	}
	if s.exports[name] != nil {
		return fmt.Errorf("there is already an NBD export named %q", name)
	}
	if s.exports == nil {
		s.exports = map[string]*export{}
	}
	s.exports[name] = &export{Volume: disk, name: name, readOnly: disk.ReadOnly()}
	return nil
}

// Connections returns the number of clients that use an export.
func (s *Server) Connections(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.exports[name]; e != nil {
		return e.conns
	}
	return 0
}

// Client describes a connection to an export.
type Client struct {
	Export, Address string
	// PID is the process that connected to a Unix socket, or 0.
	PID int
}

// Clients lists the connections that use an export.
func (s *Server) Clients() (clients []Client) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c, e := range s.conns {
		if e != nil {
			clients = append(clients, Client{e.name, c.socket.remote.String(), c.socket.peerPID()})
		}
	}
	return clients
}

// Remove withdraws an export and ends its connections as Shutdown does.
func (s *Server) Remove(ctx context.Context, name string) error {
	s.mu.Lock()
	removed := s.exports[name]
	delete(s.exports, name)
	conns := maps.Clone(s.conns)
	s.mu.Unlock()
	if removed == nil {
		return fmt.Errorf("there is no NBD export named %q", name)
	}
	maps.DeleteFunc(conns, func(_ *conn, e *export) bool { return e != removed })
	return drain(ctx, conns)
}

// Shutdown closes the listeners, finishes the requests in flight, leaves
// later ones unanswered, and closes the connections. Once it returns nil,
// no export is called again. If ctx ends first it cuts the connections, and
// calls that are stuck in an export may outlive it. It does not flush.
func (s *Server) Shutdown(ctx context.Context) error { return drain(ctx, s.stopTaking()) }

// StopTaking is the start of Shutdown, and does not wait.
func (s *Server) StopTaking() { beginDrain(s.stopTaking()) }

func (s *Server) stopTaking() map[*conn]*export {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for listener := range s.listeners {
		listener.Close()
	}
	return maps.Clone(s.conns)
}

func beginDrain(conns map[*conn]*export) {
	for c, e := range conns {
		if e == nil {
			c.socket.cut()
		}
		c.drain()
	}
}

func drain(ctx context.Context, conns map[*conn]*export) error {
	beginDrain(conns)
	for c := range conns {
		select {
		case <-c.done:
		case <-ctx.Done():
			for c := range conns {
				c.socket.cut()
			}
			return fmt.Errorf("gave up on NBD requests in flight: %w", ctx.Err())
		}
	}
	return nil
}

// Serve takes clients from a TCP or Unix listener, and closes it on return.
// It returns nil after Shutdown. It may run for several listeners at once.
func (s *Server) Serve(listener net.Listener) error {
	defer listener.Close()
	s.mu.Lock()
	if s.listeners == nil {
		s.listeners = map[net.Listener]struct{}{}
	}
	s.listeners[listener] = struct{}{}
	s.mu.Unlock()

	for !s.isClosed() {
		accepted, err := listener.Accept()
		var errno syscall.Errno
		switch {
		case err == nil:
			if err := s.admit(accepted); err != nil {
				s.warn(accepted.RemoteAddr(), err)
			}
		case errors.As(err, &errno) && (errno.Temporary() || errno == syscall.ENOMEM || errno == syscall.ENOBUFS):
			s.warn(listener.Addr(), err)
			time.Sleep(50 * time.Millisecond) // until descriptors or memory come free
		case !s.isClosed():
			return err
		}
	}
	return nil
}

func (s *Server) isClosed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closed
}

func (s *Server) admit(accepted net.Conn) error {
	defer accepted.Close() // the socket has a descriptor of its own
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	if len(s.conns) >= maxConnections {
		return fmt.Errorf("the server is at its limit of %d connections", maxConnections)
	}
	socket, err := newSocket(accepted)
	if err != nil {
		return err
	}
	c := newConn(s, socket)
	s.setConn(c, nil)
	go s.run(c)
	return nil
}

func (s *Server) setConn(c *conn, e *export) {
	if s.conns == nil {
		s.conns = map[*conn]*export{}
	}
	s.conns[c] = e
}

func (s *Server) run(c *conn) {
	defer close(c.done)
	var err error
	if c.export == nil { // An adopted connection has had its handshake.
		err = c.handshake()
	}
	if err == nil {
		err = c.transmit()
	}
	if err != nil && !isHangUp(err) {
		s.warn(c.socket.RemoteAddr(), err)
	}
	s.mu.Lock()
	delete(s.conns, c)
	if c.export != nil {
		c.export.conns--
	}
	s.mu.Unlock()
	c.stream.Close()
}

func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET)
}

// warn logs once a second at most, since anyone who can connect can cause it.
func (s *Server) warn(peer net.Addr, err error) {
	s.mu.Lock()
	due := s.Log != nil && time.Since(s.lastLog) >= time.Second
	if due {
		s.lastLog = time.Now()
	}
	s.mu.Unlock()
	if due {
		s.Log.Warn("dropped an NBD client", "address", peer, "error", err)
	}
}

func (s *Server) names() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.exports))
}

// find returns the named export. The empty name stands for the only one.
func (s *Server) find(name string) (*export, error) {
	if name == "" {
		if names := s.names(); len(names) == 1 {
			name = names[0]
		}
	}
	if s.BeforeLookup != nil {
		s.BeforeLookup(name)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.exports[name]; e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("no export is named %.64q; the exports are %.64q", name, slices.Sorted(maps.Keys(s.exports)))
}

// attach ends c's handshake by binding it to e.
func (s *Server) attach(c *conn, e *export) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.exports[e.name] != e {
		return fmt.Errorf("the export %.64q has been removed", e.name)
	}
	if e.conns >= maxExportConnections {
		return fmt.Errorf("the export %.64q is at its limit of %d connections", e.name, maxExportConnections)
	}
	e.conns++
	s.setConn(c, e)
	c.export, c.size, c.flusher = e, e.Size(), e.ForClient()
	return nil
}
