// Package listen parses the addresses of the daemon's sockets, and opens them. A
// Unix socket is private from the moment that its file exists.
package listen

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const (
	unixPrefix = "unix:"
	// maxSocketPath is what fits in sun_path.
	maxSocketPath = 107
)

// Address is unix:PATH or HOST:PORT. It serves as a flag and as a config value.
type Address string

// Unix returns the address of the socket at path.
func Unix(path string) Address { return Address(unixPrefix + path) }

func (a Address) String() string { return string(a) }

// Set parses a flag's value.
func (a *Address) Set(text string) error {
	if err := Address(text).Check(); err != nil && text != "" {
		return err
	}
	*a = Address(text)
	return nil
}

// Type names the value in a command's help.
func (*Address) Type() string { return "ADDR" }

// UnmarshalText parses a config value.
func (a *Address) UnmarshalText(text []byte) error { return a.Set(string(text)) }

// Check returns an error unless a is well formed.
func (a Address) Check() error {
	if path, ok := a.Path(); ok {
		switch {
		case path == "" || path[0] == '@' || strings.ContainsRune(path, 0):
			// An abstract socket has no owner, so anybody could connect.
			return fmt.Errorf("%q names no file: write it like unix:/run/ballast/nbd.sock", string(a))
		case len(path) > maxSocketPath:
			return fmt.Errorf("a socket's path has at most %d bytes, and %q has %d: choose a shorter one", maxSocketPath, path, len(path))
		}
		return nil
	}
	host, port, err := net.SplitHostPort(string(a))
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.Contains(host, "/") {
		return fmt.Errorf("%q is not an address: write unix:PATH or HOST:PORT", string(a))
	}
	return nil
}

// Path returns the path of a Unix socket.
func (a Address) Path() (path string, ok bool) { return strings.CutPrefix(string(a), unixPrefix) }

// Split returns the arguments for [net.Dial].
func (a Address) Split() (network, address string) {
	if path, ok := a.Path(); ok {
		return "unix", path
	}
	return "tcp", string(a)
}

// AnyPort reports whether the kernel is to choose the port.
func (a Address) AnyPort() bool {
	network, address := a.Split()
	return network == "tcp" && strings.HasSuffix(address, ":0")
}

// Exposed reports whether other hosts might reach the address. Every host name
// but localhost is assumed to be reachable.
func (a Address) Exposed() bool {
	host, _, err := net.SplitHostPort(string(a))
	if _, unix := a.Path(); unix || err != nil {
		return false
	}
	ip, err := netip.ParseAddr(host)
	return !strings.EqualFold(host, "localhost") && (err != nil || !ip.IsLoopback())
}
