package listen

import (
	"errors"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// Shared is a listener that another process can take over. While it is paused,
// clients wait in the kernel's queue.
type Shared struct {
	socket

	mu      sync.Mutex
	resumed chan struct{} // nil unless paused
	// idle is closed once Accept waits for resumed.
	idle func()
}

// socket is a TCP or a Unix listener.
type socket interface {
	net.Listener
	syscall.Conn
	SetDeadline(time.Time) error
}

// Share wraps what [Listen] has returned.
func Share(listener net.Listener) *Shared { return &Shared{socket: listener.(socket)} }

// Adopt takes over another process's listener, which is paused at first. Its
// file is not removed at Close until it has been resumed.
func Adopt(fd int) (*Shared, error) {
	file := os.NewFile(uintptr(fd), "listener")
	defer file.Close()
	listener, err := net.FileListener(file)
	if err != nil {
		return nil, err
	}
	s := Share(listener)
	s.Pause()
	return s, nil
}

// Accept implements [net.Listener].
func (s *Shared) Accept() (net.Conn, error) {
	for {
		conn, err := s.socket.Accept()
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return conn, err
		}
		s.mu.Lock()
		resumed, idle := s.resumed, s.idle
		s.mu.Unlock()
		if resumed != nil {
			idle()
			<-resumed
		}
	}
}

// Pause returns a channel that is closed once the last connection has been dealt
// with, and Accept has been called again.
func (s *Shared) Pause() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	idle := make(chan struct{})
	s.resumed, s.idle = make(chan struct{}), sync.OnceFunc(func() { close(idle) })
	_ = s.SetDeadline(time.Unix(1, 0)) // it fails only once closed
	return idle
}

// Resume undoes Pause.
func (s *Shared) Resume() {
	if unix, ok := s.socket.(*net.UnixListener); ok {
		unix.SetUnlinkOnClose(true)
	}
	s.wake()
}

// Disown keeps Close from removing the socket's file.
func (s *Shared) Disown() {
	if unix, ok := s.socket.(*net.UnixListener); ok {
		unix.SetUnlinkOnClose(false)
	}
}

func (s *Shared) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.SetDeadline(time.Time{}) // it fails only once closed
	if s.resumed != nil {
		close(s.resumed)
		s.resumed = nil
	}
}

// Close implements [net.Listener].
func (s *Shared) Close() error {
	defer s.wake() // after the close, so that it accepts nothing more
	return s.socket.Close()
}
