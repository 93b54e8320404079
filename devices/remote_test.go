package devices

import (
	"bytes"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestRemotesOfManyKindsMatchAByteArray(t *testing.T) {
	const size = 1 << 20
	for name, args := range map[string][]string{
		"nbdkit":         {"file"},
		"simple replies": {"--no-sr", "file"},
		"padded":         {"--mask-handshake=1", "file"},
		"no zeroes":      {"--filter=nozero", "file"},
		"strict blocks": {"--filter=blocksize-policy", "file", "blocksize-error-policy=error",
			"blocksize-minimum=16K", "blocksize-preferred=16K", "blocksize-maximum=32K"},
		"qemu, which sends holes": nil,
	} {
		t.Run(name, func(t *testing.T) {
			path, want := testenv.SparseFile(t, size), make([]byte, size)
			var server *testenv.NBDServer
			if args == nil {
				server = testenv.QemuNBD(t, path, "--discard=unmap")
			} else {
				server = testenv.NBDKit(t, append(args, "file="+path)...)
			}
			exercise(t, mustOpen(t, server.URI, Options{}), want)
			if !bytes.Equal(testenv.ReadFile(t, path), want) {
				t.Error("the server's file differs")
			}
		})
	}
}

func TestRemoteOverTLS(t *testing.T) {
	certificates := testenv.Certificates(t)
	server := testenv.NBDKit(t, "--tls=require", "--tls-verify-peer", "--tls-certificates", certificates, "memory", "100001")
	secure := "nbds+unix:///?socket=" + server.Socket + "&tls-certificates="
	exercise(t, mustOpen(t, secure+certificates, Options{}), make([]byte, 100001))
	wantOpenError(t, server.URI, Options{}, "use an nbds URI")
	wantOpenError(t, secure+testenv.Certificates(t), Options{}, "certificate")
	wantOpenError(t, secure+certificates+"&tls-hostname=other.invalid", Options{}, "certificate")
	plain := testenv.NBDKit(t, "--tls=off", "memory", "1M")
	wantOpenError(t, "nbds+unix:///?socket="+plain.Socket, Options{}, "cannot start TLS")
}

func TestAReadOnlyRemote(t *testing.T) {
	device := mustOpen(t, testenv.NBDKit(t, "--readonly", "memory", "1M").URI, Options{})
	if _, err := device.WriteAt([]byte{1}, 0); !device.ReadOnly() || !errors.Is(err, syscall.EROFS) {
		t.Errorf("ReadOnly is %v, and a write returned %v", device.ReadOnly(), err)
	}
}

func TestARemotesErrorsReachTheCaller(t *testing.T) {
	trigger := filepath.Join(t.TempDir(), "full")
	server := testenv.NBDKit(t, "--filter=error", "memory", "1M", "error=ENOSPC", "error-rate=100%", "error-file="+trigger)
	device := mustOpen(t, server.URI, Options{})
	if err := os.WriteFile(trigger, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := device.WriteAt([]byte{1}, 0); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("the write returned %v, want ENOSPC", err)
	}
	os.Remove(trigger)
	if _, err := device.WriteAt([]byte{1}, 0); err != nil {
		t.Error(err)
	}
}

func TestRemoteRequestsAreInFlightTogether(t *testing.T) {
	// Each read waits until all eight have arrived.
	dir := t.TempDir()
	server := testenv.NBDKit(t, "eval", "thread_model=echo parallel", "get_size=echo 1M",
		"pread=touch "+dir+"/$4; until [ $(ls "+dir+" | wc -l) = 8 ]; do sleep 0.02; done; head -c $3 /dev/zero")
	device := mustOpen(t, server.URI, Options{})
	var readers sync.WaitGroup
	for i := range int64(8) {
		readers.Go(func() {
			if _, err := device.ReadAt(make([]byte, 512), i*512); err != nil {
				t.Error(err)
			}
		})
	}
	readers.Wait()
}

func TestRemoteRestart(t *testing.T) {
	path := testenv.SparseFile(t, 8192)
	server := testenv.NBDKit(t, "file", path)
	device := mustOpen(t, server.URI, Options{})
	device.(bounded).storage.(*remote).idleTime = time.Hour
	restart := func() {
		server.Kill()
		server = testenv.NBDKitAt(t, server.Socket, "file", path)
	}
	write := func() {
		t.Helper()
		if _, err := device.WriteAt([]byte("data"), 0); err != nil {
			t.Fatal(err)
		}
	}
	flush := func(situation string, want error) {
		t.Helper()
		if err := device.Flush(); !errors.Is(err, want) {
			t.Errorf("%s, Flush returned %v, want %v", situation, err, want)
		}
	}

	write()
	flush("at first", nil)
	restart()
	write()
	flush("with nothing unflushed at the restart", nil)

	write()
	restart()
	flush("straight after a restart", syscall.EIO)
	flush("once the loss was reported", nil)

	write()
	restart()
	write()
	flush("after more writes to the new server", syscall.EIO)

	server.Kill()
	read := make(chan error)
	go func() {
		_, err := device.ReadAt(make([]byte, 4), 0)
		read <- err
	}()
	restart()
	if err := <-read; err != nil {
		t.Errorf("a read made while the server was down returned %v", err)
	}

	if err := os.Truncate(path, 16384); err != nil {
		t.Fatal(err)
	}
	restart()
	if _, err := device.ReadAt(make([]byte, 4), 0); err == nil || !strings.Contains(err.Error(), "now has 16384") {
		t.Errorf("a read of a resized export returned %v", err)
	}
}

func TestASilentRemoteTimesOutAndRecovers(t *testing.T) {
	server := testenv.NBDKit(t, "memory", "16M")
	device := mustOpen(t, server.URI, Options{})
	settings := device.(bounded).storage.(*remote)
	if kernelClientTimeout := 30 * time.Second; settings.timeout >= kernelClientTimeout {
		t.Errorf("a request may take %v, by when the kernel's NBD client has given up", settings.timeout)
	}
	server.Signal(syscall.SIGSTOP)
	settings.timeout = 50 * time.Millisecond
	// The write overflows the socket, and the read has to reconnect.
	_, writeErr := device.WriteAt(make([]byte, 8<<20), 0)
	_, readErr := device.ReadAt(make([]byte, 1), 0)
	if !errors.Is(writeErr, syscall.ETIMEDOUT) || !errors.Is(readErr, syscall.ETIMEDOUT) {
		t.Errorf("the write returned %v and the read %v, want timeouts", writeErr, readErr)
	}
	server.Signal(syscall.SIGCONT)
	settings.timeout = defaultRemoteTimeout
	if _, err := device.ReadAt(make([]byte, 1), 0); err != nil {
		t.Error(err)
	}
}

func TestCloseEndsAWaitForTheRemote(t *testing.T) {
	server := testenv.NBDKit(t, "memory", "1M")
	device := mustOpen(t, server.URI, Options{Timeout: time.Hour})
	server.Kill()
	time.AfterFunc(20*time.Millisecond, func() { device.Close() })
	if _, err := device.ReadAt(make([]byte, 1), 0); !errors.Is(err, os.ErrClosed) {
		t.Errorf("the read returned %v", err)
	}
}

func TestAServerThatNeverGreetsIsGivenUpOn(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	wantOpenError(t, "nbd://"+listener.Addr().String(), Options{Timeout: 100 * time.Millisecond}, "cannot open nbd://")
}
