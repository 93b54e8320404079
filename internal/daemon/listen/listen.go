package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"
)

// Listen opens a socket. A Unix socket gets mode, replaces one that a killed
// process left behind, and is removed when it is closed. If a live process has
// the address, the error matches [syscall.EADDRINUSE].
func Listen(a Address, mode fs.FileMode) (net.Listener, error) {
	if err := a.Check(); err != nil {
		return nil, err
	}
	listener, err := open(a, mode)
	var errno syscall.Errno
	if !errors.As(err, &errno) {
		return listener, err
	}
	cure := "check the address"
	switch {
	case errno == syscall.EADDRINUSE:
		cure = "stop what listens there, or choose another"
	case errno == syscall.ENOENT:
		cure = "create its directory"
	case errors.Is(errno, fs.ErrPermission):
		cure = "choose one that this user may open"
	}
	return nil, fmt.Errorf("cannot listen on %s: %w; %s", a, errno, cure)
}

func open(a Address, mode fs.FileMode) (net.Listener, error) {
	path, ok := a.Path()
	if !ok {
		return net.Listen(a.Split())
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// Set the mode before bind, which copies it to the socket's file. The file is then
	// never open to other users.
	private := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) (err error) {
		controlErr := socket.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	listener, err := private.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // binding will tell what is wrong, if anything is
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("cannot listen on %s: it exists and is not a socket; choose another path", path)
	}
	conn, err := net.Dial("unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		conn.Close()
	}
	return syscall.EADDRINUSE
}
