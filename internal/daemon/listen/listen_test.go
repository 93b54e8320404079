package listen

import (
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestExposed(t *testing.T) {
	for address, want := range map[Address]bool{
		"unix:/a": false, "127.0.0.1:1": false, "127.9.9.9:1": false, "[::1]:1": false, "LocalHost:1": false,
		":1": true, "0.0.0.0:1": true, "[::]:1": true, "192.0.2.1:1": true, "localhost.example:1": true,
	} {
		if err := address.Check(); err != nil || address.Exposed() != want {
			t.Errorf("%s: exposed is %v (%v)", address, address.Exposed(), err)
		}
	}
}

func TestMalformedAddresses(t *testing.T) {
	for _, address := range []Address{"unix:", "unix:@a", "/run/a.sock", "10809", "a:b", "a:65536", "tcp://a:1", Unix(strings.Repeat("a", 108))} {
		if address.Check() == nil {
			t.Errorf("%q passed", address)
		}
	}
}

func TestUnixSocketLifeCycle(t *testing.T) {
	path := testenv.SocketPath(t)
	first, err := Listen(Unix(path), 0o660)
	if err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	if _, err := Listen(Unix(path), 0o600); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("taking a live socket gave %v", err)
	}
	first.(*net.UnixListener).SetUnlinkOnClose(false) // as a killed process leaves it
	first.Close()
	second, err := Listen(Unix(path), 0o600)
	if err != nil {
		t.Fatalf("a stale socket was not recovered: %v", err)
	}
	second.Close()
	if _, err := os.Lstat(path); err == nil {
		t.Error("the socket outlived its listener")
	}
}

func TestAFileIsNeverReplacedByASocket(t *testing.T) {
	path := testenv.SocketPath(t)
	if err := os.WriteFile(path, []byte("data"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(Unix(path), 0o600); err == nil || string(testenv.ReadFile(t, path)) != "data" {
		t.Errorf("got %v", err)
	}
}
