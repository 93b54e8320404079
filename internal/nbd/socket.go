package nbd

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// sendBuffer lets a Unix socket take large replies whole. The default holds
	// 208 KiB, and unlike TCP's it does not grow.
	sendBuffer = 2 << 20
	// maxVectors is the kernel's IOV_MAX.
	maxVectors = 1024
)

// socket is a client's connection, taken out of Go's network poller: a thread
// sleeps in the kernel on it, which spares each request the poller's failed
// read, its calls to epoll and the scheduler's wake-ups.
//
// One goroutine may read while another writes. Close must come after both.
type socket struct {
	fd            int
	local, remote net.Addr
	vectors       []unix.Iovec

	mu     sync.Mutex // orders shutdown with Close, after which fd may be another's
	closed bool
}

// newSocket duplicates the descriptor of conn, which the caller then closes.
func newSocket(conn net.Conn) (*socket, error) {
	source, ok := conn.(syscall.Conn)
	if !ok {
		return nil, fmt.Errorf("a %T is not a socket", conn)
	}
	raw, err := source.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &socket{local: conn.LocalAddr(), remote: conn.RemoteAddr()}
	if closed := raw.Control(func(fd uintptr) { s.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }); closed != nil {
		return nil, closed
	}
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(s.fd, false); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if _, ok := conn.(*net.UnixConn); ok {
		// Only a privileged process may exceed net.core.wmem_max.
		if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) != nil {
			_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer)
		}
	}
	return s, nil
}

func (s *socket) Read(p []byte) (int, error) {
	for {
		n, err := unix.Read(s.fd, p)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return 0, err
		case n == 0 && len(p) > 0:
			return 0, io.EOF
		default:
			return n, nil
		}
	}
}

func (s *socket) Write(p []byte) (int, error) {
	if err := s.writeAll(p, nil); err != nil {
		return 0, err
	}
	return len(p), nil
}

// writeAll sends head and then body.
func (s *socket) writeAll(head, body []byte) error {
	for len(head)+len(body) > 0 {
		n, err := s.sendmsg(head, [][]byte{body}, 0)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		head, body = head[min(n, len(head)):], body[max(n-len(head), 0):]
	}
	return nil
}

// offer sends as much of head and pages as the socket takes at once. An error
// counts as nothing taken, and shows on the next write.
func (s *socket) offer(head []byte, pages [][]byte) int {
	n, _ := s.sendmsg(head, pages[:min(len(pages), maxVectors-1)], unix.MSG_DONTWAIT)
	return n
}

func (s *socket) sendmsg(head []byte, pages [][]byte, flags int) (int, error) {
	vectors := appendVector(s.vectors[:0], head)
	for _, page := range pages {
		vectors = appendVector(vectors, page)
	}
	s.vectors = vectors
	message := unix.Msghdr{Iov: unsafe.SliceData(vectors)}
	message.SetIovlen(len(vectors))
	n, _, errno := unix.Syscall(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&message)), uintptr(flags|unix.MSG_NOSIGNAL))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func appendVector(vectors []unix.Iovec, p []byte) []unix.Iovec {
	if len(p) == 0 {
		return vectors
	}
	vector := unix.Iovec{Base: &p[0]}
	vector.SetLen(len(p))
	return append(vectors, vector)
}

// cut fails every read and write, present and future.
func (s *socket) cut() { s.shutdown(unix.SHUT_RDWR) }

// stopReading wakes a blocked Read with io.EOF.
func (s *socket) stopReading() { s.shutdown(unix.SHUT_RD) }

func (s *socket) shutdown(how int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		_ = unix.Shutdown(s.fd, how) // fails only if the peer is gone already
	}
}

func (s *socket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	s.closed = true
	return unix.Close(s.fd)
}

// The rest makes a socket the [net.Conn] that crypto/tls needs.

func (s *socket) LocalAddr() net.Addr             { return s.local }
func (s *socket) RemoteAddr() net.Addr            { return s.remote }
func (s *socket) SetDeadline(time.Time) error     { return os.ErrNoDeadline }
func (s *socket) SetReadDeadline(time.Time) error { return os.ErrNoDeadline }

// SetWriteDeadline bounds each later write by the time now left. TLS sets one
// so that its goodbye cannot hang on a client that does not read.
func (s *socket) SetWriteDeadline(deadline time.Time) error {
	left := unix.NsecToTimeval(max(time.Until(deadline), time.Millisecond).Nanoseconds())
	return unix.SetsockoptTimeval(s.fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &left)
}
