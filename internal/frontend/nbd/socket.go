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

	"github.com/ballastcache/ballast/internal/frontend/spin"
)

const (
	// sendBuffer lets a Unix socket take large replies whole. The default holds
	// 208 KiB, and unlike TCP's it does not grow.
	sendBuffer = 2 << 20
	// maxVectors is the kernel's IOV_MAX.
	maxVectors = 1024
)

// waiting is how long a read waits for input before it fails with EAGAIN.
type waiting int

const (
	waitForever waiting = iota
	waitBriefly
	waitNever

	briefWait = 10 * time.Millisecond
)

// socket is a client's connection, taken out of Go's poller so that a thread
// can sleep on it without every request waking the poller too. The poller sees
// it through an epoll instance of its own, which can be switched off.
//
// One goroutine may read while another writes. Close must come after both.
type socket struct {
	fd            int
	isUnix        bool
	local, remote net.Addr
	wait          waiting      // the reader's
	spin          spin.Poller  // the reader's
	vectors       []unix.Iovec // the writer's
	epoll         int
	poller        *os.File // holds epoll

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
	if _, s.isUnix = conn.(*net.UnixConn); s.isUnix {
		// Only a privileged process may exceed net.core.wmem_max.
		if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) != nil {
			_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer)
		}
	}
	return s, nil
}

// watch calls ready, at once and then whenever input arrives, until it returns true.
func (s *socket) watch(ready func() bool) (err error) {
	if s.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return err
	}
	// os.NewFile uses the poller only for a descriptor that does not block.
	err = errors.Join(unix.SetNonblock(s.epoll, true), s.rewatch())
	s.poller = os.NewFile(uintptr(s.epoll), "epoll")
	if err != nil {
		return err
	}
	raw, err := s.poller.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Read(func(uintptr) bool { return ready() })
}

// unwatch stops input from waking watch. To mask the events would not do:
// unmasking wakes nobody while the socket is still on epoll's ready list.
func (s *socket) unwatch() {
	_ = unix.EpollCtl(s.epoll, unix.EPOLL_CTL_DEL, s.fd, nil) // fails only if it was not watched
}

// rewatch undoes unwatch, and wakes watch if there is input already.
func (s *socket) rewatch() error {
	return unix.EpollCtl(s.epoll, unix.EPOLL_CTL_ADD, s.fd, &unix.EpollEvent{Events: unix.EPOLLIN})
}

// failWatch makes watch return an error.
func (s *socket) failWatch() { _ = s.poller.SetReadDeadline(time.Now()) }

func (s *socket) Read(p []byte) (int, error) {
	// A thread asleep in recv is also woken whenever the client takes a reply.
	// One in poll is not.
	if s.wait == waitBriefly && !s.spin.Poll(s.fd) {
		s.awaitInput(int(briefWait.Milliseconds()))
	}
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), unix.MSG_DONTWAIT, 0, 0)
		switch {
		case errno == unix.EAGAIN && s.wait == waitForever:
			s.awaitInput(-1)
		case errno != 0:
			return 0, errno
		case n == 0 && len(p) > 0:
			return 0, io.EOF
		default:
			return int(n), nil
		}
	}
}

func (s *socket) awaitInput(milliseconds int) {
	descriptors := [1]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}
	_, _ = unix.Poll(descriptors[:], milliseconds) // the read that follows tells
}

// unread returns about how many bytes the client has yet to read. Only a Unix
// socket can tell.
func (s *socket) unread() int {
	if !s.isUnix {
		return 0
	}
	bytes, _ := unix.IoctlGetUint32(s.fd, unix.SIOCOUTQ)
	return int(bytes)
}

func (s *socket) peerPID() int {
	if peer, err := unix.GetsockoptUcred(s.fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
		return int(peer.Pid)
	}
	return 0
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
	if s.poller != nil {
		s.poller.Close()
	}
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
